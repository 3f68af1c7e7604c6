"""Names that pass through a spreadsheet."""

from hypothesis import given, settings
from hypothesis import strategies as st

from rids_torch.io.formats.names import escape_name, unescape_name


# The same characters as the default alphabet, which takes seconds to find by encoding each of them as UTF-8.
@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.text(st.characters(exclude_categories=["Cs"])) | st.text("'=+-@\t A"))
def test_escaping_round_trips_and_leaves_no_formula(name):
    assert unescape_name(escape_name(name)) == name
    assert not escape_name(name).startswith(("=", "+", "-", "@", "\t", "\r"))

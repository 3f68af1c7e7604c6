"""Names that pass through a spreadsheet."""

from hypothesis import given, settings
from hypothesis import strategies as st

from rids_torch.io.formats.names import escape_name, unescape_name


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.text() | st.text("'=+-@\t A"))
def test_escaping_round_trips_and_leaves_no_formula(name):
    assert unescape_name(escape_name(name)) == name
    assert not escape_name(name).startswith(("=", "+", "-", "@", "\t", "\r"))

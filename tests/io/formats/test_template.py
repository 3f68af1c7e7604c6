"""Reading a study's later files by the layout of its first gives what reading each alone does."""

import numpy as np
import pytest

import rids_torch as rt
from rids_torch.io.formats.text.template import Template

ROWS = [f"G{number}\t{100 + number}" for number in range(30)]
LATER_FILES = {
    "other numbers": [row + "0" for row in ROWS],
    "fractions": [row + ".25" for row in ROWS],
    "another order": ROWS[::-1],
    "another gene": ["G99\t7", *ROWS[1:]],
    "a missing value": ["G0\tNA", *ROWS[1:]],
    "a comment": ["# counted again", *ROWS],
}


@pytest.mark.parametrize("header", [[], ["gene\tcount"]])
@pytest.mark.parametrize("kind", LATER_FILES)
def test_a_template_changes_no_value(kind, header, tmp_path, monkeypatch):
    for name, rows in {"G1_KO_1": ROWS, "G1_KO_2": ROWS, "WT_1": ROWS, "WT_2": LATER_FILES[kind]}.items():
        (tmp_path / f"{name}.txt").write_text("\n".join([*header, *rows, ""]))
    read, by_template = Template.read, []
    monkeypatch.setattr(Template, "read", lambda *given: by_template.append(read(*given)) or by_template[-1])
    quickly = rt.read(tmp_path, scale="linear")
    assert [table is not None for table in by_template] == [True, True, kind in ("other numbers", "fractions")]
    monkeypatch.setattr(Template, "of", lambda *_: None)
    plainly = rt.read(tmp_path, scale="linear")
    assert (quickly.genes, quickly.summary()) == (plainly.genes, plainly.summary())
    np.testing.assert_array_equal(quickly.values, plainly.values)

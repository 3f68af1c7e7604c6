import errno

import pandas as pd
import pytest

from rids_torch import InputError
from rids_torch.formats.writing import as_tsv, atomic, write_text


def test_a_file_appears_whole(tmp_path):
    path = tmp_path / "new" / "table.tsv"
    with atomic(path) as partial:
        partial.write_text("whole")
        assert not path.exists()
    assert [(file, file.read_text()) for file in path.parent.iterdir()] == [(path, "whole")]


@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, raised):
    write_text(tmp_path / "table.tsv", "old")
    with pytest.raises(raised), atomic(tmp_path / "table.tsv") as partial:
        partial.write_text("ha")
        raise failure
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_only_a_file_is_replaced(tmp_path):
    with pytest.raises(InputError, match="folder or a device"):
        write_text(tmp_path, "text")


def test_names_are_escaped_and_numbers_are_not():
    table = pd.DataFrame({"gene": ["=1+1", "NA"], "+x": [-1 / 3, float("nan")]})
    assert as_tsv(table) == "gene\t'+x\n'=1+1\t-0.3333333\nNA\tnan\n"
    assert as_tsv(table[:1], header=False, exact=True) == f"'=1+1\t{-1 / 3}\n"
    assert table["gene"][0] == "=1+1"

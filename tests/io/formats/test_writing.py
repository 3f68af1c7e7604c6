import csv
import errno
import io

import numpy as np
import pandas as pd
import pytest

from rids_torch import InputError
from rids_torch.io.formats.writing import as_tsv, atomic, write_text, write_tsv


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


@pytest.mark.parametrize("name", ["a\rb", "a\nb", "a\r\nb", "a\tb", '"a" b', "a\r", ""])
def test_no_name_splits_a_row_or_a_cell(name):
    text = as_tsv(pd.DataFrame({name: [name, "plain"], "n": [1, 2]}))
    assert list(csv.reader(io.StringIO(text, newline=""), delimiter="\t")) == [[name, "n"], [name, "1"], ["plain", "2"]]


def test_a_missing_name_is_an_empty_cell():
    assert as_tsv(pd.DataFrame({"gene": ["A", None, "B"], "n": [1, 2, 3]}), header=False) == "A\t1\n\t2\nB\t3\n"


@pytest.mark.parametrize("rows", [0, 10_000, 25_001])
def test_a_table_that_is_written_in_blocks_is_that_of_pandas(rows, tmp_path):
    table = pd.DataFrame({"gene": [f"Gé{n % 7}" for n in range(rows)], "x": [n / 3 + 0.1 for n in range(rows)]})
    write_tsv(tmp_path / "table.tsv", table)
    expected = table.to_csv(sep="\t", index=False, float_format="%.7g", lineterminator="\n")
    assert (tmp_path / "table.tsv").read_bytes() == expected.encode()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_kind_of_float_is_written_as_printf_writes_it(dtype):
    rng = np.random.default_rng(0)
    any_bits = np.frombuffer(rng.bytes(40_000), dtype)
    powers = 10.0 ** np.arange(-12, 12)
    ties = (rng.integers(10**6, 10**7, (50, 1)) + 0.5) * powers
    short = rng.integers(-999, 999, (50, 1)) * powers
    edges = [0.0, -0.0, np.nan, np.inf, -np.inf, *powers, *(powers * 0.99999995), *np.nextafter(powers, 0)]
    values = np.append(any_bits[~np.isnan(any_bits)], np.concatenate([ties, short, edges], axis=None).astype(dtype))
    lines = as_tsv(pd.DataFrame({"x": values}), header=False).splitlines()
    assert lines == [f"{value:.7g}" for value in values.tolist()]


def test_odd_names_and_nullable_columns_keep_their_cells():
    assert as_tsv(pd.DataFrame({"gene": ["", None, "é\0b"]})) == 'gene\n""\n""\né\0b\n'
    table = pd.DataFrame({"n": [1, None], "x": [0.5, None], "yes": [True, None]}).convert_dtypes()
    assert as_tsv(table, header=False) == "1\t0.5\tTrue\n\tnan\t\n"

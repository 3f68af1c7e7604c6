"""One table, saved in the ways that people and programs save it."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import LIMITS
from rids_torch.io.read import read


def text(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return packed.getvalue()


FORMS = {
    "csv": text,
    "tsv": lambda t: text(t, sep="\t"),
    "spaces": lambda t: text(t, sep=" "),
    "gzip": lambda t: gzip.compress(text(t).encode(), mtime=0),
    "bzip2": lambda t: bz2.compress(text(t).encode()),
    "xz": lambda t: lzma.compress(text(t).encode()),
    "zip": lambda t: zipped(text(t)),
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda t: text(t).encode("utf-16-be"),
    "cp1252": lambda t: text(t).encode("cp1252"),
    "windows line ends": lambda t: text(t, lineterminator="\r\n"),
    "old mac line ends": lambda t: text(t, lineterminator="\r"),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "tabs and decimal commas": lambda t: text(t, sep="\t", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "thousands": lambda t: text(t, float_format="{:,.4f}".format),
    "all quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "title": lambda t: "Knockouts, May\n\n" + text(t),
    "title as wide as the table": lambda t: "Knockouts, of, yeast, in, May, 2024\n" + text(t),
    "padded title": lambda t: "Knockouts,,,,,\nBy,me,,,,\n,,,,,\n" + text(t),
    "comments": lambda t: "# made by a, b, c, d, e, f\n" + text(t) + "# end\n",
    "sep line": lambda t: "sep=;\n" + text(t, sep=";"),
    "empty rows": lambda t: text(t).replace("\n", "\n\n,,,,,\n  \n"),
    "stray spaces": lambda t: text(t).replace(",", " ,\u00a0"),
    "trailing tabs": lambda t: text(t, sep="\t").replace("\n", "\t\t\n"),
    "one trailing tab": lambda t: text(t, sep="\t").replace("\nJAK2", "\t\nJAK2"),
    "empty first column": lambda t: "".join(f",{line}\n" for line in text(t).splitlines()),
    "row numbers": lambda t: text(t, index=True),
    "R": lambda t: text(t, sep="\t", index=True, index_label=False),
    "R with labels as row names": lambda t: text(t, sep="\t").removeprefix("perturbation\t"),
    "R with a trailing tab": lambda t: text(t, sep="\t").removeprefix("perturbation\t").replace("\n", "\t\n", 1),
    "letter case": lambda t: text(t).replace("perturbation", "PERTURBATION").replace("control", "Wild-Type"),
    "labels last": lambda t: text(t[[*t.columns[1:], "perturbation"]]),
    "repeated header": lambda t: text(t[:3]) + text(t[3:]),
    "totals": lambda t: text(t) + "Total,1,2,3,4,5\n",
    "transposed": lambda t: text(t.set_index("perturbation").T, index=True, index_label="gene"),
    "transposed with its corner": lambda t: text(t.T, index=True, header=False),
    "transposed under sample names": lambda t: text(t.set_axis(list("abcdef")).T, index=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_table(form, plain, write, assert_same):
    assert_same(read(write(FORMS[form](plain))), read(plain))


def test_the_clean_table(plain):
    data = read(plain)
    assert data.genes == ("STAT1", "NA", "HLA-A", "Café_1", "modE")
    assert data.conditions[2:] == (
        (("STAT1", "knockout"),),
        (("HLA-A", "knockdown"),),
        (("NA", "knockout"), ("modE", "knockout")),
        (("JAK2", "knockout"),),
    )
    np.testing.assert_array_equal(data.values, plain.iloc[:, 1:])


def test_long_numbers_are_read_to_the_last_digit(plain, write):
    plain.iloc[:, 1:] /= 7e5
    np.testing.assert_array_equal(read(write(text(plain))).values, plain.iloc[:, 1:])


def test_workbook_sheets(plain, tmp_path, assert_same):
    path = tmp_path / "study.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About this study": ["Knockouts from May"]}).to_excel(book, sheet_name="cover", index=False)
        plain.to_excel(book, sheet_name="levels", index=False, startrow=2, startcol=1)
    assert_same(read(path), read(plain))
    with pd.ExcelWriter(path, mode="a") as book:
        plain[:3].to_excel(book, sheet_name="pilot", index=False)
    with pytest.raises(InputError, match=r"levels, pilot.*--sheet"):
        read(path)
    assert len(read(path, sheet="Pilot").values) == 3
    with pytest.raises(InputError, match="has the sheets cover, levels, pilot"):
        read(path, sheet="other")


def test_another_alphabet_needs_its_encoding(plain, write):
    path = write(text(plain.rename(columns={"Café_1": "ген"})).encode("cp1251"))
    with pytest.raises(InputError, match=r"line 1.*--encoding"):
        read(path)
    assert "ген" in read(path, encoding="cp1251").genes


@pytest.mark.parametrize(("decimal", "value"), [("point", 1234), ("comma", 1.234)])
def test_an_ambiguous_decimal_mark_is_asked_for(write, decimal, value):
    path = write("perturbation\tA\tB\ncontrol\t1,234\t5\nA\t0\t2,500\n")
    with pytest.raises(InputError, match=r"1,234.*--decimal"):
        read(path)
    assert read(path, decimal=decimal, scale="linear").values[0, 0] == value


@pytest.mark.parametrize("word", ["", "NA", "NaN", "n/a", "#N/A", "#DIV/0!", "null", "-", "inf"])
def test_missing_values_stay_missing(write, word):
    data = read(write(f"perturbation,A,B\ncontrol,1.125,2.125\nA,1.025,{word}\nB,{word},1.125\n"))
    np.testing.assert_array_equal(data.values, [[1.125, 2.125], [1.025, np.nan], [np.nan, 1.125]])
    assert "2 values of 6" in data.summary()


ROWS = "perturbation,A,B\ncontrol,1.5,2.5\ncontrol,1.4,2.4\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("perturbation,A,B\n", "no rows"),
        ("A\nB\nC\n", "only one column"),
        ("0.5,1.5\n2.5,3.5\n", "add a header"),
        ("A,B\n0.5,1.5\n2.5,3.5\n", "does not say what was perturbed.*--design"),
        (ROWS + "A,0.1,high\n", "line 4, column B: 'high' is not a number"),
        (ROWS + "A,0.1\n", "line 4 has 2 cells"),
        (ROWS + "A,B,0.1,0.2\n", "line 4 has more cells"),
        (ROWS + '"A,0.1,0.2\n', "unclosed quote"),
        (gzip.compress(ROWS.encode(), mtime=0)[:-9], "damaged or cut short"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"save it as a plain \.xlsx"),
        (b"\x89HDF\r\n\x1a\n" + bytes(100), "damaged"),
    ],
)
def test_bad_files_name_the_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content))


def test_bad_paths(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "absent.tsv")
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("unit", "filler"), [("bytes of text", b"A,1,2\n"), ("bytes in one line", b"0"), ("rows", b"\n")]
)
def test_a_gzip_is_not_inflated_past_the_limit(write, monkeypatch, unit, filler):
    monkeypatch.setitem(LIMITS, unit, 2**20)
    # The end is damaged, so a reader that got that far would give another message.
    path = write(gzip.compress(filler * 2**22, mtime=0) * 20 + b"damage")
    with pytest.raises(InputError, match=f"limit of 1,048,576 {unit}"):
        read(path)


@pytest.mark.parametrize("unit", ["bytes of text", "columns", "genes", "values"])
def test_size_limits(plain, write, monkeypatch, unit):
    monkeypatch.setitem(LIMITS, unit, 4)
    with pytest.raises(InputError, match=f"limit of 4 {unit}"):
        read(write(text(plain)))

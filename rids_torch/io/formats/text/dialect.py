"""Infer a text table's delimiter and the line of its header from its first lines, as ``csv.Sniffer`` does."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.numbers import is_number

CellTest = Callable[[str], bool]

# How much is looked at. These bound the work on a wide table; any generous values would do.
_MAX_LINES = 60
_MIN_LINES = 8
_MAX_BYTES = 2**18
_MAX_CELLS = 50
# A line like "Date, 1 May" spans a table this narrow, so the lines after it are searched for a better header.
_NARROW_COLUMNS = 3
_LINES_AHEAD = 5
# Excel's "sep=;", a Markdown fence, and comments that cannot be a header which starts with #.
_NO_CONTENT = re.compile(rb'"?sep=.?"?\s*$|```|##|#[^\t,;]*$')
_DELIMITED_NUMBER = re.compile(r"[\t;,] *-?\d")


@dataclass(frozen=True)
class Dialect:
    """How a text table is written.

    Attributes:
        delimiter: the character between cells. A space stands for any run of white space.
        rows: the cells of the first rows, from the header on.
        starts: the line number and byte offset of the first two of those rows.
        titles: the lines above the header.
    """

    delimiter: str
    rows: list[list[str]]
    starts: list[tuple[int, int]]
    titles: list[str]


def sniff(data: bytes, name: str, is_label: CellTest) -> Dialect:
    """Choose the delimiter, and skip titles and comments above the table.

    Args:
        is_label: whether a cell is surely a sample's label, and so no part of the header.
    """
    lines, starts = _first_lines(data)
    if not lines:
        raise InputError(f"{name} is empty")
    uncommented = [line for line in lines if not line.startswith("#")]
    delimiter = _choose_delimiter(uncommented or lines)
    rows = [[tidy(cell) for cell in _split_line(line, delimiter)] for line in lines]
    first = _find_first_row(rows, is_label)
    return Dialect(delimiter, rows[first:], [*starts[first : first + 2], (0, len(data))], lines[:first])


def _first_lines(data: bytes) -> tuple[list[str], list[tuple[int, int]]]:
    """Return the first lines that hold something, and the line number and byte offset of each."""
    lines, starts = [], []
    offset = size = 0
    for number, raw in enumerate(io.BytesIO(data), 1):
        if raw.strip(b' \t\n,;"') and not _NO_CONTENT.match(raw):
            lines.append(raw.decode().rstrip("\n"))
            starts.append((number, offset))
            size += len(raw)
        offset += len(raw)
        enough_of_a_wide_table = len(lines) >= _MIN_LINES and size > _MAX_BYTES and not raw.startswith(b"#")
        if len(lines) >= _MAX_LINES or enough_of_a_wide_table:
            break
    return lines, starts


def _choose_delimiter(lines: list[str]) -> str:
    """Choose the delimiter that splits most lines into the same number of cells."""
    names_label_column = tidy(lines[0]).casefold() in headings.LABEL
    if names_label_column and not any(map(_DELIMITED_NUMBER.search, lines)):
        return "\t"  # one column, of labels such as A,B
    agreement = {delimiter: _agreement(lines, delimiter) for delimiter in "\t;,|"}
    best = max(agreement, key=agreement.__getitem__)
    if agreement[best]:
        return best
    if _agreement(lines, " "):
        return " "
    # One column, whose lines may still end in a delimiter.
    return max("\t;,", key=lambda delimiter: sum(line.endswith(delimiter) for line in lines))


def filled_width(row: list[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return next((index for index in range(len(row), 0, -1) if row[index - 1].strip()), 0)


def _split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True)
        )
    except csv.Error:  # a cell too long for the csv module: a wide table cut at the wrong delimiter
        return [line]


def _agreement(lines: list[str], delimiter: str) -> float:
    """Return the fraction of lines with the commonest number of cells, or 0 if most lines are left whole."""
    cut = [_split_line(line, delimiter) for line in lines if delimiter in line]
    rows = [row for row in cut if filled_width(row) > 1]
    one_of_several = len(rows) == 1 and len(lines) > 1
    if one_of_several or len(rows) < len(lines) / 2:
        return 0
    # Empty cells at the end of a line may be missing values or stray delimiters, so count both ways.
    alike = [max(Counter(map(width, rows)).values()) for width in (len, filled_width)]
    return max(alike) / len(lines)


def _find_first_row(rows: list[list[str]], is_label: CellTest) -> int:
    """Find the row at which the table starts."""
    median_width = sorted(map(filled_width, rows))[len(rows) // 2]
    if (index := _find_label_header(rows, median_width, is_label)) is not None:
        return index
    for index in range(len(rows) - 1):
        if _starts_table(rows[index], rows[index + 1 :], median_width):
            return index
    return 1 if len(rows) == 2 else 0  # of two lines, a first that starts no table is a title


def _find_label_header(rows: list[list[str]], median_width: int, is_label: CellTest) -> int | None:
    """Find a header that starts with a label column's name, above the first numbers and with a sure label under it."""
    for index, row in enumerate(rows):
        spans_table = filled_width(row) >= median_width > 1
        if spans_table and headings.key(row[0]) in headings.LABEL:
            label_below = any(is_label(later[0]) for later in rows[index + 1 :])
            return index if label_below and not any(map(is_label, row)) else None
        numbers = sum(map(is_number, row[:_MAX_CELLS]))
        if numbers >= min(median_width, _MAX_CELLS) / 2:
            break
    return None


def _starts_table(row: list[str], later: list[list[str]], median_width: int) -> bool:
    """Return whether a row spans the table. R's header is one cell short, and a title is narrower still."""
    width, filled = filled_width(row), sum(map(bool, row))
    known, known_below = _has_known_name(row), _has_known_name(later[0])
    if row[0].startswith("#") and not known:
        is_comment = width != median_width or known_below or row[0].startswith("# ")
        if is_comment:
            return False
    above_data = not known_below and any(map(is_number, later[0]))
    padded_title = filled <= 1 and median_width != 1 and not known and not above_data
    if width >= median_width and not padded_title:
        is_first_of_a_list = median_width == 1 and not re.search(r"[\s:]", row[0])  # further down, TG or TF is a gene
        if known or median_width > _NARROW_COLUMNS or is_first_of_a_list:
            return True
        return not any(map(_is_known_header, later[:_LINES_AHEAD]))
    short_header = known and width >= median_width - 1 and not known_below
    mostly_filled = filled > max(1, median_width / 2)
    return short_header or (mostly_filled and above_data)


def _has_known_name(row: list[str]) -> bool:
    return any(headings.key(cell) in headings.KNOWN for cell in row[:_MAX_CELLS])


def _is_known_header(row: list[str]) -> bool:
    """Return whether a row has two known column names, or one as its only cell."""
    return sum(headings.key(cell) in headings.KNOWN for cell in row) >= min(2, filled_width(row))

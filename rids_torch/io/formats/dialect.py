"""What the first lines of a text table show: its delimiter, and where its header is."""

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
_LINES = 60
_FEWEST_LINES = 8
_BYTES = 2**18
_CELLS = 50
# A line like "Date, 1 May" spans a table this narrow, so the lines after it are searched for a better header.
_NARROW = 3
_LINES_AHEAD = 5
# Excel's "sep=;", a Markdown fence, and comments that cannot be a header which starts with #.
_NO_CONTENT = re.compile(rb'"?sep=.?"?\s*$|```|##|#[^\t,;]*$')
_DELIMITED_NUMBER = re.compile(r"[\t;,] *-?\d")


@dataclass(frozen=True)
class Dialect:
    """``rows`` are the first rows from the header on. ``starts`` has the line number and offset of the first two."""

    delimiter: str
    rows: list[list[str]]
    starts: list[tuple[int, int]]
    titles: list[str]


def sniff(data: bytes, name: str, is_entry: CellTest) -> Dialect:
    """Choose the delimiter, and pass over titles and comments above the table.

    Args:
        is_entry: whether a cell surely belongs under a heading of labels, and not in the header.
    """
    lines, starts = _first_lines(data)
    if not lines:
        raise InputError(f"{name} is empty")
    uncommented = [line for line in lines if not line.startswith("#")]
    delimiter = _delimiter(uncommented or lines)
    rows = [[tidy(cell) for cell in _cells(line, delimiter)] for line in lines]
    first = _first_row(rows, is_entry)
    return Dialect(delimiter, rows[first:], [*starts[first : first + 2], (0, len(data))], lines[:first])


def _first_lines(data: bytes) -> tuple[list[str], list[tuple[int, int]]]:
    """The first lines that hold something, and the number and offset of each."""
    lines, starts = [], []
    offset = size = 0
    for number, raw in enumerate(io.BytesIO(data), 1):
        if raw.strip(b' \t\n,;"') and not _NO_CONTENT.match(raw):
            lines.append(raw.decode().rstrip("\n"))
            starts.append((number, offset))
            size += len(raw)
        offset += len(raw)
        enough_of_a_wide_table = len(lines) >= _FEWEST_LINES and size > _BYTES and not raw.startswith(b"#")
        if len(lines) >= _LINES or enough_of_a_wide_table:
            break
    return lines, starts


def _delimiter(lines: list[str]) -> str:
    """The one that cuts most lines alike."""
    headed_as_labels = tidy(lines[0]).casefold() in headings.LABEL
    if headed_as_labels and not any(map(_DELIMITED_NUMBER.search, lines)):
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
    """The number of cells up to the last that holds something."""
    return next((place for place in range(len(row), 0, -1) if row[place - 1].strip()), 0)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True)
        )
    except csv.Error:  # a cell too long for the csv module: a wide table cut at the wrong delimiter
        return [line]


def _agreement(lines: list[str], delimiter: str) -> float:
    """The share of lines with the commonest number of cells, or 0 if the delimiter leaves most lines whole."""
    cut = [_cells(line, delimiter) for line in lines if delimiter in line]
    rows = [row for row in cut if filled_width(row) > 1]
    one_of_several = len(rows) == 1 and len(lines) > 1
    if one_of_several or len(rows) < len(lines) / 2:
        return 0
    # Empty cells at the end of a line may be missing values or stray delimiters, so count both ways.
    alike = [max(Counter(map(width, rows)).values()) for width in (len, filled_width)]
    return max(alike) / len(lines)


def _first_row(rows: list[list[str]], is_entry: CellTest) -> int:
    """Where the table starts."""
    usual_width = sorted(map(filled_width, rows))[len(rows) // 2]
    if (place := _header_of_labels(rows, usual_width, is_entry)) is not None:
        return place
    for place in range(len(rows) - 1):
        if _starts_table(rows[place], rows[place + 1 :], usual_width):
            return place
    return 1 if len(rows) == 2 else 0  # of two lines, a first that starts no table is a title


def _header_of_labels(rows: list[list[str]], usual_width: int, is_entry: CellTest) -> int | None:
    """A heading of labels above the first numbers, with a sure entry under it, settles the matter."""
    for place, row in enumerate(rows):
        spans_table = filled_width(row) >= usual_width > 1
        if spans_table and headings.key(row[0]) in headings.LABEL:
            entry_below = any(is_entry(later[0]) for later in rows[place + 1 :])
            return place if entry_below and not any(map(is_entry, row)) else None
        numbers = sum(map(is_number, row[:_CELLS]))
        if numbers >= min(usual_width, _CELLS) / 2:
            break
    return None


def _starts_table(row: list[str], later: list[list[str]], usual_width: int) -> bool:
    """Whether a row spans the table. R's header is one cell short, and a title is narrower still."""
    width, filled = filled_width(row), sum(map(bool, row))
    known, known_below = _any_known(row), _any_known(later[0])
    if row[0].startswith("#") and not known:
        is_comment = width != usual_width or known_below or row[0].startswith("# ")
        if is_comment:
            return False
    above_data = not known_below and any(map(is_number, later[0]))
    padded_title = filled <= 1 and usual_width != 1 and not known and not above_data
    if width >= usual_width and not padded_title:
        if known or usual_width > _NARROW:
            return True
        return not any(map(_all_known, later[:_LINES_AHEAD]))
    short_header = known and width >= usual_width - 1 and not known_below
    mostly_filled = filled > max(1, usual_width / 2)
    return short_header or (mostly_filled and above_data)


def _any_known(row: list[str]) -> bool:
    return any(headings.key(cell) in headings.KNOWN for cell in row[:_CELLS])


def _all_known(row: list[str]) -> bool:
    """Two known headings, or one in a row of one cell."""
    return sum(headings.key(cell) in headings.KNOWN for cell in row) >= min(2, filled_width(row))

"""What the first lines of a text table show: its delimiter, and where its header is."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from rids_torch.errors import InputError
from rids_torch.formats import headings
from rids_torch.formats.names import tidy
from rids_torch.formats.numbers import is_number
from rids_torch.study.labels import is_control

_LINES, _FEWEST_LINES, _BYTES = 60, 8, 2**18


@dataclass(frozen=True)
class Dialect:
    """``rows`` are the first rows from the header on. ``starts`` has the line number and offset of the first two."""

    delimiter: str
    rows: list[list[str]]
    starts: list[tuple[int, int]]
    titles: list[str]


def sniff(data: bytes, name: str) -> Dialect:
    """Choose the delimiter that cuts most lines alike, and pass over titles and comments above the table."""
    lines, starts, offset, size = [], [], 0, 0
    for number, raw in enumerate(io.BytesIO(data), 1):
        if raw.strip(b' \t\n,;"') and not re.match(rb'"?sep=.?"?\s*$|```|##|#[^\t,;]*$', raw):
            lines.append(raw.decode().rstrip("\n"))
            starts.append((number, offset))
            size += len(raw)
        offset += len(raw)
        if len(lines) >= _LINES or (len(lines) >= _FEWEST_LINES and size > _BYTES and not raw.startswith(b"#")):
            break
    if not lines:
        raise InputError(f"{name} is empty")
    content = [line for line in lines if not line.startswith("#")] or lines
    agreement = {delimiter: _agreement(content, delimiter) for delimiter in "\t;,|"}
    delimiter = max(agreement, key=agreement.__getitem__)
    if tidy(content[0]).casefold() in headings.LABEL and not any(re.search(r"[\t;,] *-?\d", x) for x in content):
        delimiter = "\t"  # one column, of labels such as A,B
    elif not agreement[delimiter]:
        delimiter = " " if _agreement(content, " ") else max("\t;,", key=lambda d: sum(x.endswith(d) for x in content))
    rows = [[tidy(cell) for cell in _cells(line, delimiter)] for line in lines]
    first = _first_row(rows)
    return Dialect(delimiter, rows[first:], [*starts[first : first + 2], (0, len(data))], lines[:first])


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
    rows = [row for line in lines if delimiter in line and filled_width(row := _cells(line, delimiter)) > 1]
    if 2 * len(rows) < len(lines) + (len(rows) == 1):
        return 0
    return max(max(Counter(map(width, rows)).values()) for width in (len, filled_width)) / len(lines)


def _first_row(rows: list[list[str]]) -> int:
    """The first row that spans the table. R's header is one cell short, and a title is narrower still."""
    widths = [filled_width(row) for row in rows]
    usual = sorted(widths)[len(widths) // 2]
    for place, row in enumerate(rows):  # a heading of labels, with a control under it, settles the matter
        heads = headings.key(row[0]) in headings.LABEL and widths[place] >= usual > 1
        if heads and any(is_control(later[0]) for later in rows[place + 1 :]) and not any(map(is_control, row)):
            return place
        if heads or sum(map(is_number, row[:50])) >= min(usual, 50) / 2:
            break
    for place, (row, below) in enumerate(pairwise(rows)):
        known, known_below = (any(headings.key(cell) in headings.KNOWN for cell in r[:50]) for r in (row, below))
        filled = sum(map(bool, row))
        if row[0].startswith("#") and not known and (widths[place] != usual or known_below or row[0][1:2] == " "):
            continue
        above_data = not known_below and any(map(is_number, below))
        if widths[place] >= usual and (filled > 1 or usual == 1 or known or above_data):
            # In a narrow table a line like "Date, 1 May" spans the table too, but the real header follows it.
            if known or usual > 3 or not any(_all_known(later) for later in rows[place + 1 : place + 6]):
                return place
        elif (known and widths[place] >= usual - 1 and not known_below) or (filled > max(1, usual / 2) and above_data):
            return place
    return len(rows) - 1 if len(rows) < 3 else 0


def _all_known(row: list[str]) -> bool:
    return sum(headings.key(cell) in headings.KNOWN for cell in row) >= min(2, filled_width(row))

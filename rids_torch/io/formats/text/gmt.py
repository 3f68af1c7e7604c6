"""Read gene sets in the GMT format: on each line the name of a set, a description, and its members."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

import pandas as pd

from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.table import Table

_PROBED_LINES = 50  # enough to see a layout
_NO_DESCRIPTION = re.compile(r"|na|n/a|null|none|https?://\S+", re.IGNORECASE)
_MIN_MEMBERS = 4  # on the longest line; an edge list has no more columns of words after an empty one
_WEIGHTED_MEMBER = re.compile(r"(.+),(-?\d+(?:\.\d+)?)")  # Enrichr's TP53,1.0
_REMEDY = "keep the collections that you need"


def first_lines(data: bytes) -> list[list[str]]:
    """Return the cells of the first lines of a text, without the empty ones at their ends."""
    lines = [list(map(tidy, cells)) for cells in islice(_lines(data), _PROBED_LINES)]
    return [cells[: max(index for index, cell in enumerate(cells, 1) if cell or index == 1)] for cells in lines]


def is_gmt(data: bytes, path: Path) -> bool:
    """Return whether a text is GMT: by its placeholders for descriptions or, where those are real, by its extension."""
    lines = [cells for cells in first_lines(data) if len(cells) > 2]
    if not lines or sum(headings.key(cell) in headings.KNOWN for cell in lines[0][:3]) > 1:
        return False
    if len(lines) > 1 and all(map(_NO_DESCRIPTION.fullmatch, lines[1])):  # GMX has the descriptions on its second line
        return False
    if ".gmt" in (suffix.lower() for suffix in path.suffixes[-2:]):
        return True
    undescribed = all(_NO_DESCRIPTION.fullmatch(cells[1]) for cells in lines)
    has_fractions = any("." in cell and is_number(cell) for cells in lines for cell in cells[2:])
    names_differ = len({cells[0] for cells in lines}) == len(lines)
    return undescribed and names_differ and not has_fractions and max(map(len, lines)) >= 2 + _MIN_MEMBERS


def read_gmt(data: bytes, name: str, notes: list[str], first_member: int = 2) -> Table:
    """Parse GMT as a table with a row for each member of each set. Each name is held once, however often it occurs."""
    set_codes: defaultdict[str, int] = defaultdict(count().__next__)
    member_codes: defaultdict[str, int] = defaultdict(count().__next__)
    sets, members = array("i"), array("i")
    for cells in _lines(data):
        listed = list(filter(str.strip, cells[first_member:]))
        check_size(name, len(members) + len(listed), "members of gene sets", _REMEDY)
        members.extend(map(member_codes.__getitem__, listed))
        sets.extend([set_codes[cells[0]]] * len(listed))
        check_size(name, len(set_codes), "gene sets", _REMEDY)
    body = pd.DataFrame({0: pd.Categorical.from_codes(sets, pd.Index(set_codes, dtype=object))})
    body[1] = pd.Categorical.from_codes(members, pd.Index(member_codes, dtype=object))
    header = ["source", "target"]
    weighted = list(map(_WEIGHTED_MEMBER.fullmatch, member_codes))
    if weighted and all(weighted):
        body[1] = pd.Series([match[1] for match in weighted if match], dtype=object).to_numpy()[members]
        body[2] = pd.Series([float(match[2]) for match in weighted if match]).to_numpy()[members]
        header.append("weight")
    return Table(name, header, body.set_axis(pd.RangeIndex(1, len(body) + 1)), "point", notes)


def _lines(data: bytes) -> Iterator[list[str]]:
    """Yield the cells of each line that is no comment. A spreadsheet may have saved them with commas or semicolons."""
    first_line = io.BytesIO(data).readline()
    delimiter = "\t" if b"\t" in data else max(",;", key=lambda mark: first_line.count(mark.encode()))
    for raw in io.BytesIO(data):
        line = raw.decode().rstrip("\n")
        if line.strip(" \t,;") and not line.startswith(("#", "sep=")):
            yield line.split("\t") if delimiter == "\t" else next(csv.reader([line], delimiter=delimiter))

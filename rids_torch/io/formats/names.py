"""Clean the text of cells, escape names that a spreadsheet would run, and restore those that it turned into dates.

On gene names that Excel turns into dates, see Ziemann, Eren and El-Osta (2016), Genome Biology 17:177.
"""

from __future__ import annotations

import math
import re
import string
import unicodedata
from collections.abc import Collection
from typing import Any

_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@＝＋－＠])")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a")) | {0xA0: " "}
_PLAIN = bytes(set(range(ord(" "), ord("~") + 1)) - {ord('"')})  # printable ASCII, but for the quote
_FULL_WIDTH = {ord(letter) + 0xFEE0: letter for letter in string.ascii_letters + string.digits + "."}
_MONTHS = {"mar": 3, "mrz": 3, "mär": 3, "apr": 4, "sep": 9, "sept": 9, "oct": 10, "okt": 10, "dec": 12, "dez": 12}
_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<day>\d\d?)(?:-|\. ?)(?P<month>{'|'.join(_MONTHS)})(?:-\d\d|-\d{{4}})?",
        rf"(?P<month>{'|'.join(_MONTHS)})-(?P<day>\d\d)",
        r"\d{4}-(?P<month>\d\d)-(?P<day>\d\d)(?:[ T]00:00:00)?",
        r"\d\d?[/.]\d\d?[/.]\d{4}",
    )
]
# 1-Mar and 2-Mar are absent: each stands for two genes, MARC and MARCH.
_GENE_OF_DATE = {
    **{(9, day): f"SEPT{day}" for day in range(1, 15)},
    **{(3, day): f"MARCH{day}" for day in range(3, 12)},
    **{(10, day): f"OCT{day}" for day in range(1, 12)},
    (9, 15): "SEP15",
    (12, 1): "DEC1",
    (12, 2): "DEC2",
}


def escape_name(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take for a formula."""
    return "'" + name if _FORMULA.match(name) else name


def unescape_name(name: str) -> str:
    """Undo ``escape_name``."""
    return name[1:] if name.startswith("'") and _FORMULA.match(name) else name


def tidy(cell: object) -> str:
    """Convert a cell to text without stray spaces, quotes or invisible characters. A missing cell becomes empty."""
    if not isinstance(cell, str):
        if isinstance(cell, bytes):
            return tidy(cell.decode(errors="replace"))
        if isinstance(cell, float):
            return _float_as_text(cell)
        return "" if cell is None else str(cell)
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE).translate(_FULL_WIDTH))
    cell = cell.strip()
    if cell.endswith('"') and (quoted := re.fullmatch(r'=?"([^"]*)"', cell)):
        return quoted[1].strip()
    return cell


def are_tidy(cells: Collection[Any]) -> bool:
    """Return whether ``tidy`` would surely leave all these cells as they are. It is far quicker than trying each."""
    try:
        joined = "\0".join(cells)
    except TypeError:  # a number or a missing value
        return False
    if not joined.isascii() or " \0" in joined or "\0 " in joined or joined.strip(" ") != joined:
        return False
    return len(joined.encode().translate(None, _PLAIN)) == max(len(cells) - 1, 0)  # only the separators are left


def _float_as_text(number: float) -> str:
    """Format a float, without '.0' if it is whole: pandas turns a column of ids into floats when one is missing."""
    if math.isnan(number):
        return ""
    return str(int(number)) if number.is_integer() else str(number)


def is_date(name: str) -> bool:
    """Return whether a name looks like the date that a spreadsheet makes of SEPT2 or MARCH1."""
    return any(pattern.fullmatch(name) for pattern in _DATES)


def gene_name(text: str) -> str:
    """Restore the gene name in a clean cell: unescape it, and undo a date that only one gene can have become."""
    if "-" in text or "." in text:
        for pattern in _DATES[:-1]:
            if date := pattern.fullmatch(text):
                month = date["month"].lower()
                return _GENE_OF_DATE.get((_MONTHS.get(month) or int(month), int(date["day"])), text)
    return unescape_name(text)

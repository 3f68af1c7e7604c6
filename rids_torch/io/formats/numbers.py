"""Parse numbers as people write them: either decimal mark, thousands separators, many words for 'missing'."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.names import tidy

MISSING = frozenset(
    r"|na|n/a|n.a.|nan|-nan|<na>|null|none|nd|n.d.|missing|-|--|–|—|.|?|\n|#n/a|#nv|#div/0!|#value!|#num!".split("|")  # noqa: SIM905
)
_WHOLE_BY_CHANCE = 0.02  # of numbers with three decimals 1 in 1000 is whole; twenty times as many is no chance
_MAX_AVERAGED = 16  # means of n counts are often whole too, but end in only n ways; few studies average more
_SPACING = "[ '’\u202f\u2009]"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_SPACING})\d{{3}})+)"
    return re.compile(rf"'?[-+−–]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+−]?\d+)?|inf|infinity)", re.I | re.A)


_NUMBER_PATTERNS = {"point": _pattern(r"\.", ","), "comma": _pattern(",", r"\.")}
_SIGNS: dict[str, str | int | None] = {"−": "-", "–": "-", **dict.fromkeys(" '’\u202f\u2009")}
_TO_PYTHON_FLOAT = {
    "point": str.maketrans(_SIGNS | {",": None}),
    "comma": str.maketrans(_SIGNS | {".": None, ",": "."}),
}


def is_missing(text: str) -> bool:
    """Return whether a cell is empty or a word for a missing value, such as NA or #DIV/0!."""
    return text.casefold() in MISSING


def is_number(text: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    return bool(_NUMBER_PATTERNS["point"].fullmatch(text) or _NUMBER_PATTERNS["comma"].fullmatch(text))


def is_text(cells: Iterable[str]) -> bool:
    """Return whether more of the cells are words than numbers. Missing values count as neither."""
    return sum(-1 if is_number(cell) else 1 for cell in cells if not is_missing(cell)) > 0


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Infer 'point' or 'comma' from the first cell that is a number with only one of them. None if no cell is."""
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
    return None


def misread_thousands(values: np.ndarray) -> float | None:
    """Detect thousands separators that were read as decimal marks, and return an example such as 1.891, or None.

    The signs are that no value reaches 1000, that each fraction is over 1 and has three decimals, and that whole
    numbers in the hundreds stand among them.
    """
    finite = values[np.isfinite(values)]
    magnitudes = np.abs(finite)
    is_whole = magnitudes == np.rint(magnitudes)
    fractions = magnitudes[~is_whole]
    hundreds = np.count_nonzero(magnitudes[is_whole] >= 100)
    if hundreds <= max(1, _WHOLE_BY_CHANCE * len(fractions)):
        return None
    if not len(fractions) or fractions.min() < 1 or magnitudes.max() >= 1000:
        return None
    third_decimal = fractions[~_has_at_most_decimals(fractions, 2)]
    if not (_has_at_most_decimals(fractions, 3).all() and len(third_decimal)):
        return None
    endings = np.unique(np.rint(fractions % 1 * 1000))
    return float(third_decimal[0]) if len(endings) >= min(len(fractions) / 2, _MAX_AVERAGED) else None


def _has_at_most_decimals(numbers: np.ndarray, decimals: int) -> np.ndarray:
    return np.isclose(numbers, numbers.round(decimals), rtol=0, atol=1e-9)


def parse_numbers(cells: np.ndarray, decimal: str | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Parse an array of cells. Return the numbers, NaN where missing, and a mask of the cells that are neither."""
    codes, distinct = pd.factorize(cells.ravel())
    texts = [tidy(cell) for cell in distinct if isinstance(cell, str)]
    decimal = decimal or decimal_mark(texts)
    if decimal is None and (ambiguous := next((t for t in texts if ("," in t or "." in t) and is_number(t)), None)):
        raise InputError(
            f"{name}: the mark in {ambiguous} may set off decimals or thousands; "
            "give --decimal point or --decimal comma"
        )
    pattern, translation = _NUMBER_PATTERNS[decimal or "point"], _TO_PYTHON_FLOAT[decimal or "point"]
    values, invalid = np.full(len(distinct) + 1, np.nan), np.zeros(len(distinct) + 1, dtype=bool)  # code −1 is missing
    cleaned = iter(texts)
    for index, cell in enumerate(distinct):
        if isinstance(cell, int | float | np.integer | np.floating):
            values[index] = cell
        elif not isinstance(cell, str):
            invalid[index] = True
        elif pattern.fullmatch(text := next(cleaned)):
            values[index] = float(text.translate(translation))
        else:
            invalid[index] = not is_missing(text)
    return values[codes].reshape(cells.shape), invalid[codes].reshape(cells.shape)

"""Numbers as people write them: either decimal mark, grouped thousands, many words for 'missing'."""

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
_MOST_AVERAGED = 16  # means of n counts are often whole too, but end in only n ways; few studies average more
_SPACING = "[ '’\u202f\u2009]"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}|{_SPACING})\d{{3}})+)"
    return re.compile(rf"'?[-+−–]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+−]?\d+)?|inf|infinity)", re.I | re.A)


_FORMS = {"point": _pattern(r"\.", ","), "comma": _pattern(",", r"\.")}
_SIGNS: dict[str, str | int | None] = {"−": "-", "–": "-", **dict.fromkeys(" '’\u202f\u2009")}
_PLAIN = {"point": str.maketrans(_SIGNS | {",": None}), "comma": str.maketrans(_SIGNS | {".": None, ",": "."})}


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def is_number(text: str) -> bool:
    return bool(_FORMS["point"].fullmatch(text) or _FORMS["comma"].fullmatch(text))


def is_text(cells: Iterable[str]) -> bool:
    """Whether words outnumber the numbers."""
    return sum(-1 if is_number(cell) else 1 for cell in cells if not is_missing(cell)) > 0


def decimal_mark(cells: Iterable[str]) -> str | None:
    """'point' or 'comma', by the first cell that is a number with only one of them."""
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(cell)]
            if len(fits) == 1:
                return fits[0]
    return None


def grouped_thousand(values: np.ndarray) -> float | None:
    """A value such as 1.891, if the values make better sense as whole numbers whose thousands were set off.

    Then none reaches 1000, each fraction is over 1 and has three decimals, and hundreds stand among them without any.
    """
    finite = values[np.isfinite(values)]
    sizes = np.abs(finite)
    is_whole = sizes == np.rint(sizes)
    fractions = sizes[~is_whole]
    if not len(fractions) or fractions.min() < 1 or sizes.max() >= 1000:
        return None
    third_decimal = fractions[~_ends_after(fractions, 2)]
    if not (_ends_after(fractions, 3).all() and len(third_decimal)):
        return None
    endings = np.unique(np.rint(fractions % 1 * 1000))
    if len(endings) < min(len(fractions) / 2, _MOST_AVERAGED):
        return None
    hundreds = np.count_nonzero(sizes[is_whole] >= 100)
    return float(third_decimal[0]) if hundreds > max(1, _WHOLE_BY_CHANCE * len(fractions)) else None


def _ends_after(numbers: np.ndarray, decimals: int) -> np.ndarray:
    return np.isclose(numbers, numbers.round(decimals), rtol=0, atol=1e-9)


def parse_numbers(cells: np.ndarray, decimal: str | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in an array of cells, NaN where missing, and a mask of the cells that hold something else."""
    codes, distinct = pd.factorize(cells.ravel())
    texts = [tidy(cell) for cell in distinct if isinstance(cell, str)]
    decimal = decimal or decimal_mark(texts)
    if decimal is None and (unclear := next((t for t in texts if ("," in t or "." in t) and is_number(t)), None)):
        raise InputError(
            f"{name}: the mark in {unclear} may set off decimals or thousands; give --decimal point or --decimal comma"
        )
    form, plain = _FORMS[decimal or "point"], _PLAIN[decimal or "point"]
    values, bad = np.full(len(distinct) + 1, np.nan), np.zeros(len(distinct) + 1, dtype=bool)  # code −1 is missing
    tidied = iter(texts)
    for place, cell in enumerate(distinct):
        if isinstance(cell, int | float | np.integer | np.floating):
            values[place] = cell
        elif not isinstance(cell, str):
            bad[place] = True
        elif form.fullmatch(text := next(tidied)):
            values[place] = float(text.translate(plain))
        else:
            bad[place] = not is_missing(text)
    return values[codes].reshape(cells.shape), bad[codes].reshape(cells.shape)

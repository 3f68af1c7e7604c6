"""Turn whole columns into the text of their cells with array operations, several times faster than cell by cell.

The text of some cells is an array of bytes, [cells, width]. A zero is a gap, which ``joined_lines`` closes.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

_DIGITS = 7  # as many as float32 holds
_LOWEST_PLAIN = -4  # the exponent below which printf turns to scientific notation
_MAX_EXPONENT = 290  # up to which scaling a number cannot overflow
_NEAR_A_TIE = 1e-6  # of the last digit; far above what scaling rounds off
_NO_POINT = -1  # among the digits of a number below 1, whose prefix holds it
_NUL_STAND_IN = b"\xff"  # which UTF-8 never uses, for a zero that is part of a text
_RESTORE_NUL = bytes.maketrans(_NUL_STAND_IN, b"\0")


def of_texts(texts: Iterable[str]) -> np.ndarray:
    """Return the cells that hold these texts."""
    encoded = np.array([text.encode().replace(b"\0", _NUL_STAND_IN) for text in texts], dtype=bytes)
    return encoded.view(np.uint8).reshape(len(encoded), encoded.itemsize)


def of_floats(values: np.ndarray) -> np.ndarray:
    """Return the cells that printf's ``%.7g`` gives."""
    values = values.astype(float)
    ordinary = (np.abs(values) > 10.0**-_MAX_EXPONENT) & (np.abs(values) < 10.0**_MAX_EXPONENT)
    size = np.where(ordinary, np.abs(values), 1)
    exponent = np.floor(np.log10(size)).astype(np.intp)
    scales, points, prefixes, suffixes = (table.take(exponent + _MAX_EXPONENT, axis=0) for table in _by_exponent())
    scaled = size * scales
    digits = np.rint(scaled)
    sign = (values[:, None] < 0) * np.uint8(ord("-"))
    cells = np.hstack([sign, prefixes, _with_point(digits.astype(np.int32), points), suffixes])

    # What is left to printf: zeros, NaN, extremes, and the numbers whose rounding or exponent is in doubt.
    ordinary &= (scaled >= 10 ** (_DIGITS - 1)) & (digits < 10**_DIGITS) & (np.abs(scaled - digits) < 0.5 - _NEAR_A_TIE)
    distinct, index = np.unique(values[~ordinary].view(np.int64), return_inverse=True)  # by bits, which keeps −0
    others = of_texts(f"{value:.{_DIGITS}g}" for value in distinct.view(float).tolist())
    cells[~ordinary] = np.pad(others, [(0, 0), (0, cells.shape[1] - others.shape[1])])[index]
    return cells


@cache
def _by_exponent() -> tuple[np.ndarray, ...]:
    """Tabulate for each exponent the scale that makes the digits whole, the digit before the point, and the affixes."""
    rows = []
    for exponent in range(-_MAX_EXPONENT, _MAX_EXPONENT + 1):
        scale = 10.0 ** (_DIGITS - 1 - exponent)
        if 0 <= exponent < _DIGITS:
            rows.append((scale, exponent, "", ""))
        elif _LOWEST_PLAIN <= exponent < 0:
            leading_zeros = "0" * (-exponent - 1)
            rows.append((scale, _NO_POINT, f"0.{leading_zeros}", ""))
        else:
            rows.append((scale, 0, "", f"e{exponent:+03d}"))
    scales, points, prefixes, suffixes = zip(*rows, strict=True)
    return np.array(scales), np.array(points, np.int8), of_texts(prefixes), of_texts(suffixes)


def _with_point(rest: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Write out whole numbers with a point after the digit of index ``point``, and without trailing decimal zeros."""
    characters = np.empty((2 * _DIGITS, len(rest)), np.uint8)
    for index in range(_DIGITS):
        unit = 10 ** (_DIGITS - 1 - index)
        digit = rest // unit
        characters[2 * index] = (digit + ord("0")) * ((rest > 0) | (index <= point))
        rest = rest - digit * unit
        characters[2 * index + 1] = np.uint8(ord(".")) * ((rest > 0) & (index == point))
    return characters.T


def joined_lines(columns: Sequence[np.ndarray]) -> bytes:
    """Return the lines of a table in UTF-8, with tabs between its columns of cells."""
    tabs = np.full((len(columns[0]), 1), ord("\t"), np.uint8)
    lines = np.hstack([part for column in columns for part in (column, tabs)])
    lines[:, -1] = ord("\n")
    return lines.tobytes().translate(_RESTORE_NUL, b"\0")

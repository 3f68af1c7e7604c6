"""Convert tables and arrays to what the report embeds as JSON."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

_EXACT_POWERS = 22  # of ten, in a float64. Scaling by one gives the number that has the shortest text
# The page shows these to a fixed number of decimals. Rounding them here as well would change the last one.
_SHOWN_WITH_DECIMALS = (
    *("log2fc", "effect", "compared_with", "similarity", "response", "regression"),
    *("probability", "between_probability", "from_expression", "from_prior", "from_binding"),
)
_FILE_DIGITS = 7  # as in the run's tables


def columns(table: pd.DataFrame, digits: int = 6) -> dict[str, list]:
    """Convert a table to a list per column, with floats rounded to significant ``digits`` and NaN as None."""
    lists = {}
    for name, column in table.items():
        kept = max(digits, _FILE_DIGITS) if name in _SHOWN_WITH_DECIMALS else digits
        lists[name] = rounded(column, kept) if pd.api.types.is_float_dtype(column) else column.tolist()
    return lists


def rounded(values: Any, digits: int = 4) -> list[float | None]:
    """Round an array to significant digits, with None for what is not finite."""
    numbers = np.asarray(values.cpu() if hasattr(values, "cpu") else values).astype(float)  # a tensor may be on a GPU
    with np.errstate(all="ignore"):
        decimals = digits - 1 - np.floor(np.log10(np.where(numbers == 0, 1, np.abs(numbers))))
        quick = (decimals >= 0) & (decimals <= _EXACT_POWERS)
        result = (np.rint(numbers * 10**decimals) / 10**decimals).astype(object)
    result[~quick] = [float(f"{value:.{digits}g}") for value in numbers[~quick].tolist()]
    result[~np.isfinite(numbers)] = None
    return result.tolist()

"""Convert tables and arrays to what the report embeds as JSON."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd


def columns(table: pd.DataFrame, digits: int = 6) -> dict[str, list]:
    """Convert a table to a list per column, with floats rounded to significant ``digits`` and NaN as None."""
    return {
        name: rounded(column, digits) if pd.api.types.is_float_dtype(column) else column.tolist()
        for name, column in table.items()
    }


def rounded(values: Any, digits: int = 4) -> list[float | None]:
    """Round an array to significant digits, with None for what is not finite."""
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]

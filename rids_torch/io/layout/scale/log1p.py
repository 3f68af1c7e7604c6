"""Detect whether log values are log(1 + x), and to which base."""

from __future__ import annotations

import math

from rids_torch.data.log1p import common_log1p_base
from rids_torch.io.formats.matrix import Matrix

# By convention, scanpy and Seurat take ln(1 + x), and bulk pipelines log2(1 + x).
CELL_BASE = math.e
BULK_BASE = 2.0
# A plain logarithm is exactly 0 only by chance, which is far rarer than this even when rounded to two decimals.
_MIN_ZERO_FRACTION = 0.01


def detect_log1p_base(matrices: list[Matrix], *, lowest: float, zero_fraction: float, default: float) -> float | None:
    """Return the base that the files record, else ``default`` if their zeros suggest log(1 + x), else None."""
    bases = [matrix.log1p_base for matrix in matrices]
    if all(base is None for base in bases) and zero_fraction >= _MIN_ZERO_FRACTION:
        bases = [default]
    return common_log1p_base(bases, lowest=lowest)

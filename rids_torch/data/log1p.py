"""Whether log values are log(1 + x), and to which base. A dose multiplies x, so it needs to know."""

from __future__ import annotations

import math
from collections.abc import Iterable

# The habits of the two trades: scanpy and Seurat take ln(1 + x), and bulk pipelines log2(1 + x).
CELL_BASE = math.e
BULK_BASE = 2.0
# A plain logarithm is exactly 0 only by chance, which is far rarer than this even when rounded to two decimals.
_FEWEST_ZEROS = 0.01


def log1p_base(
    stated: Iterable[float | None], *, lowest: float, zero_share: float = 0.0, usual: float | None = None
) -> float | None:
    """The base of values on the log scale, or None if they are not known to be log(1 + x) of one base.

    Args:
        stated: the base that each part of the study records, None where it records none.
        lowest: the lowest value. Below zero the values were centred or scaled, whatever the record says.
        zero_share: the share of the values that are exactly zero.
        usual: the base to assume where only the zeros speak for log(1 + x).
    """
    bases = {base for base in stated if base is not None}
    if lowest < 0 or len(bases) > 1:
        return None
    if bases:
        return bases.pop()
    return usual if zero_share >= _FEWEST_ZEROS else None

"""The base of log(1 + x) values. A dose multiplies x, so predicting one needs the base."""

from __future__ import annotations

from collections.abc import Iterable


def common_log1p_base(bases: Iterable[float | None], *, lowest: float) -> float | None:
    """Return the base on which the files of a study agree, or None if they record none or disagree.

    Args:
        bases: the base that each file records, None where it records none.
        lowest: the lowest value. Below zero the values were centred or scaled, whatever the record says.
    """
    recorded = {base for base in bases if base is not None}
    return recorded.pop() if len(recorded) == 1 and lowest >= 0 else None

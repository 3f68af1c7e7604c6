"""What the tests of epistasis say of a pair as a whole: stronger than the sum, weaker, or like one of its singles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rids_torch.de.epistasis import Epistasis
from rids_torch.de.fdr import FDR
from rids_torch.de.perturbations import CHANCE_CALLS
from rids_torch.sheet.conditions import Condition

_NEAR = 0.5  # a pair is clearly nearer to one thing than to another at under half the distance; a rule of thumb
_BEYOND_NOISE = 2.0  # standard errors a gene; noise alone gives about 1 in genes that are chosen for departing
_MOST = 2 / 3  # of the departing genes must go one way for the pair to be called stronger or weaker; a rule of thumb


def pair_table(
    tested: Epistasis, qvalue: np.ndarray, log2fc: np.ndarray, is_target: np.ndarray, conditions: Sequence[Condition]
) -> pd.DataFrame:
    """Return a line for each pair that could be tested, with the ``row`` of its effects.

    ``qvalue`` is that of the ``tested`` pairs. The other arguments are those of the effects. A pair's own targets are
    not counted, since a gene that is knocked out cannot fall any further.
    """
    lines = []
    for index in np.flatnonzero(~np.isnan(qvalue).all(axis=1)):
        row = tested.rows[0, index]
        departing = np.flatnonzero((qvalue[index] <= FDR) & ~is_target[row])
        effects = log2fc[np.ix_(tested.rows[:, index], departing)]  # [3, departing]
        stronger = int((np.abs(effects[0]) > np.abs(effects[1] + effects[2])).sum())
        weaker = len(departing) - stronger
        if len(departing) <= CHANCE_CALLS:
            verdict = "no clear departure from the sum"
        else:
            verdict = _likeness(effects, tested.se[index, departing], conditions[row]) or _strength(stronger, weaker)
        lines.append((row, len(departing), stronger, weaker, verdict))
    types = {"row": int, "departing": int, "stronger": int, "weaker": int, "verdict": object}
    return pd.DataFrame(lines, columns=list(types)).astype(types)


def _likeness(effects: np.ndarray, se: np.ndarray, condition: Condition) -> str:
    """Say which singles the pair is like, or "" for none, from the three ``effects`` on the genes that depart.

    The half of them that depart furthest decide, because strains also differ a little in thousands of genes for other
    reasons. Distances are in standard errors, so that genes with few reads count for less.
    """
    size = np.abs(effects[0] - effects[1] - effects[2])
    pair, first, second = (effects / se)[:, size >= np.median(size)]
    from_sum, from_control = np.linalg.norm([pair - first - second, pair], axis=1)
    from_singles = np.linalg.norm([pair - first, pair - second], axis=1)
    nearest, furthest = np.sort(from_singles)
    # A pair in which both effects vanish is like neither.
    vanishes = from_control < _NEAR * nearest and nearest > _BEYOND_NOISE * np.sqrt(len(pair))
    if vanishes or nearest >= _NEAR * from_sum:
        return ""
    if furthest < _NEAR * from_sum and nearest >= _NEAR * furthest:
        return "like both singles"
    return f"like {condition[from_singles.argmin()].gene}"


def _strength(stronger: int, weaker: int) -> str:
    """Say which way most of the departing genes go."""
    if max(stronger, weaker) < _MOST * (stronger + weaker):
        return "stronger on some genes, weaker on others"
    return "stronger than the sum" if stronger > weaker else "weaker than the sum"

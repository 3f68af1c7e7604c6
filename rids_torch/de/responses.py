"""How each gene responds to one regulator, over all its perturbations, contexts and times."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from rids_torch.data.dataset import Dataset
from rids_torch.data.time_points import time_points
from rids_torch.de.contexts import across_contexts
from rids_torch.de.estimate import Effects, estimate_effects
from rids_torch.sheet.conditions import RAISING_MODES
from rids_torch.stats import safe_divide

_MIN_PVALUE = 1e-300  # whose z-score is still finite
_SURELY_NULL = 0.5  # p-values above this give the share of genes that do not respond (Storey 2002)
_SMALLEST_PROBABILITY = 1e-4  # that a gene responds, however large its p-value: a test may lack the power


class Response(NamedTuple):
    """The response of each gene to a regulator. All arrays are [genes].

    Attributes:
        z, log2fc: a normal z-score and the log2 fold change, both positive if the regulator seems to activate the gene.
        responds: the probability that the gene responds at all, which is 1 less its local false discovery rate.
        rank: 1 for the smallest p-value. Of equal ones, the larger fold change comes first.
    """

    z: np.ndarray
    log2fc: np.ndarray
    responds: np.ndarray
    rank: np.ndarray


class Responses:
    """The responses to each perturbed gene. They are worked out when asked for, as a screen has thousands.

    Args:
        effects: those of ``data``, with one row for each perturbation.
    """

    def __init__(self, data: Dataset, effects: Effects) -> None:
        self.data, self.effects = data, effects

    def __contains__(self, regulator: str) -> bool:
        return regulator in self._rows

    def to(self, regulator: str) -> Response:
        """Pool the regulator's comparisons by Stouffer's method. A gene that responds early counts in more of them."""
        zs, changes = zip(*self._comparisons(regulator), strict=True)
        tests = (~np.isnan(zs)).sum(axis=0)
        z, log2fc = safe_divide(np.nansum(zs, axis=0), np.sqrt(tests)), safe_divide(np.nansum(changes, axis=0), tests)
        tested = (tests > 0) & (np.array(self.data.genes) != regulator)
        order = np.lexsort((-np.abs(log2fc), -np.abs(z), ~tested))
        responds, rank = np.full(len(z), _SMALLEST_PROBABILITY), np.empty(len(z))
        rank[order] = np.arange(1, len(z) + 1)
        best = order[: tested.sum()]
        responds[best] = 1 - local_fdr(2 * special.ndtr(-np.abs(z[best])))
        return Response(z, log2fc, responds.clip(_SMALLEST_PROBABILITY, 1), rank)

    def _comparisons(self, regulator: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the z-scores and fold changes under the perturbations of the regulator alone, if there are any."""
        found = self._rows[regulator]
        if self.data.timed.any():
            timed = [(effects, row) for effects in self._over_time for row in _rows_of(effects).get(regulator, ())]
            steady = {self.data.conditions[sample] for sample in np.flatnonzero(~self.data.timed)}
            comparisons = timed + [(self.effects, row) for row in found if self.effects.conditions[row] in steady]
        else:
            comparisons = []
        for effects, row in comparisons or [(self.effects, row) for row in found]:
            direction = 1 if dict(effects.conditions[row])[regulator] in RAISING_MODES else -1
            statistic = effects.statistic[row].astype(float)
            tail = special.stdtr(effects.df, -np.abs(statistic)).clip(min=_MIN_PVALUE)
            yield -direction * np.sign(statistic) * special.ndtri(tail), direction * effects.log2fc[row]

    @cached_property
    def _rows(self) -> dict[str, list[int]]:
        return _rows_of(self.effects)

    @cached_property
    def _over_time(self) -> list[Effects]:
        points = (point for point in time_points(self.data) if point.kind == "genes" and point.time > 0)
        return [across_contexts(estimate_effects(point.data)) for point in points]


def _rows_of(effects: Effects) -> dict[str, list[int]]:
    """Return, for each perturbed gene, the rows that perturb it alone, or else those that perturb it with others."""
    alone: dict[str, list[int]] = defaultdict(list)
    together: dict[str, list[int]] = defaultdict(list)
    for row, condition in enumerate(effects.conditions):
        for gene, _ in condition:
            (alone if len(condition) == 1 else together)[gene].append(row)
    return dict(together) | dict(alone)


def local_fdr(pvalues: np.ndarray) -> np.ndarray:
    """Return the local false discovery rate of rising p-values, from Grenander's estimate of their density.

    That density never rises (Strimmer 2008). The rate is the share of null genes over the density.
    """
    count = len(pvalues)
    if not count:
        return pvalues
    null_share = min(1.0, ((pvalues > _SURELY_NULL).sum() + 1) / (count * (1 - _SURELY_NULL)))
    gaps = optimize.isotonic_regression(np.diff(pvalues, prepend=0)).x  # each is 1 / (count × the density)
    return (null_share * count * gaps).clip(max=1)

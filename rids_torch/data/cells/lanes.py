"""Correct pseudobulk samples for the lanes that their cells were sequenced in, without splitting them by lane.

Counts follow the Poisson model mean = depth × the sample's level × the lane's factor. Its fit needs only the sums by
sample and by lane, and the table of their depths (iterative proportional fitting; Deming and Stephan 1940). So memory
grows with samples × genes plus lanes × genes. For logs the lane adds a shift, and the same steps are backfitting.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rids_torch.data.cells.pseudobulk import depth_table
from rids_torch.data.dataset import Scale
from rids_torch.runtime.parallel import by_columns, column_runs

_SWEEPS = 4  # where each perturbation is spread over the lanes, the second already changes next to nothing
# A lane's effect is shrunk toward none, as if it had this many more ordinary cells and counts. Rules of thumb.
_PRIOR_CELLS, _PRIOR_COUNTS = 2, 5


@dataclass(frozen=True)
class LaneEffects:
    """Each lane's effect on each gene.

    Attributes:
        effects: [lanes, genes], factors or, if ``additive``, shifts.
        lanes, depth: [cells] each cell's lane and depth.
    """

    effects: np.ndarray
    additive: bool
    lanes: np.ndarray
    depth: np.ndarray

    def remove(self, groups: np.ndarray, means: np.ndarray, variances: np.ndarray | None = None) -> None:
        """Take the lanes' effects out of the ``means`` [groups, genes] of some groups of cells, in place."""
        table = depth_table(groups, self.lanes, self.depth).toarray()
        shares = table / table.sum(1, keepdims=True)
        for genes in column_runs(means.shape):
            effect = shares @ self.effects[:, genes]
            if self.additive:
                means[:, genes] -= effect
            else:
                means[:, genes] /= effect
                if variances is not None:
                    variances[:, genes] /= effect**2


def fit_lanes(
    groups: np.ndarray, means: np.ndarray, lanes: np.ndarray, lane_means: np.ndarray, depth: np.ndarray, scale: Scale
) -> LaneEffects:
    """Estimate the lanes' effects, given the ``means`` by pseudobulk sample and the ``lane_means``.

    Args:
        groups, lanes, depth: [cells] each cell's sample, lane and depth, which is 1 for a typical cell.
    """
    table = depth_table(groups, lanes, depth).toarray()
    # Values that are never negative are scaled, and so stay that way. Those of log(1 + x) are, where most x are 0.
    additive = scale == "logfc" or (scale == "log" and bool(np.nanmin(means) < 0))

    def effects(by_sample: np.ndarray, by_lane: np.ndarray) -> np.ndarray:
        level = np.nansum(by_lane, axis=0) / (~np.isnan(by_lane)).sum(0).clip(min=1)
        by_sample, by_lane = (np.where(np.isnan(values), level, values) for values in (by_sample, by_lane))
        if additive:
            return _shifts(table, by_sample, by_lane)
        prior = _PRIOR_CELLS * level + (_PRIOR_COUNTS if scale == "counts" else np.finfo(float).tiny)
        return _factors(table, by_sample, by_lane, prior)

    return LaneEffects(by_columns(effects, means, lane_means), additive, lanes, depth)


def _factors(table: np.ndarray, by_sample: np.ndarray, by_lane: np.ndarray, prior: np.ndarray) -> np.ndarray:
    sample_totals, lane_totals = by_sample * table.sum(1)[:, None], by_lane * table.sum(0)[:, None]
    factors = np.ones_like(by_lane)
    for _ in range(_SWEEPS):
        levels = sample_totals / (table @ factors)
        factors = (lane_totals + prior) / (table.T @ levels + prior)
    return factors


def _shifts(table: np.ndarray, by_sample: np.ndarray, by_lane: np.ndarray) -> np.ndarray:
    sample_depth, lane_depth = table.sum(1)[:, None], table.sum(0)[:, None]
    shifts = np.zeros_like(by_lane)
    for _ in range(_SWEEPS):
        levels = by_sample - table @ shifts / sample_depth
        shifts = (by_lane * lane_depth - table.T @ levels) / (lane_depth + _PRIOR_CELLS)
    return shifts

"""Sum the cells by pseudobulk sample, pseudo-replicate and guide, corrected for their lanes and depths."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rids_torch.data.cells.escapes import escaped_shares
from rids_torch.data.cells.guides import check_guides
from rids_torch.data.cells.lanes import fit_lanes
from rids_torch.data.cells.matrix import CellMatrix
from rids_torch.data.cells.pseudobulk import GroupMoments, GroupSums, accumulate
from rids_torch.data.cells.reference import reference_of
from rids_torch.data.dataset import Dataset, Scale
from rids_torch.data.size_factors import size_factors
from rids_torch.errors import InputError

_MAX_FLOAT64 = 10_000_000  # sums by guide and gene; more are kept in float32, since there may be 100,000 guides


@dataclass(frozen=True, eq=False)
class Pools:
    """The result of ``pool_cells``, with the arguments that the check of the guides needs too.

    Attributes:
        values, variance, depth: of the pseudobulk samples, as a ``Dataset`` has them.
        replicate_means, guide_means: [pseudo-replicates or guides, genes], per unit of ``cell_depth``.
    """

    values: np.ndarray
    variance: np.ndarray
    depth: np.ndarray | None
    replicate_means: np.ndarray | None
    guide_means: np.ndarray
    matrix: CellMatrix
    cells: pd.DataFrame
    cell_depth: np.ndarray

    def guide_table(self, data: Dataset) -> pd.DataFrame:
        """Return ``Dataset.guide_table`` for these pseudobulk samples, once their modes are known."""
        reference = reference_of(data)
        guides = check_guides(data, reference, self.cells, self.guide_means, self.cell_depth)
        escaped = escaped_shares(self.matrix, reference, guides, self.cells, self.cell_depth)
        return guides.table.drop(columns="flag").assign(escaped=escaped, flag=guides.table["flag"])


def pool_cells(
    matrix: CellMatrix,
    cells: pd.DataFrame,
    depth: np.ndarray,
    assignment: pd.DataFrame | None,
    lanes: np.ndarray | None,
    scale: Scale,
) -> Pools:
    """Stream the cells once, and return the means of all their groups.

    Args:
        cells: for each cell, the numbers of its pseudobulk ``sample``, its perturbation (``code``) and its ``guide``,
            −1 if it is unused; that guide's ``name``; a ``hash``; and whether it is a ``control``.
        assignment: the cells' pseudo-replicates, if there are any.
        lanes: [cells] if there are any.
    """
    groups, n_genes = cells["sample"].to_numpy(), matrix.n_genes
    samples = GroupMoments(groups, depth, n_genes)
    guide_type = np.float32 if cells["guide"].max() * n_genes > _MAX_FLOAT64 else np.float64
    sums = {"guides": GroupSums(cells["guide"].to_numpy(), depth, n_genes, guide_type)}
    if assignment is not None:
        replicates = assignment["replicate"].reindex(cells.index, fill_value=-1).to_numpy()
        sums["replicates"] = GroupSums(replicates, depth, n_genes)
    if lanes is not None:
        sums["lanes"] = GroupSums(lanes, depth, n_genes)
    accumulate(matrix, [samples, *sums.values()])

    values, variance = samples.means_and_variances(counts=scale == "counts")
    if np.isnan(values).all():
        raise InputError("no labelled cell has any value; check --layer")
    means = {name: own.means() for name, own in sums.items()}
    if lanes is not None:
        effects = fit_lanes(groups, values, lanes, means.pop("lanes"), depth, scale)
        effects.remove(groups, values, variance)
        for name, own in means.items():
            effects.remove(sums[name].groups, own)
    sample_depth = _normalise(values, variance, np.bincount(groups + 1, depth)[1:]) if scale == "counts" else None
    return Pools(values, variance, sample_depth, means.get("replicates"), means["guides"], matrix, cells, depth)


def _normalise(values: np.ndarray, variance: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Normalise pseudobulk counts in place, and return their depths.

    A cell's total stood in for its depth. The size factors take out what responding genes add to it.
    """
    factors = size_factors(values * exposure[:, None]) / exposure
    factors /= np.median(factors)
    values /= factors[:, None]
    variance /= factors[:, None] ** 2
    return exposure * factors

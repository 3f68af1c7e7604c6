"""Sum the cells by pseudobulk sample, pseudo-replicate and guide, corrected for their lanes and depths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rids_torch.data.cells.escapes import escaped_shares
from rids_torch.data.cells.guides import check_guides
from rids_torch.data.cells.lanes import fit_lanes
from rids_torch.data.cells.layout import CellLayout
from rids_torch.data.cells.matrix import CellMatrix
from rids_torch.data.cells.pseudo_replicates import assign_pseudo_replicates, pseudo_replicate_dataset
from rids_torch.data.cells.pseudobulk import GroupMoments, GroupSums, accumulate
from rids_torch.data.cells.reference import reference_of
from rids_torch.data.dataset import Dataset, Scale
from rids_torch.data.size_factors import size_factors
from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.sheet.schema import SampleSheet
from rids_torch.stats import float_type
from rids_torch.wording import count, examples


@dataclass(frozen=True, eq=False)
class Pools:
    """The result of ``pool_cells``, with the arguments that the check of the guides needs too.

    Attributes:
        values, variance, depth: of the pseudobulk samples, as a ``Dataset`` has them.
        replicate_means, guide_means: [pseudo-replicates or guides, genes], per unit of ``cell_depth``.
        assignment: the cells' pseudo-replicates, if there are any.
    """

    values: np.ndarray
    variance: np.ndarray
    depth: np.ndarray | None
    replicate_means: np.ndarray | None
    guide_means: np.ndarray
    matrix: CellMatrix
    cells: pd.DataFrame
    cell_depth: np.ndarray
    assignment: pd.DataFrame | None
    scale: Scale

    @property
    def sizes(self) -> np.ndarray:
        """[samples] the number of cells in each pool."""
        return np.bincount(self.cells["sample"] + 1)[1:]

    def note(self, n_cells: int, *, timed: bool) -> str:
        """Say how the cells were pooled."""
        grouped_by, sizes = "perturbation, batch and time" if timed else "perturbation and batch", self.sizes
        return (
            f"Pooled {count(n_cells, 'cell')} by {grouped_by}, {sizes.min():,} to {sizes.max():,} in a "
            f"pool (median {np.median(sizes):,.0f})."
        )

    def dataset(self, genes: list[str], sheet: SampleSheet, log1p_base: float | None) -> Dataset:
        """Return the pseudobulk samples under their sheet, with the check of the guides and the pseudo-replicates."""
        data = Dataset(tuple(genes), self.values, sheet, self.scale, self.variance)
        data = replace(data, log1p_base=log1p_base, depth=self.depth, cells=self.sizes)
        data = replace(data, guide_table=self._guide_table(data))
        if self.assignment is None or self.replicate_means is None:
            return data
        parts = pseudo_replicate_dataset(data, self.assignment, self.replicate_means, self.cell_depth)
        return replace(data, parts=parts)

    def _guide_table(self, data: Dataset) -> pd.DataFrame:
        reference = reference_of(data)
        guides = check_guides(data, reference, self.cells, self.guide_means, self.cell_depth)
        escaped = escaped_shares(self.matrix, reference, guides, self.cells, self.cell_depth)
        return guides.table.drop(columns="flag").assign(escaped=escaped, flag=guides.table["flag"])


def cell_depths(
    totals: np.ndarray, labelled: np.ndarray, scale: Scale, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's depth, which is 1 on average, and a mask of the cells that can be used."""
    if scale != "counts":
        return np.ones(len(totals)), labelled
    usable = labelled & (totals > 0)
    if not usable.any():
        raise InputError("no labelled cell has any counts; check --layer")
    if empty := int((labelled & ~usable).sum()):
        notes.append(f"Left out {count(empty, 'cell')} without any counts.")
    return totals / totals[usable].mean(), usable


def pool_cells(matrix: CellMatrix, layout: CellLayout, depth: np.ndarray, scale: Scale) -> Pools:
    """Stream the cells once, and return the means of all their groups.

    Args:
        layout: its ``cells`` have the numbers of their pseudobulk ``sample``, their perturbation (``code``) and their
            ``guide``, −1 if they are unused; that guide's ``name``; a ``hash``; and whether they are a ``control``.
    """
    cells, lanes, n_pools = layout.cells, layout.lanes, len(layout.first_cells)
    groups, n_genes = cells["sample"].to_numpy(), matrix.n_genes
    remedy = "pool across batches with --batch none, or keep fewer genes"
    check_size(f"the table of {n_pools:,} pools and {n_genes:,} genes", n_pools * n_genes, "values", remedy)
    assignment = assign_pseudo_replicates(cells, n_genes)
    samples = GroupMoments(groups, depth, n_genes)
    guides, sums = cells["guide"].to_numpy(), {}
    guide_type = float_type(guides.max() * n_genes)  # there may be 100,000 guides
    if not np.array_equal(guides, groups):  # otherwise the samples' sums serve
        sums["guides"] = GroupSums(guides, depth, n_genes, guide_type)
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
    guide_means = means["guides"] if "guides" in means else values.astype(guide_type)
    sample_depth = _normalise(values, variance, np.bincount(groups + 1, depth)[1:]) if scale == "counts" else None
    replicate_means = means.get("replicates")
    return Pools(values, variance, sample_depth, replicate_means, guide_means, matrix, cells, depth, assignment, scale)


def without_empty_genes(data: Dataset, notes: list[str]) -> Dataset:
    """Leave out the genes that no used cell has a value for."""
    if (present := ~np.isnan(data.values).all(axis=0)).all():
        return data
    notes.append(f"Left out genes without any value: {examples(np.array(data.genes)[~present])}.")
    return data.select_genes(np.flatnonzero(present))


def _normalise(values: np.ndarray, variance: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Normalise pseudobulk counts in place, and return their depths.

    A cell's total stood in for its depth. The size factors take out what responding genes add to it.
    """
    factors = size_factors(values * exposure[:, None]) / exposure
    factors /= np.median(factors)
    values /= factors[:, None]
    variance /= factors[:, None] ** 2
    return exposure * factors

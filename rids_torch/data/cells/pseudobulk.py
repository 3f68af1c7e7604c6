"""Pseudobulk: means and variances over groups of cells, for several groupings in one pass."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from rids_torch.data.cells.matrix import CellMatrix
from rids_torch.io.formats.matrix import zero_filled
from rids_torch.runtime.parallel import one_ahead

_DENSE_FROM = 0.35  # the share of values that are not zero, from which whole rows add up faster; measured


class GroupSums:
    """The sums over groups of cells that give the ratio estimator m = Σx / Σd, for values x and depths d.

    Args:
        groups: [cells] each cell's group, −1 if it is in none.
        depth: [cells].
    """

    _POWERS: tuple[int, ...] = (1,)

    def __init__(self, groups: np.ndarray, depth: np.ndarray, n_genes: int, dtype: type = np.float64) -> None:
        self.groups, self.depth = groups, depth
        self.shape = (groups.max() + 2, n_genes)  # the last row, which −1 indexes, takes the cells without a group
        self._sum_x: np.ndarray = np.zeros(self.shape, dtype)
        # Σd to each power is alike for all genes, until a value is missing.
        self._totals = [self._by_group(np.arange(len(groups)), power) for power in self._POWERS]

    def add(self, cell: int, genes: np.ndarray | slice, values: np.ndarray) -> None:
        """Add a cell's finite values of some genes."""
        _add_to(self._sum_x[self.groups[cell]], genes, values)

    def discount(self, cells: np.ndarray, genes: np.ndarray, *, every_pair: bool) -> None:
        """Take out of Σd the cells that lack a value: of the gene at the same index, or with ``every_pair`` of all."""
        self._totals = [t if t.shape == self.shape else np.broadcast_to(t, self.shape).copy() for t in self._totals]
        for power, total in zip(self._POWERS, self._totals, strict=True):
            if every_pair:
                total[:, genes] -= self._by_group(cells, power)
            else:
                np.subtract.at(total, (self.groups[cells], genes), self.depth[cells] ** power)

    def means(self) -> np.ndarray:
        """Return each group's mean, [groups, genes], NaN where it has no value. This uses up the sums."""
        return np.divide(self._sum_x[:-1], self._exposure(), out=self._sum_x[:-1], casting="same_kind")

    def _exposure(self) -> np.ndarray:
        total = self._totals[0][:-1]
        return np.where(total > 1e-9, total, np.nan)  # what rounding leaves when every value is missing

    def _by_group(self, cells: np.ndarray, power: int) -> np.ndarray:
        return np.bincount(self.groups[cells] % self.shape[0], self.depth[cells] ** power, self.shape[0])[:, None]


class GroupMoments(GroupSums):
    """Sums that also give the ratio estimator's variance.

    For n cells that is Σ(x − m d)² / (Σd)² · n / (n − 1) (Cochran 1977, Sampling Techniques).
    """

    _POWERS = (1, 0, 2)

    def __init__(self, groups: np.ndarray, depth: np.ndarray, n_genes: int) -> None:
        super().__init__(groups, depth, n_genes)
        self._sum_xx, self._sum_xd = np.zeros(self.shape), np.zeros(self.shape)

    def add(self, cell: int, genes: np.ndarray | slice, values: np.ndarray) -> None:
        super().add(cell, genes, values)
        _add_to(self._sum_xd[self.groups[cell]], genes, values * self.depth[cell])
        _add_to(self._sum_xx[self.groups[cell]], genes, values * values)

    def means_and_variances(self, *, counts: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's mean and the variance of that mean. That of ``counts`` is at least Poisson."""
        mean, sum_d, n, sum_dd = self.means(), self._exposure(), self._totals[1][:-1], self._totals[2][:-1]
        sum_xx, sum_xd = self._sum_xx[:-1], self._sum_xd[:-1]
        del self._sum_xd
        # Σ(x − m d)² = Σx² + m (m Σd² − 2 Σxd), worked out in place, since each array may take gigabytes.
        sum_xd *= -2
        sum_xd += mean * sum_dd
        sum_xd *= mean
        squares = np.add(sum_xx, sum_xd, out=sum_xx)
        np.maximum(squares, 0, out=squares)  # rounding may take it below zero
        # A single cell has no variance, so it takes the gene's, pooled over all groups.
        degrees_of_freedom = np.maximum(n - 1, 0).sum(axis=0)
        pooled_variance = np.nansum(squares, axis=0) / np.maximum(degrees_of_freedom, 1)
        squares *= n / np.maximum(n - 1, 1)
        np.copyto(squares, pooled_variance, where=n == 1)
        if counts:  # with at least one count: a group of zeros is not known exactly
            counted = np.multiply(mean, sum_d, out=sum_xd)
            np.maximum(counted, 1, out=counted)
            np.maximum(squares, counted, out=squares)
        return mean, np.divide(squares, sum_d**2, out=squares)


def accumulate(matrix: CellMatrix, groupings: Sequence[GroupSums]) -> None:
    """Add all cells to each of the sums, in one pass over the files."""
    for cells, genes in matrix.gaps():
        for sums in groupings:
            sums.discount(cells, genes, every_pair=True)
    for block, by_cell in matrix.map_blocks(lambda block: (block, _by_cell(zero_filled(block.values))), one_ahead):
        if not np.isfinite(block.values.data).all():
            missing = block.values.copy()
            missing.data = ~np.isfinite(missing.data)
            missing.eliminate_zeros()
            rows, genes = missing[block.cells].nonzero()
            for sums in groupings:
                sums.discount(block.rows[rows], genes, every_pair=False)
        for row, cell in zip(block.rows.tolist(), block.cells.tolist(), strict=True):
            for sums in groupings:
                sums.add(row, *by_cell[cell])


def _by_cell(block: sparse.csr_array) -> list[tuple[np.ndarray | slice, np.ndarray]]:
    """List each cell's genes and values. One cell at a time stays in the processor's cache for all the sums."""
    if block.nnz > _DENSE_FROM * block.shape[0] * block.shape[1]:
        return [(slice(None), row) for row in block.toarray()]
    genes = block.indices.astype(np.intp)
    return [(genes[low:high], block.data[low:high]) for low, high in pairwise(block.indptr.tolist())]


def _add_to(total: np.ndarray, genes: np.ndarray | slice, values: np.ndarray) -> None:
    if isinstance(genes, slice):
        total += values
    else:
        np.add.at(total, genes, values.astype(total.dtype, copy=False))


def depth_table(rows: np.ndarray, columns: np.ndarray, depth: np.ndarray) -> sparse.csr_array:
    """Cross-tabulate two groupings of the cells, summing their ``depth``. Cells without a row are left out."""
    used = rows >= 0
    return sparse.csr_array((depth[used], (rows[used], columns[used])), shape=(rows.max() + 1, columns.max() + 1))

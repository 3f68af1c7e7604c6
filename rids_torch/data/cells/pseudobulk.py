"""Pseudobulk: means and variances over groups of cells, for several groupings in one pass."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import partial
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rids_torch.data.cells.matrix import CellBlock, CellMatrix
from rids_torch.io.formats.matrix import zero_filled
from rids_torch.runtime.parallel import current_workers, one_ahead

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
        self.shape = (groups.max() + 2, n_genes)  # with a spare last row, which the group −1 indexes
        self._sum_x: np.ndarray = np.zeros(self.shape, dtype)
        # Σd to each power is alike for all genes, until a value is missing.
        self._totals = [self._by_group(np.arange(len(groups)), power) for power in self._POWERS]

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The sums that ``add`` fills, each [groups + 1, genes]."""
        return (self._sum_x,)

    def add(self, cell: int, genes: np.ndarray | None, values: np.ndarray) -> None:
        """Add a cell's finite values of some genes, or with None of all."""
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

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self._sum_x, self._sum_xd, self._sum_xx

    def add(self, cell: int, genes: np.ndarray | None, values: np.ndarray) -> None:
        group = self.groups[cell]
        _add_to(self._sum_x[group], genes, values)
        _add_to(self._sum_xd[group], genes, values * self.depth[cell])
        _add_to(self._sum_xx[group], genes, values * values)

    def means_and_variances(self, *, counts: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's mean and the variance of that mean. That of ``counts`` is at least Poisson."""
        mean, sum_d, n, sum_dd = self.means(), self._exposure(), self._totals[1][:-1], self._totals[2][:-1]
        sum_xx, sum_xd = self._sum_xx[:-1], self._sum_xd[:-1]
        del self._sum_xd
        # Σ(x − m d)² = Σx² + m (m Σd² − 2 Σxd), worked out in place, since each array may take gigabytes.
        sum_xd *= -2
        for of_group, its_mean, its_dd in zip(sum_xd, mean, sum_dd, strict=True):
            of_group += its_mean * its_dd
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


class _Unpacked(NamedTuple):
    """A block, ready to be added.

    Attributes:
        by_row: each row that is wanted, with its genes and its values of them.
        missing: the rows and the genes of the values that are not finite.
        total: the sum of the others.
    """

    by_row: list[tuple[int, np.ndarray | None, np.ndarray]]
    missing: tuple[np.ndarray, np.ndarray] | None
    total: float


def accumulate(matrix: CellMatrix, groupings: Sequence[GroupSums]) -> None:
    """Add all cells to each of the sums, in one pass over the files.

    Each rank adds the cells of its own groups. So no sum is split, and none is rounded differently for more ranks.
    """
    workers, totals = current_workers(), []
    for cells, genes in matrix.gaps():
        for sums in groupings:
            sums.discount(cells, genes, every_pair=True)
    groups = np.array([sums.groups for sums in groupings])  # [groupings, rows]
    added_here = (groups >= 0) & (groups % workers.ranks == workers.rank)
    wanted = added_here.sum(0) > 0
    for block in matrix.map_blocks(partial(_unpack, wanted), one_ahead):
        totals.append(block.total)
        if block.missing:
            for sums in groupings:
                sums.discount(*block.missing, every_pair=False)
        for row, genes_of_row, values in block.by_row:
            for sums in compress(groupings, added_here[:, row].tolist()):
                sums.add(row, genes_of_row, values)
    # Once the sums are shared, nothing would show that the ranks had read different files.
    workers.gather(None, (totals, zlib.crc32(groups.tobytes())))
    for sums in groupings:
        for array in sums.arrays:
            workers.share_rows(array)


def _unpack(wanted: np.ndarray, block: CellBlock) -> _Unpacked:
    """Prepare a block for the sums of the rows that are ``wanted``, a mask of all."""
    values, total, missing = block.values, block.values.data.sum(), None
    if not np.isfinite(total):
        marks = values.copy()
        marks.data = ~np.isfinite(marks.data)
        rows, columns = marks[block.cells].nonzero()
        values, missing = zero_filled(values), (block.rows[rows], columns)
        total = values.data.sum()
    by_cell, kept = _by_cell(values), wanted[block.rows]
    rows_and_cells = zip(block.rows[kept].tolist(), block.cells[kept].tolist(), strict=True)
    by_row = [(row, *by_cell[cell]) for row, cell in rows_and_cells]
    return _Unpacked(by_row, missing, float(total))


def _by_cell(block: sparse.csr_array) -> list[tuple[np.ndarray | None, np.ndarray]]:
    """List each cell's genes, or None for all, and its values. One cell stays in the cache for all the sums."""
    if block.nnz > _DENSE_FROM * block.shape[0] * block.shape[1]:
        return [(None, row) for row in block.toarray()]
    genes = block.indices.astype(np.intp)
    return [(genes[low:high], block.data[low:high]) for low, high in pairwise(block.indptr.tolist())]


def _add_to(total: np.ndarray, genes: np.ndarray | None, values: np.ndarray) -> None:
    values = values.astype(total.dtype, copy=False)
    if genes is None:
        total += values
    else:
        np.add.at(total, genes, values)


def depth_table(rows: np.ndarray, columns: np.ndarray, depth: np.ndarray) -> sparse.csr_array:
    """Cross-tabulate two groupings of the cells, summing their ``depth``. Cells without a row are left out."""
    used = rows >= 0
    return sparse.csr_array((depth[used], (rows[used], columns[used])), shape=(rows.max() + 1, columns.max() + 1))

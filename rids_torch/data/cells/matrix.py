"""The cells of all files as one matrix over the study's genes, which is streamed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rids_torch.io.formats.matrix import Matrix
from rids_torch.runtime.parallel import prefetched


@dataclass(frozen=True)
class CellMatrix:
    """A matrix [rows, genes] whose rows are cells.

    Attributes:
        gene_indices: for each of the ``matrices``, its columns' indices among the study's genes, −1 to drop one.
        cells: [rows] each row's index among the cells of all files, rising. A cell has a row for each target that it
            counts for.
    """

    matrices: list[Matrix]
    gene_indices: list[np.ndarray]
    n_genes: int
    cells: np.ndarray

    def blocks(self) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
        """Yield the indices of some rows, with some of their values as [those rows, genes]. Each value comes once."""
        copy = np.arange(len(self.cells)) - np.searchsorted(self.cells, self.cells)
        for matrix, gene_index, first in zip(self.matrices, self.gene_indices, self._starts(), strict=False):
            alignment = _alignment(gene_index, self.n_genes)
            in_order = np.array_equal(gene_index, np.arange(self.n_genes))
            for cells, columns, values in prefetched(matrix.counted_blocks()):
                block, start = sparse.csr_array(values), first + (cells.start or 0)
                if not in_order or block.shape[1] < self.n_genes:
                    block = block @ alignment[columns]
                rows = np.arange(*np.searchsorted(self.cells, [start, start + block.shape[0]]))
                for number in np.unique(copy[rows]):  # one copy of each cell at a time, which bounds the memory
                    chosen = rows[copy[rows] == number]
                    yield chosen, block if len(chosen) == block.shape[0] else block[self.cells[chosen] - start]

    def gaps(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows of each file that lacks some of the study's genes, with those genes."""
        bounds = np.searchsorted(self.cells, self._starts())
        for gene_index, start, stop in zip(self.gene_indices, bounds[:-1], bounds[1:], strict=True):
            if len(absent := np.setdiff1d(np.arange(self.n_genes), gene_index)):
                yield np.arange(start, stop), absent

    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(len(matrix.samples) for matrix in self.matrices)])


def _alignment(gene_index: np.ndarray, n_genes: int) -> sparse.csr_array:
    """Return the [columns, genes] matrix that puts a file's columns in order, and averages the copies of a gene."""
    columns = np.flatnonzero(gene_index >= 0)
    genes = gene_index[columns]
    return sparse.csr_array((1 / np.bincount(genes)[genes], (columns, genes)), shape=(len(gene_index), n_genes))

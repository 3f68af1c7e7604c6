"""The cells of all files as one matrix over the study's genes, which is streamed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from rids_torch.io.formats.matrix import Block, Matrix
from rids_torch.runtime.parallel import Runner, parallel_results

T = TypeVar("T")


class CellBlock(NamedTuple):
    """Some values of a ``CellMatrix``.

    Attributes:
        values: [some cells, genes].
        rows, cells: the matrix's rows that these cells make, and each one's index in ``values``.
    """

    values: sparse.csr_array
    rows: np.ndarray
    cells: np.ndarray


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

    def map_blocks(self, task: Callable[[CellBlock], T], runner: Runner = parallel_results) -> Iterator[T]:
        """Read the blocks of all files, and yield ``task`` of each, in order. Each value comes once."""

        def of_block(first: int, alignment: sparse.csr_array | None, block: Block) -> T:
            cells, columns, stored = block
            values, start = sparse.csr_array(stored), first + (cells.start or 0)
            if alignment is not None:
                values = values @ alignment[columns]
            elif values.shape[1] < self.n_genes:
                parts = values.data, values.indices + columns.start, values.indptr
                values = sparse.csr_array(parts, shape=(values.shape[0], self.n_genes))
            rows = np.arange(*np.searchsorted(self.cells, [start, start + values.shape[0]]))
            return task(CellBlock(values, rows, self.cells[rows] - start))

        for matrix, gene_index, first in zip(self.matrices, self.gene_indices, self._starts(), strict=False):
            in_order = np.array_equal(gene_index, np.arange(self.n_genes))
            alignment = None if in_order else _alignment(gene_index, self.n_genes)
            yield from matrix.map_blocks(partial(of_block, first, alignment), runner)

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

"""The expression matrix of one source, before its labels and scale are interpreted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.table import Table
from rids_torch.runtime.parallel import Runner, parallel_results
from rids_torch.runtime.progress import shown_progress
from rids_torch.wording import count, examples

T = TypeVar("T")
Block = tuple[slice, slice, Any]
"""Samples, genes, and their values as a dense or sparse array."""

BLOCK_VALUES = 4_000_000  # 32 MB of float64: small beside memory, and large beside the cost of a call


class StoredBlock(NamedTuple):
    """Some samples and genes, whose values ``read`` fetches. Threads and ranks can so share out a file's blocks."""

    rows: slice
    columns: slice
    read: Callable[[], Any]


@dataclass(frozen=True)
class Matrix:
    """An expression matrix [samples, genes], read a block at a time so that it need not fit in memory.

    Attributes:
        name: what messages call the source.
        genes: a name for each gene.
        samples: a name for each sample, empty where there is none.
        sample_metadata: a row for each sample, like AnnData's ``obs``.
        stored_blocks: returns a new iterator over the blocks, which between them hold each value once.
        gene_metadata: other names and annotations of the genes by column name, like AnnData's ``var``.
        from_container: whether the source is one such as AnnData, whose metadata cannot be mistaken for genes.
        log1p_base: the base, where the source records that log(1 + x) was taken.
        scale: 'logfc' where the source says that its values are log fold changes.
        other_layers: what else --layer can choose in the source.
        modality: the modality that was read, if the source has several.
        spike_ins: [samples] the sum of the spike-ins that were taken out of a table, if it had any.
        guide_targets: the gene that each guide targets, if the source has a feature reference.
        tests: for finished tables of differential expression, their ``pvalue``, ``se`` and ``mean``, [samples, genes].
    """

    name: str
    genes: list[str]
    samples: np.ndarray
    sample_metadata: Table
    stored_blocks: Callable[[], Iterator[StoredBlock]]
    gene_metadata: dict[str, np.ndarray] = field(default_factory=dict)
    from_container: bool = False
    log1p_base: float | None = None
    scale: Literal["logfc"] | None = None
    other_layers: tuple[str, ...] = ()
    modality: str | None = None
    spike_ins: np.ndarray | None = None
    guide_targets: dict[str, str] = field(default_factory=dict)
    tests: dict[str, np.ndarray] = field(default_factory=dict)

    def blocks(self) -> Iterator[Block]:
        """Read the blocks of values, one by one."""
        return ((rows, columns, read()) for rows, columns, read in self.stored_blocks())

    def map_blocks(self, task: Callable[[Block], T], runner: Runner = parallel_results) -> Iterator[T]:
        """Read the blocks and yield ``task`` of each, in order, with a bar that shows how many have been read."""
        stored = list(self.stored_blocks())
        results = runner(lambda block: task((block.rows, block.columns, block.read())), stored)
        return shown_progress(results, f"reading {self.name}", len(stored))

    def dense(self) -> np.ndarray:
        """Load all values [samples, genes], with NaN for what is not finite."""
        shape = len(self.samples), len(self.genes)
        check_size(self.name, shape[0] * shape[1], "values", "if these are cells, give --assay single-cell")
        values = np.empty(shape)
        for rows, columns, block in self.blocks():
            values[rows, columns] = block.toarray() if sparse.issparse(block) else block
        values[np.isinf(values)] = np.nan
        return values

    def with_genes(self, keep: np.ndarray) -> Matrix:
        """Select genes by a boolean mask. The values are still streamed."""
        if keep.all():
            return self
        kept_before = np.concatenate([[0], np.cumsum(keep)])

        def read_kept(block: StoredBlock) -> Any:
            return block.read()[:, np.flatnonzero(keep[block.columns])]

        def blocks() -> Iterator[StoredBlock]:
            for block in self.stored_blocks():
                start, stop, _ = block.columns.indices(len(keep))
                if keep[block.columns].any():
                    kept_columns = slice(int(kept_before[start]), int(kept_before[stop]))
                    yield StoredBlock(block.rows, kept_columns, partial(read_kept, block))

        genes = [gene for gene, kept in zip(self.genes, keep, strict=True) if kept]
        gene_metadata = {column_name: cells[keep] for column_name, cells in self.gene_metadata.items()}
        tests = {name: values[:, keep] for name, values in self.tests.items()}
        return replace(self, genes=genes, stored_blocks=blocks, gene_metadata=gene_metadata, tests=tests)


def dense_blocks(values: Any, *, transposed: bool = False) -> Iterator[StoredBlock]:
    """Yield blocks of whole samples from a dense array in memory or on disk. A ``transposed`` one has genes in rows."""
    samples, genes = values.shape[::-1] if transposed else values.shape

    def read(rows: slice) -> np.ndarray:
        return np.asarray(values[:, rows].T if transposed else values[rows], dtype=float)

    step = max(1, BLOCK_VALUES // max(1, genes))
    for start in range(0, samples, step):
        rows = slice(start, min(start + step, samples))
        yield StoredBlock(rows, slice(None), partial(read, rows))


def matrix_from_gene_rows(table: Table, columns: list[int], sample_metadata: Table) -> Matrix:
    """Build a matrix from a table with a row for each gene, named in column 0, and a sample in each of ``columns``."""
    require_values(table, columns)
    samples = np.array([table.header[index] for index in columns], dtype=object)
    others = sorted(set(range(len(table.header))) - set(columns))
    gene_metadata = {table.header[index]: table.text(index) for index in others}
    blocks = partial(dense_blocks, parse_complete_rows(table, columns).T)
    return Matrix(table.name, list(table.text(0)), samples, sample_metadata, blocks, gene_metadata)


def require_values(table: Table, columns: list[int]) -> None:
    """Raise an error unless the table has rows, and ``columns`` lists a column of values."""
    if not columns or not len(table):
        raise InputError(f"{table.name} has no column of numbers; its columns are {examples(table.header)}")


def parse_complete_rows(table: Table, columns: list[int]) -> np.ndarray:
    """Parse columns as numbers [rows, columns], and refuse a line that ends before the last of them.

    In such a line, a lost cell would have shifted all that follow.
    """
    values = table.numbers(columns)
    if table.line_lengths is not None:
        lengths = table.line_lengths[table.body.index]
        short = (lengths <= columns[-1]) & np.isnan(values[:, -1]) & ~np.isnan(values).all(axis=1)
        if short.any():
            row = int(short.argmax())
            raise InputError(
                f"{table.location(row)} has {count(int(lengths[row]), 'cell')} under a header of {len(table.header)}; "
                "write NA for each missing value, or fetch the file again if it was cut short"
            )
    return values


def stored_values(block: Any) -> np.ndarray:
    """Return the values that a block stores: all of a dense one, and the explicit entries of a sparse one."""
    return block.data if sparse.issparse(block) else block


def zero_filled(block: Any) -> Any:
    """Return the block with zeros in place of what is not finite."""
    if not (finite := np.isfinite(stored_values(block))).all():
        block = block.copy()
        stored_values(block)[~finite] = 0
    return block

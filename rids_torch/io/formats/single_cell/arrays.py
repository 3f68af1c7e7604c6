"""Stream the dense and sparse arrays of single-cell containers, in memory or on disk, as a ``Matrix``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import BLOCK_VALUES, Matrix, StoredBlock, dense_blocks
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.table import Table, frame_table

_ROWS_SMALLER = 8  # times: a run of sparse rows then stays in the cache, and is summed a third faster


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn whatever a library raises while it reads a container into an ``InputError`` that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # h5py, zarr and anndata have no common error for a damaged file
        raise InputError(f"{name} is damaged or of an unknown layout ({error}); save or copy it again") from error


def shape_of(values: Any) -> tuple[int, ...]:
    """Return an array's shape. A sparse matrix on disk is a group of three arrays, with its shape as an attribute."""
    if hasattr(values, "shape"):
        return tuple(values.shape or ())
    return tuple(map(int, values.attrs.get("shape", values.attrs.get("h5sparse_shape"))))


def check_shape(name: str, shape: tuple[int, ...]) -> None:
    """Raise an error if a shape [cells, genes] is empty or over the limits."""
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"{name} holds no values: its shape is {shape}")
    check_size(name, shape[0], "cells", "keep a sample of the cells")
    check_size(name, shape[1], "genes", "keep the expressed genes")


def container_matrix(name: str, shape: tuple[int, ...], blocks: Any, obs: pd.DataFrame, var: pd.DataFrame) -> Matrix:
    """Build the ``Matrix`` of a container.

    Args:
        blocks: returns an iterator over the blocks of values.
        obs: the cell metadata, indexed by name.
        var: the gene metadata, indexed by name.
    """
    check_shape(name, shape)
    if shape != (len(obs), len(var)):
        raise InputError(f"{name} is damaged: {shape} values for {len(obs)} cells and {len(var)} genes")
    genes = frame_table(var.reset_index(drop=True), name)
    return Matrix(
        name,
        [tidy(gene) for gene in var.index],
        np.array([tidy(cell) for cell in obs.index], dtype=object),
        frame_table(obs.reset_index(drop=True), f"obs of {name}"),
        partial(_blocks_reporting_damage, name, blocks),
        {column_name: genes.text(index) for index, column_name in enumerate(genes.header)},
        from_container=True,
        guide_targets=guide_targets(frame_table(var.rename_axis("id").reset_index(allow_duplicates=True), name)),
    )


def guide_targets(features: Table) -> dict[str, str]:
    """Return the target of each guide, under its id and its name, from Cell Ranger's column target_gene_name."""
    columns = headings.named(features.header, "target_gene_name")
    if not columns:
        return {}
    genes = features.text(columns[0])
    names = (features.text(index) for index in headings.find(features.header, ("id", *headings.GENE)))
    return {guide: gene for own in names for guide, gene in zip(own, genes, strict=True) if not is_missing(gene)}


def _blocks_reporting_damage(name: str, blocks: Any) -> Iterator[StoredBlock]:
    with reporting_damage(name):
        stored = list(blocks())
    return (block._replace(read=reporting_damage(name)(block.read)) for block in stored)


def array_blocks(values: Any) -> Iterator[StoredBlock]:
    """Yield the blocks of an array [cells, genes], as NumPy or SciPy holds it or as AnnData stores it."""
    if sparse.issparse(values):
        values = values if values.format in ("csr", "csc") else values.tocsr()
        return _sparse_blocks(values.data, values.indices, values.indptr, values.shape, values.format == "csr")
    if hasattr(values, "shape"):
        return dense_blocks(values)
    layout = tidy(values.attrs.get("encoding-type", values.attrs.get("h5sparse_format")))
    return stored_sparse_blocks(values, shape_of(values), layout.startswith("csr"))


def stored_sparse_blocks(group: Any, shape: tuple[int, ...], by_row: bool) -> Iterator[StoredBlock]:
    """Yield the blocks of a sparse matrix that HDF5 or Zarr holds as a group of three arrays."""
    return _sparse_blocks(_streamed(group, "data"), _streamed(group, "indices"), group["indptr"], shape, by_row)


def _streamed(group: Any, name: str) -> Any:
    """Open an array that is read from end to end.

    HDF5 would copy each chunk through its cache, which triples the time. Only a compressed chunk is worth keeping.
    """
    if not type(group).__module__.startswith("h5py") or group[name].compression:
        return group[name]
    import h5py  # which is optional

    uncached = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    uncached.set_chunk_cache(0, 0, 1.0)
    return h5py.Dataset(h5py.h5d.open(group.id, name.encode(), uncached), readonly=True)


def _sparse_blocks(data: Any, indices: Any, indptr: Any, shape: tuple[int, ...], by_row: bool) -> Iterator[StoredBlock]:
    """Yield runs of whole rows of a CSR matrix, or of whole columns of a CSC one, of a bounded number of entries."""
    length, breadth = shape if by_row else shape[::-1]
    entries = BLOCK_VALUES // _ROWS_SMALLER if by_row else BLOCK_VALUES
    starts = np.asarray(indptr[:], dtype=np.int64)

    def read(run: slice) -> Any:
        stored = slice(int(starts[run.start]), int(starts[run.stop]))
        offsets = (starts[run.start : run.stop + 1] - stored.start).astype(np.int32)  # or SciPy would widen the indices
        of_block = indices[stored]
        parts = np.array(data[stored], dtype=float), of_block if of_block.flags.owndata else of_block.copy(), offsets
        block = sparse.csr_array(parts, shape=(run.stop - run.start, breadth))
        block.check_format(full_check=True)
        block.sum_duplicates()  # as SciPy reads an entry that is stored twice
        return block if by_row else block.T

    first, whole = 0, slice(None)
    while first < length:
        fitting = int(np.searchsorted(starts, starts[first] + entries, side="right")) - 1
        run = slice(first, max(first + 1, fitting))  # a row that is over the bound on its own is still read
        rows, columns = (run, whole) if by_row else (whole, run)
        yield StoredBlock(rows, columns, partial(read, run))
        first = run.stop

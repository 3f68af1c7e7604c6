"""AnnData, in memory or streamed from an .h5ad file."""

from __future__ import annotations

import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.errors import InputError
from rids_torch.formats.files import HDF5
from rids_torch.formats.limits import check_size
from rids_torch.formats.matrix import BLOCK_VALUES, Block, Matrix, dense_blocks
from rids_torch.formats.names import tidy
from rids_torch.formats.options import ReadOptions
from rids_torch.formats.table import frame_table
from rids_torch.wording import examples


def is_anndata(source: object) -> bool:
    return "anndata" in sys.modules and isinstance(source, sys.modules["anndata"].AnnData)


def is_h5ad(source: str | os.PathLike[str]) -> bool:
    """By content. A pipe is not looked into, since that would use up its start."""
    path = Path(os.path.expanduser(source))
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(HDF5)) == HDF5
    except OSError:  # reported when the file is read as a table
        pass
    return False


def anndata_matrix(adata: Any, options: ReadOptions, notes: list[str]) -> Matrix:
    """The AnnData is neither copied nor changed."""
    name, layers = "the AnnData", {key: layer for key, layer in adata.layers.items() if key is not None}
    raw = None if adata.raw is None else (adata.raw.X, adata.raw.var)
    values, var = _layer(name, (adata.X, adata.var), layers, raw, options.layer, notes)
    values = getattr(values, "group", values)  # a backed sparse matrix is read from its HDF5 group
    return _matrix(name, values, adata.obs, var, _log1p_base(adata.uns), options)


def open_h5ad(source: str | os.PathLike[str], options: ReadOptions, notes: list[str], files: ExitStack) -> Matrix:
    """Only obs and var are loaded. The values stay in the file, which ``files`` keeps open."""
    path = Path(os.path.expanduser(source))
    try:
        import h5py
        from anndata.io import read_elem
    except ImportError:
        raise InputError(f"reading {path.name} needs anndata and h5py: pip install anndata h5py") from None
    with _blamed_on(path.name), warnings.catch_warnings(action="ignore"):  # about older layouts, which read well
        file = files.enter_context(h5py.File(path, "r"))
        if "obs" not in file or "var" not in file:
            raise InputError(f"{path.name} is HDF5 but not AnnData; load it with scanpy and save it as .h5ad")
        raw = (file["raw/X"], file["raw/var"]) if "raw/X" in file else None
        main = file.get("X"), file["var"]
        values, var = _layer(path.name, main, file.get("layers", {}), raw, options.layer, notes)
        _check_shape(path.name, _shape(values))
        obs, var = pd.DataFrame(read_elem(file["obs"])), pd.DataFrame(read_elem(var))
        return _matrix(path.name, values, obs, var, _log1p_base(file.get("uns")), options)


def _log1p_base(uns: Any) -> float | None:
    """The base that scanpy's log1p records in ``uns``, a dict or an HDF5 group. A record without a base means e."""
    record = uns.get("log1p") if isinstance(uns, Mapping) else None
    if not isinstance(record, Mapping):
        return None
    base = record.get("base")
    if base is None or getattr(base, "shape", ()) is None:  # on disk, None is absent or an array without a shape
        return math.e
    base = np.asarray(base)
    if base.size != 1 or base.dtype.kind not in "iuf":
        return None
    return float(base.item()) if 1 < base.item() < math.inf else None


@contextmanager
def _blamed_on(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # h5py and anndata have no common error for a damaged file
        raise InputError(f"{name} is damaged or not readable as AnnData ({error}); save or copy it again") from error


def _layer(
    name: str,
    main: tuple[Any, Any],
    layers: Mapping[str, Any],
    raw: tuple[Any, Any] | None,
    wanted: str | None,
    notes: list[str],
) -> tuple[Any, Any]:
    """The values and the gene table that goes with them."""
    choices = {"X": main, "raw": raw or (None, None), **{key: (layers[key], main[1]) for key in layers}}
    choices = {key: choice for key, choice in choices.items() if choice[0] is not None}
    if (wanted or "X") not in choices:
        raise InputError(f"{name} has no layer '{wanted or 'X'}'; --layer can be: {examples(choices, 12) or 'nothing'}")
    if wanted is None and len(choices) > 1:
        notes.append(f"Read X of {name}; --layer chooses {examples(list(choices)[1:])}. Raw counts are best.")
    return choices[wanted or "X"]


def _shape(values: Any) -> tuple[int, ...]:
    if hasattr(values, "shape"):
        return tuple(values.shape)
    return tuple(map(int, values.attrs.get("shape", values.attrs.get("h5sparse_shape"))))


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"{name} holds no values: its shape is {shape}")
    check_size(name, shape[0], "cells", "keep a sample of the cells")
    check_size(name, shape[1], "genes", "keep the expressed genes")


def _matrix(
    name: str, values: Any, obs: pd.DataFrame, var: pd.DataFrame, log1p_base: float | None, options: ReadOptions
) -> Matrix:
    if options.genes_in == "rows":
        raise InputError(f"--genes-in is for tables; {name} has its genes in var, so transpose it if they are not")
    _check_shape(name, _shape(values))
    if _shape(values) != (len(obs), len(var)):
        raise InputError(f"{name} is damaged: {_shape(values)} values for {len(obs)} cells and {len(var)} genes")
    genes = frame_table(var.reset_index(drop=True), name)
    return Matrix(
        name,
        [tidy(gene) for gene in var.index],
        np.array([tidy(cell) for cell in obs.index], dtype=object),
        frame_table(obs.reset_index(drop=True), f"obs of {name}"),
        partial(_blocks, name, values),
        {title: genes.text(place) for place, title in enumerate(genes.header)},
        annotated=True,
        log1p_base=log1p_base,
    )


def _blocks(name: str, values: Any) -> Iterator[Block]:
    with _blamed_on(name):
        if sparse.issparse(values):
            values = values if values.format in ("csr", "csc") else values.tocsr()
            yield from _sparse_blocks(values.data, values.indices, values.indptr, values.shape, values.format == "csr")
        elif not hasattr(values, "shape"):  # a sparse matrix on disk is a group of three arrays
            by_row = str(values.attrs.get("encoding-type", values.attrs.get("h5sparse_format"))).startswith("csr")
            yield from _sparse_blocks(values["data"], values["indices"], values["indptr"][:], _shape(values), by_row)
        else:
            yield from dense_blocks(values)


def _sparse_blocks(
    data: Any, indices: Any, starts: np.ndarray, shape: tuple[int, ...], by_row: bool
) -> Iterator[Block]:
    """Runs of whole rows, or of whole columns, with a bounded number of stored values."""
    length, breadth = shape if by_row else shape[::-1]
    first, starts = 0, starts.astype(np.int64)
    while first < length:
        fitting = int(np.searchsorted(starts, starts[first] + BLOCK_VALUES, side="right")) - 1
        last = max(first + 1, fitting)  # a row that is over the bound on its own is still read
        stored = slice(starts[first], starts[last])
        offsets = starts[first : last + 1] - starts[first]
        parts = np.array(data[stored], dtype=float), np.array(indices[stored]), offsets
        block = sparse.csr_array(parts, shape=(last - first, breadth))
        block.check_format(full_check=True)
        yield (slice(first, last), slice(None), block) if by_row else (slice(None), slice(first, last), block.T)
        first = last

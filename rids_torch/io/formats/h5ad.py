"""Read AnnData, in memory or streamed from an HDF5 or Zarr group."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.single_cell.arrays import array_blocks, check_shape, container_matrix, shape_of
from rids_torch.wording import examples

Layers = dict[str, tuple[Any, Any]]
"""For each layer's name, its values and the gene metadata that goes with them."""


def is_anndata(source: object) -> bool:
    """Return whether an object is an AnnData, without importing anndata."""
    return "anndata" in sys.modules and isinstance(source, sys.modules["anndata"].AnnData)


def anndata_matrix(source: Any, name: str, layer: str | None, obs: pd.DataFrame | None = None) -> Matrix:
    """Open a layer of an AnnData, which is neither copied nor changed. Of a group, only obs and var are loaded.

    Args:
        obs: cell metadata to use in place of the source's.
    """
    layers = _layers_in_memory(source) if is_anndata(source) else _layers_on_disk(source)
    layers = {key: pair for key, pair in layers.items() if pair[0] is not None and not _is_stored_none(pair[0])}
    layer = layer or "X"
    if layer not in layers:
        raise InputError(f"{name} has no layer '{layer}'; --layer can be: {examples(layers, 12) or 'nothing'}")
    values, var = layers[layer]
    check_shape(name, shape_of(values))
    uns = source.uns if is_anndata(source) else source.get("uns", {})
    obs = read_obs(source) if obs is None else obs
    matrix = container_matrix(name, shape_of(values), partial(array_blocks, values), obs, _read_frame(var, uns))
    others = tuple(key for key in layers if key != layer)
    return replace(matrix, log1p_base=_log1p_base(uns), other_layers=others)


def read_obs(source: Any) -> pd.DataFrame:
    """Return the obs of an AnnData or a MuData, in memory or on disk."""
    return source.obs if hasattr(source, "obs") else _read_frame(source["obs"], source.get("uns", {}))


def _layers_in_memory(adata: Any) -> Layers:
    layers = {"X": (adata.X, adata.var)}
    if adata.raw is not None:
        layers["raw"] = adata.raw.X, adata.raw.var
    layers |= {key: (values, adata.var) for key, values in adata.layers.items() if key is not None}
    # A backed sparse matrix is read from its HDF5 group.
    return {key: (getattr(values, "group", values), var) for key, (values, var) in layers.items()}


def _layers_on_disk(group: Any) -> Layers:
    layers = {"X": (group.get("X"), group["var"])}
    if "raw.X" in group:  # as anndata wrote it before 0.7
        layers["raw"] = group["raw.X"], group["raw.var"]
    elif "raw" in group and _is_group(group["raw"]) and "X" in group["raw"]:
        layers["raw"] = group["raw"]["X"], group["raw"]["var"]
    stored = group.get("layers", {})
    return layers | {key: (stored[key], group["var"]) for key in sorted(stored)}


def _is_group(element: Any) -> bool:
    return hasattr(element, "keys")


def _read_frame(element: Any, uns: Any) -> pd.DataFrame:
    if isinstance(element, pd.DataFrame):
        return element
    if not _is_group(element):
        return _frame_of_records(element[:], uns)
    from anndata.io import read_elem

    return pd.DataFrame(read_elem(element))


def _frame_of_records(records: np.ndarray, uns: Any) -> pd.DataFrame:
    """Read a table of anndata before 0.7: records that start with the name, with their categories in ``uns``."""
    index, *column_names = records.dtype.names or ()
    columns = {}
    for column_name in column_names:
        cells = records[column_name]
        if cells.dtype.kind in "iu" and f"{column_name}_categories" in uns:
            categories = np.atleast_1d(uns[f"{column_name}_categories"][...]).tolist()
            cells = np.array([*map(tidy, categories), ""], dtype=object)[cells]  # the code −1 marks a missing value
        if cells.ndim == 1:
            columns[column_name] = cells
    return pd.DataFrame(columns, index=records[index].tolist())


def _log1p_base(uns: Any) -> float | None:
    """Return the base that scanpy's log1p records in ``uns``, a dict or a group. A record without a base means e."""
    record = uns.get("log1p") if _is_group(uns) else None
    if record is None or not _is_group(record):
        return None
    base = record.get("base")
    if base is None or _is_stored_none(base):
        return math.e
    base = np.asarray(base)
    if base.size != 1 or base.dtype.kind not in "iuf":
        return None
    return float(base.item()) if 1 < base.item() < math.inf else None


def _is_stored_none(element: Any) -> bool:
    attributes: Mapping[str, Any] = getattr(element, "attrs", {})
    return getattr(element, "shape", ()) is None or attributes.get("encoding-type") == "null"

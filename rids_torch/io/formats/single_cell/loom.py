"""Read loom files: a dense matrix of genes by cells in HDF5, with attributes of its rows and columns."""

from __future__ import annotations

import html
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix, dense_blocks
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.single_cell.arrays import check_shape, container_matrix
from rids_torch.wording import examples


def is_loom(file: Any) -> bool:
    """Return whether an open HDF5 file is a loom file."""
    return all(key in file for key in ("matrix", "row_attrs", "col_attrs"))


def loom_matrix(file: Any, name: str, layer: str | None) -> Matrix:
    """Open a layer of a loom file. The values stay in the file."""
    layers = {"X": file["matrix"], **file.get("layers", {})}
    layer = layer or "X"
    if layer not in layers:
        raise InputError(f"{name} has no layer '{layer}'; --layer can be: {examples(layers, 12)}")
    values = layers[layer]
    check_shape(name, values.shape[::-1])
    obs = _attributes(file["col_attrs"], ("cellid", "obsnames", *headings.SAMPLE))
    var = _attributes(file["row_attrs"], ("varnames", *headings.GENE, "accession"))
    matrix = container_matrix(name, values.shape[::-1], partial(dense_blocks, values, transposed=True), obs, var)
    return replace(matrix, other_layers=tuple(key for key in layers if key != layer))


def _attributes(group: Any, names: tuple[str, ...]) -> pd.DataFrame:
    """Load a group of attributes as a DataFrame, indexed by the first of ``names`` that it has."""
    frame = pd.DataFrame({key: _unescaped(cells[:]) for key, cells in group.items() if cells.ndim == 1})
    found = headings.find(list(frame), names)
    return frame.set_index(frame.columns[found[0]]) if found else frame


def _unescaped(cells: np.ndarray) -> np.ndarray:
    """Decode text, in which loom writes what is not ASCII as XML character references."""
    if cells.dtype.kind not in "SO":
        return cells
    codes, distinct = pd.factorize(cells.astype(object))
    return np.array([html.unescape(tidy(cell)) for cell in distinct], dtype=object)[codes]

"""Which reader a source of expression values goes to."""

from __future__ import annotations

import os
from contextlib import ExitStack
from typing import Any

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.formats.dialect import CellTest
from rids_torch.formats.h5ad import anndata_matrix, is_anndata, is_h5ad, open_h5ad
from rids_torch.formats.matrix import Matrix
from rids_torch.formats.options import ReadOptions
from rids_torch.formats.table import Table, read_table


def open_source(
    source: Any, options: ReadOptions, notes: list[str], files: ExitStack, *, is_entry: CellTest
) -> Matrix | Table:
    """A Matrix where the format tells values from annotations, and otherwise a Table that is yet to be taken apart.

    Args:
        files: keeps open the files whose values are streamed.
        is_entry: as for ``read_table``.
    """
    if is_anndata(source):
        return anndata_matrix(source, options, notes)
    is_path = isinstance(source, str | os.PathLike)
    if is_path and is_h5ad(source):
        return open_h5ad(source, options, notes, files)
    if is_path or isinstance(source, pd.DataFrame):
        return read_table(source, options, what="expression", is_entry=is_entry)
    raise InputError(f"expression data is a path, a DataFrame or an AnnData, not {type(source).__name__}")

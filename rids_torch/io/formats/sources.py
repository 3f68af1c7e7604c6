"""Which reader a source of expression values goes to."""

from __future__ import annotations

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.cell_ranger import folder_matrix, matrix_file, name_files
from rids_torch.io.formats.dialect import CellTest
from rids_torch.io.formats.files import load_text
from rids_torch.io.formats.gct import is_gct, split_gct
from rids_torch.io.formats.geo import is_series_matrix, series_samples, series_values
from rids_torch.io.formats.h5ad import anndata_matrix, is_anndata
from rids_torch.io.formats.h5mu import is_mudata, mudata_matrix
from rids_torch.io.formats.matrix import Matrix, matrix_of_rows
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.stores import is_store, open_store
from rids_torch.io.formats.table import Table, frame_table, read_table, text_table

_COUNTER_WIDTH = 4  # the most columns that a read counter writes without a header


def without_name_files(sources: list[Any]) -> list[Any]:
    """A shell's wildcard lists the features and barcodes with their matrix, which finds them by itself."""
    paths = [as_path(source) for source in sources]
    matrices = [path for path in paths if path is not None and path.is_file() and matrix_file(path)]
    beside = {file for matrix in matrices for file in name_files(matrix)}
    return [source for source, path in zip(sources, paths, strict=True) if path not in beside]


def as_path(source: object) -> Path | None:
    return Path(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) else None


def is_plain_folder(path: Path) -> bool:
    """Whether it is a folder, and no container."""
    return os.access(path, os.R_OK | os.X_OK) and path.is_dir() and not is_store(path) and matrix_file(path) is None


def open_source(
    source: Any, options: ReadOptions, notes: list[str], files: ExitStack, *, is_entry: CellTest
) -> Matrix | Table:
    """A Matrix where the format tells values from annotations, and otherwise a Table that is yet to be taken apart.

    Args:
        files: keeps open the files whose values are streamed.
        is_entry: as for ``read_table``.
    """
    part: Matrix | Table
    if isinstance(source, pd.DataFrame):
        part = read_table(source, options, what="expression", is_entry=is_entry)
    elif is_anndata(source):
        part = anndata_matrix(source, "the AnnData", options.layer)
    elif is_mudata(source):
        part = mudata_matrix(source, "the MuData", options.layer)
    elif (path := as_path(source)) is None:
        raise InputError(f"expression data is a path, a DataFrame or an AnnData, not {type(source).__name__}")
    elif is_store(path):
        part = open_store(path, options.layer, files)
    elif os.access(path, os.R_OK) and (matrix := matrix_file(path)):
        part = folder_matrix(matrix, options, notes)
    else:
        part = _open_text(path, options, notes, is_entry)
    if isinstance(part, Matrix) and options.genes_in == ("rows" if part.annotated else "columns"):
        raise InputError(f"--genes-in is for plain tables; the format of {part.name} says where its genes are")
    return part


def _open_text(path: Path, options: ReadOptions, notes: list[str], is_entry: CellTest) -> Matrix | Table:
    own_notes: list[str] = []
    data, name = load_text(path, options, own_notes), path.name
    parse = partial(text_table, name=name, decimal=options.decimal, notes=own_notes, is_entry=is_entry)
    if is_series_matrix(data):
        samples, table = series_samples(data, name), parse(series_values(data, name))
        samples = samples.set_index("sample", drop=False).reindex(table.header[1:]).fillna("")
    elif is_gct(data):
        values, genes, samples = split_gct(data, name)
        table = parse(values)
        if len(table) != genes:
            raise InputError(f"{name} has {len(table):,} genes where its line 2 says {genes:,}; it may be cut short")
    else:
        return parse(data, has_header=_has_header)
    notes.extend(own_notes)
    columns = list(range(len(table.header) - len(samples), len(table.header)))
    return matrix_of_rows(table, columns, frame_table(samples.reset_index(drop=True), name))


def _has_header(rows: list[list[str]]) -> bool:
    """HTSeq writes a name and one number on each line, and STAR starts with its tallies. Neither writes a header."""
    first = rows[0]
    if not 1 < len(first) <= _COUNTER_WIDTH or headings.key(first[0]) in ("", *headings.KNOWN):
        return True
    one_number = is_number(first[-1]) and not any(map(is_number, first[1:-1]))
    cells_below = len(rows[-1])  # R's header is a cell short
    return not (first[0] == "N_unmapped" or (one_number and cells_below == len(first)))

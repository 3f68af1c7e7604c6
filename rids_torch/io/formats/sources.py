"""Send each source of expression values to the reader of its format."""

from __future__ import annotations

import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.h5ad import anndata_matrix, is_anndata
from rids_torch.io.formats.matrix import Matrix, matrix_from_gene_rows
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.single_cell.cell_ranger import companion_files, find_matrix_market, read_matrix_market
from rids_torch.io.formats.single_cell.h5mu import is_mudata, mudata_matrix
from rids_torch.io.formats.single_cell.stores import is_store, open_store
from rids_torch.io.formats.table import Table, frame_table, read_table, text_table
from rids_torch.io.formats.text.dialect import CellTest
from rids_torch.io.formats.text.gct import is_gct, split_gct
from rids_torch.io.formats.text.geo import is_series_matrix, series_samples, series_values
from rids_torch.io.formats.text.loading import as_path, load_text

_MAX_HEADERLESS_COLUMNS = 4  # the most columns that a read counter writes without a header


def drop_companion_files(sources: list[Any]) -> list[Any]:
    """Drop the features and barcodes files that a shell's wildcard lists with their matrix, which finds them itself."""
    paths = [as_path(source) for source in sources]
    matrices = [path for path in paths if path is not None and path.is_file() and find_matrix_market(path)]
    companions = {file for matrix in matrices for file in companion_files(matrix)}
    return [source for source, path in zip(sources, paths, strict=True) if path not in companions]


def is_plain_folder(path: Path) -> bool:
    """Return whether a path is a readable folder, and neither a Zarr store nor Cell Ranger's output."""
    return (
        os.access(path, os.R_OK | os.X_OK) and path.is_dir() and not is_store(path) and find_matrix_market(path) is None
    )


def open_source(
    source: Any, options: ReadOptions, notes: list[str], files: ExitStack, *, is_label: CellTest
) -> Matrix | Table:
    """Open a source of expression values with the reader of its format.

    Args:
        files: keeps open the files whose values are streamed.
        is_label: as for ``read_table``.

    Returns:
        A ``Matrix`` if the format separates values from metadata, or else a ``Table`` whose layout is yet to be
        detected.
    """
    opened: Matrix | Table
    if isinstance(source, pd.DataFrame):
        opened = read_table(source, options, what="expression", is_label=is_label)
    elif is_anndata(source):
        opened = anndata_matrix(source, "the AnnData", options.layer)
    elif is_mudata(source):
        opened = mudata_matrix(source, "the MuData", options.layer)
    elif (path := as_path(source)) is None:
        raise InputError(f"expression data is a path, a DataFrame or an AnnData, not {type(source).__name__}")
    elif is_store(path):
        opened = open_store(path, options.layer, files)
    elif os.access(path, os.R_OK) and (matrix := find_matrix_market(path)):
        opened = read_matrix_market(matrix, options, notes)
    else:
        opened = _open_text(path, options, notes, is_label)
    if isinstance(opened, Matrix) and options.genes_in == ("rows" if opened.from_container else "columns"):
        raise InputError(f"--genes-in is for plain tables; the format of {opened.name} says where its genes are")
    return opened


def _open_text(path: Path, options: ReadOptions, notes: list[str], is_label: CellTest) -> Matrix | Table:
    """Open a text file: a GEO series matrix, a GCT file or a plain table."""
    file_notes: list[str] = []
    data, name = load_text(path, options, file_notes), path.name
    parse = partial(text_table, name=name, decimal=options.decimal, notes=file_notes, is_label=is_label)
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
    notes.extend(file_notes)
    columns = list(range(len(table.header) - len(samples), len(table.header)))
    return matrix_from_gene_rows(table, columns, frame_table(samples.reset_index(drop=True), name))


def _has_header(rows: list[list[str]]) -> bool:
    """Return whether an expression file has a header.

    Two read counters write none: HTSeq writes a name and one number on each line, and STAR starts with its summary
    rows.
    """
    first = rows[0]
    if not 1 < len(first) <= _MAX_HEADERLESS_COLUMNS or headings.key(first[0]) in ("", *headings.KNOWN):
        return True
    one_number = is_number(first[-1]) and not any(map(is_number, first[1:-1]))
    cells_below = len(rows[-1])  # R's header is a cell short
    return not (first[0] == "N_unmapped" or (one_number and cells_below == len(first)))

"""Read Cell Ranger's matrices: its HDF5 file, and its folder of a Matrix Market file with features and barcodes."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import io, sparse

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.single_cell.arrays import (
    array_blocks,
    check_shape,
    container_matrix,
    guide_targets,
    reporting_damage,
    stored_sparse_blocks,
)
from rids_torch.io.formats.table import frame_table
from rids_torch.io.formats.text.loading import load_text
from rids_torch.wording import count, examples

# GEO puts the name of the sample before each of the three names.
_MATRIX = re.compile(r"(.*?)(?:matrix|counts?)?\.mtx(?:\.gz|\.bz2)?", re.IGNORECASE)
_COMPANION_PATTERN = r"(?:{}){}\.(?:tsv|csv|txt)(?:\.gz|\.bz2)?"
_FEATURE_COLUMNS = ("gene id", "symbol", "feature type")
_FEATURE_REFERENCE = "feature_reference.csv"
_INNER_FOLDERS = (
    *("outs", "count", "filtered_feature_bc_matrix", "sample_filtered_feature_bc_matrix"),
    *("filtered_gene_bc_matrices", "filtered"),
)


def is_cell_ranger(file: Any) -> bool:
    """Return whether an open HDF5 file holds a matrix of Cell Ranger."""
    return bool(_genomes(file))


def _genomes(file: Any) -> list[str]:
    """List the groups that hold a matrix: 'matrix' from version 3 on, and one for each genome before it."""
    return [key for key in file if hasattr(file[key], "keys") and {"barcodes", "indptr"} <= set(file[key])]


def hdf5_matrix(file: Any, name: str, layer: str | None) -> Matrix:
    """Open Cell Ranger's HDF5 matrix. The values stay in the file. ``layer`` names a genome, if there are several."""
    genomes = _genomes(file)
    if layer not in genomes and (layer is not None or len(genomes) > 1):
        raise InputError(f"{name}: --layer names one of its matrices, which are {examples(genomes)}")
    group = file[layer or genomes[0]]
    shape = tuple(map(int, group["shape"][:][::-1]))  # stored as genes by cells, column by column
    check_shape(name, shape)
    keys = ("features/id", "features/name", "features/feature_type") if "features" in group else ("genes", "gene_names")
    var = pd.DataFrame({column_name: group[key][:] for column_name, key in zip(_FEATURE_COLUMNS, keys, strict=False)})
    if "features/target_gene_name" in group:
        var["target_gene_name"] = group["features/target_gene_name"][:]
    obs = pd.DataFrame(index=group["barcodes"][:].tolist())
    blocks = partial(stored_sparse_blocks, group, shape, True)
    return container_matrix(name, shape, blocks, obs, var.set_index(_FEATURE_COLUMNS[0]))


def find_matrix_market(path: Path) -> Path | None:
    """Find the Matrix Market file that a path stands for: itself, or the one in a folder that Cell Ranger wrote."""
    if not path.is_dir():
        return path if _MATRIX.fullmatch(path.name) and path.exists() else None
    found = sorted(file for file in path.iterdir() if _MATRIX.fullmatch(file.name))
    if len({_prefix(file) for file in found}) > 1:
        raise InputError(f"{path} holds several matrices ({examples(file.name for file in found)}); name those to read")
    if found:
        return found[0]
    inner = [path / name for name in _INNER_FOLDERS if (path / name).is_dir()]
    if path.name == "filtered_gene_bc_matrices":
        inner = [folder for folder in path.iterdir() if folder.is_dir()]
        inner = inner if len(inner) == 1 else []  # of several genomes, the user names one
    return find_matrix_market(inner[0]) if inner else None


def _prefix(matrix: Path) -> str:
    return _MATRIX.sub(r"\1", matrix.name, count=1)


def companion_files(matrix: Path) -> list[Path]:
    """Find the features file and the barcodes file that lie beside a Matrix Market file."""
    beside, found = sorted(matrix.parent.iterdir()), []
    for kinds in ("features|genes", "barcodes|cells"):
        prefix = re.escape(_prefix(matrix).rstrip("._-"))
        patterns = [
            re.compile(_COMPANION_PATTERN.format(start, f"(?:{kinds})"), re.IGNORECASE)
            for start in (prefix + "[._-]?", "")
        ]
        files = [file for pattern in patterns for file in beside if pattern.fullmatch(file.name)]
        if not files:
            lacking = _prefix(matrix) + kinds.partition("|")[0]
            raise InputError(f"{matrix.name} holds no names, and {lacking}.tsv is not beside it; put it there")
        found.append(files[0])
    return found


def read_matrix_market(path: Path, options: ReadOptions, notes: list[str]) -> Matrix:
    """Load a Matrix Market file with its features and barcodes.

    Its entries may come in any order, so it is loaded whole, and stays sparse.
    """
    name = path.name if _prefix(path) else path.resolve().parent.name
    if options.layer is not None:
        raise InputError(f"--layer {options.layer}: {name} holds one matrix; leave it out")
    features, barcodes = (_read_rows(file, options, notes) for file in companion_files(path))
    with reporting_damage(path.name):
        rows, columns, entries, *_ = io.mminfo(path)
        check_size(name, entries, "values in a Matrix Market file", "give Cell Ranger's .h5 file, which is streamed")
        if (rows, columns) not in ((len(features), len(barcodes)), (len(barcodes), len(features))):
            raise InputError(
                f"{name} has {rows:,} by {columns:,} values for {count(len(features), 'feature')} and "
                f"{count(len(barcodes), 'barcode')}; take all three files from the same run"
            )
        check_shape(name, (len(barcodes), len(features)))
        values = io.mmread(path)
        values = sparse.csr_array(values.T if rows == len(features) else values)
    var = pd.DataFrame([dict(zip(_FEATURE_COLUMNS, row, strict=False)) for row in features])
    obs = pd.DataFrame(index=[row[0] for row in barcodes])
    blocks = partial(array_blocks, values)
    matrix = container_matrix(name, values.shape, blocks, obs, var.set_index(_FEATURE_COLUMNS[0]))
    return replace(matrix, guide_targets=_feature_reference(path))


def _feature_reference(matrix: Path) -> dict[str, str]:
    """Read the guides' targets from the feature reference beside a matrix, or from where Cell Ranger puts it."""
    folder = matrix.resolve().parent
    for path in (folder / _FEATURE_REFERENCE, folder.parent / "crispr_analysis" / _FEATURE_REFERENCE):
        if path.is_file():
            with reporting_damage(path.name):
                return guide_targets(frame_table(pd.read_csv(path, dtype=str, keep_default_na=False), path.name))
    return {}


def _read_rows(path: Path, options: ReadOptions, notes: list[str]) -> list[list[str]]:
    """Read the cells of each line, without any header. Cell Ranger writes none, but pandas and R do."""
    delimiter = "," if ".csv" in path.suffixes else "\t"
    lines = load_text(path, options, notes).decode().split("\n")
    rows = [[tidy(cell) for cell in line.split(delimiter)] for line in lines if line.strip()]
    has_header = bool(rows) and headings.key(rows[0][0]) in (*headings.GENE, *headings.SAMPLE, "barcodes", "x")
    return rows[has_header:]

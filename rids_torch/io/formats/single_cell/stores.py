"""Open HDF5 files and Zarr stores, and detect from their content which format they hold."""

from __future__ import annotations

import importlib
import warnings
import zipfile
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import Any

from rids_torch.errors import InputError
from rids_torch.io.formats.h5ad import anndata_matrix
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.single_cell.arrays import reporting_damage
from rids_torch.io.formats.single_cell.cell_ranger import hdf5_matrix, is_cell_ranger
from rids_torch.io.formats.single_cell.h5mu import mudata_matrix
from rids_torch.io.formats.single_cell.loom import is_loom, loom_matrix
from rids_torch.io.formats.text.loading import HDF5_SIGNATURE
from rids_torch.wording import examples

_HDF5_OFFSETS = (0, 512, 1024, 2048)  # HDF5 allows a user block before its signature, and MuData writes one
_ZARR_METADATA_FILES = (".zgroup", "zarr.json")  # of versions 2 and 3


def is_store(path: Path) -> bool:
    """Return whether a path holds HDF5 or Zarr. A pipe is not looked into, since that would use up its start."""
    try:
        return _is_zarr(path) or _is_hdf5(path)
    except (OSError, zipfile.BadZipFile):  # reported when the file is read as a table
        return False


def _is_hdf5(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_HDF5_OFFSETS[-1] + len(HDF5_SIGNATURE))
    return any(start.startswith(HDF5_SIGNATURE, offset) for offset in _HDF5_OFFSETS)


def _is_zarr(path: Path) -> bool:
    if path.is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return not set(_ZARR_METADATA_FILES).isdisjoint(archive.namelist())
    return any((path / file_name).is_file() for file_name in _ZARR_METADATA_FILES)


def open_store(path: Path, layer: str | None, files: ExitStack) -> Matrix:
    """Open the matrix in an HDF5 file or a Zarr store. The values stay in the store, which ``files`` keeps open."""
    name = path.resolve().name if path.is_dir() else path.name
    with reporting_damage(name), warnings.catch_warnings(action="ignore"):  # about older layouts, which read well
        library = "zarr" if _is_zarr(path) else "h5py"
        root = _open_root(path, library, files)
        if "mod" in root or ("obs" in root and "var" in root):
            _import_optional("anndata.io", name, f"anndata {library}")
            return (mudata_matrix if "mod" in root else anndata_matrix)(root, name, layer)
        if is_loom(root):
            return loom_matrix(root, name, layer)
        if is_cell_ranger(root):
            return hdf5_matrix(root, name, layer)
        raise InputError(
            f"{name} is not AnnData, MuData, loom or Cell Ranger's matrix (it holds {examples(root) or 'nothing'}); "
            "save it as .h5ad"
        )


def _open_root(path: Path, library: str, files: ExitStack) -> Any:
    module = _import_optional(library, path.name, f"anndata {library}")
    if library == "h5py":
        return files.enter_context(module.File(path, "r"))
    store = str(path) if path.is_dir() else files.enter_context(module.storage.ZipStore(str(path), mode="r"))
    return module.open_group(store, mode="r")


def _import_optional(module: str, name: str, packages: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"reading {name} needs {packages.replace(' ', ' and ')}: pip install {packages}") from None

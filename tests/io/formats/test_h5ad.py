"""AnnData, in memory and on disk."""

import sys

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rids_torch.errors import InputError
from rids_torch.io.formats import matrix
from rids_torch.io.formats.limits import LIMITS
from rids_torch.io.formats.single_cell import arrays
from rids_torch.io.read import read


@pytest.fixture
def adata():
    counts = np.random.default_rng(0).poisson(np.linspace(5, 1, 40), (300, 40))
    obs = pd.DataFrame({"perturbation": np.resize(["control", "G0", "G1"], 300)}).rename(index="c{}".format)
    return anndata.AnnData(counts.astype(np.float32), obs=obs, var=pd.DataFrame(index=[f"G{n}" for n in range(40)]))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_any_storage_streams_to_the_same_result(adata, storage, compression, tmp_path, monkeypatch, assert_same):
    whole = read(adata)
    adata.X = storage(adata.X)
    adata.write_h5ad(tmp_path / "screen.h5ad", compression=compression)
    for module in (arrays, matrix):
        monkeypatch.setattr(module, "BLOCK_VALUES", 1000)
    for source in (adata, adata[:, :], tmp_path / "screen.h5ad", anndata.read_h5ad(tmp_path / "screen.h5ad", "r")):
        assert_same(read(source), whole)


def test_layers(adata, tmp_path, assert_same):
    counts = read(adata)
    adata.raw = adata.copy()
    adata.layers["counts"], adata.X = adata.X, np.log1p(adata.X)
    adata.write_h5ad(path := tmp_path / "screen.h5ad")
    for source in (adata, path):
        assert read(source).scale == "log"
        assert_same(read(source, layer="counts"), counts)
        assert_same(read(source, layer="raw"), counts)
        with pytest.raises(InputError, match="--layer can be: X, raw, counts"):
            read(source, layer="spliced")


def test_too_many_cells(adata, tmp_path, monkeypatch):
    adata.write_h5ad(path := tmp_path / "screen.h5ad")
    monkeypatch.setitem(LIMITS, "cells", 100)
    with pytest.raises(InputError, match="limit of 100 cells"):
        read(path)


def test_a_file_that_is_cut_short(adata, tmp_path):
    adata.write_h5ad(path := tmp_path / "screen.h5ad")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize("module", ["h5py", "anndata.io"])
def test_a_missing_package_is_named_as_pip_knows_it(adata, tmp_path, monkeypatch, module):
    adata.write_h5ad(path := tmp_path / "screen.h5ad")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install anndata h5py$"):
        read(path)

"""Whether values are log(1 + x), and to which base."""

import math

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rids_torch.io.read import read


def counts(samples, mean=2.0):
    labels = pd.Index(np.resize(["control", "G0", "G1"], samples), name="perturbation")
    return pd.DataFrame(np.random.default_rng(0).poisson(mean, (samples, 8)), index=labels).add_prefix("G")


def annotated(table, **uns):
    obs = pd.DataFrame({"perturbation": table.index.to_numpy()}).rename(index=str)
    return anndata.AnnData(table.to_numpy(dtype=float), obs=obs, var=pd.DataFrame(index=table.columns), uns=uns)


@pytest.mark.parametrize("samples", [6, 90], ids=["bulk", "cells"])
@pytest.mark.parametrize(("record", "base"), [({"base": None}, math.e), ({}, math.e), ({"base": 10}, 10)])
def test_the_record_of_scanpy_gives_the_base(tmp_path, assert_same, samples, record, base):
    table = np.log1p(counts(samples, mean=100))  # no zeros, so only the record can tell
    adata = annotated(table, log1p=record)
    adata.write_h5ad(tmp_path / "study.h5ad")
    unrecorded = read(annotated(table), scale="log")
    assert unrecorded.log1p_base is None
    for source in (adata, tmp_path / "study.h5ad"):
        assert read(source, scale="log").log1p_base == base
        assert_same(read(source, scale="log"), unrecorded)


def test_zeros_give_the_usual_base():
    cells = annotated(np.log1p(counts(90)))
    cells.X = sparse.csr_matrix(cells.X)
    assert read(cells).log1p_base == math.e
    assert read(np.log2(1 + counts(6)), scale="log").log1p_base == 2


@pytest.mark.parametrize("samples", [6, 90], ids=["bulk", "cells"])
def test_other_values_have_no_base(samples):
    assert read(annotated(counts(samples), log1p={})).log1p_base is None
    assert read(annotated(np.log1p(counts(samples)) - 0.1, log1p={}), scale="log").log1p_base is None
    gaps = np.log(counts(samples, mean=100))
    gaps.iloc[:3, :4] = np.nan
    assert read(annotated(gaps), scale="log").log1p_base is None


@pytest.mark.parametrize("record", ["yes", {"base": "two"}, {"base": 1}, {"base": [2, 10]}])
def test_an_invalid_record_is_ignored(record):
    assert read(annotated(np.log1p(counts(90)), log1p=record)).log1p_base == math.e


def test_the_base_survives_selecting_and_merging():
    two, ten = (annotated(np.log1p(counts(90)), log1p={"base": base}) for base in (2, 10))
    assert read(two).select([0, 1]).log1p_base == 2
    assert read([two, two]).log1p_base == read([read(two), two]).log1p_base == 2
    assert read([two, ten]).log1p_base is read([read(two), read(ten)]).log1p_base is None

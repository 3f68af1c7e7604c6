"""Work that is split into runs of rows, of genes or of cells gives what it gives in one piece."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import rids_torch as rt
from rids_torch.analysis import indirect
from rids_torch.de import observations, tables
from rids_torch.features import ridge
from rids_torch.io.formats.single_cell import arrays
from rids_torch.runtime import parallel

from ..studies import TARGETS, bulk, cells


def split_finely(monkeypatch):
    monkeypatch.setattr(parallel, "_VALUES_A_TASK", 50)
    monkeypatch.setattr(parallel, "_MIN_COLUMNS", 3)
    monkeypatch.setattr(observations, "_BLOCK_VALUES", 150)
    monkeypatch.setattr(arrays, "BLOCK_VALUES", 4000)
    monkeypatch.setattr(ridge, "MATRIX_BAND", 3)
    monkeypatch.setattr(indirect, "MATRIX_BAND", 7)
    monkeypatch.setattr(indirect, "_ROWS", 2)


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (1, 70), (23, 11)])
def test_runs_of_rows_and_of_columns_are_joined_in_order(monkeypatch, shape):
    split_finely(monkeypatch)
    values = np.random.default_rng(0).normal(size=shape)
    with parallel.using_threads(3):
        doubled, positive = parallel.by_rows(lambda some: (2 * some, (some > 0).sum(1)), values)
        weighted = parallel.by_columns(lambda some, weights: (some * weights).sum(0), values, np.arange(shape[1]))
    assert np.array_equal(doubled, 2 * values) and np.array_equal(positive, (values > 0).sum(1))
    np.testing.assert_allclose(weighted, values.sum(0) * np.arange(shape[1]))


def test_a_map_within_a_task_does_not_wait_for_the_busy_threads():
    with parallel.using_threads(1):
        assert parallel.parallel_map(lambda n: parallel.parallel_map(abs, [-n, n]), [1, 2]) == [[1, 1], [2, 2]]


def test_a_gram_matrix_in_bands_is_the_plain_product(monkeypatch):
    split_finely(monkeypatch)
    rows = torch.randn(11, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(ridge.gram_matrix(rows), rows @ rows.T)


@pytest.mark.parametrize("seed", range(5))
def test_the_most_significant_are_those_of_a_stable_sort(seed):
    rng = np.random.default_rng(seed)
    pvalue = rng.choice([0, 0.01, 0.2, 0.5, np.nan], 60)
    first = rng.choice(np.flatnonzero(pvalue > 0.1), 3, replace=False)
    ranked = pd.Series(pvalue).mask(np.isin(range(60), first), -1).dropna().sort_values(kind="stable")
    for size in (3, 20, 59):
        assert list(tables._most_significant(pvalue, size, first)) == sorted(ranked.index[:size])


def cells_in_lanes():
    data = cells()
    data.X, data.obs["lane"] = sparse.csr_matrix(data.X), np.resize(list("abc"), len(data))
    return data


def with_pairs():
    table = bulk().reset_index()
    return table.replace({"perturbation": {TARGETS[2]: "+".join(TARGETS[:2]), TARGETS[3]: "+".join(TARGETS[4:6])}})


STUDIES = {
    "replicates": lambda: bulk().reset_index(),
    "no replicates": lambda: bulk(replicates=1).reset_index(),
    "cells": cells_in_lanes,
    "pairs": with_pairs,
    "time courses": lambda: rt.simulate(12, 6, degree=2, family="kinetic", courses=3).expression,
}


@pytest.mark.parametrize("study", STUDIES)
def test_a_fit_does_not_depend_on_how_its_work_is_split(fit_small, monkeypatch, study):
    data = STUDIES[study]()
    whole = fit_small(data, steps=5, chunk=20)
    split_finely(monkeypatch)
    split = fit_small(data, steps=5, chunk=20, threads=2)
    for name, keys in (("edges", ["source", "target"]), ("effects", ["perturbation", "time", "gene"])):
        first, second = (getattr(result, name) for result in (whole, split))
        first, second = (table.sort_values(list(table.filter(keys)), ignore_index=True) for table in (first, second))
        pd.testing.assert_frame_equal(first, second, rtol=1e-3, atol=1e-3)
    labels = list(whole.genes[:4])
    pd.testing.assert_frame_equal(whole.predict(labels), split.predict(labels), rtol=1e-3, atol=1e-3)

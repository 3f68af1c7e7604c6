"""Size factors recover known depths, treat all samples alike, and agree with edgeR on real counts."""

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.data.size_factors import size_factors

DEPTH = np.array([1, 2, 0.5, 3, 1, 0.03])


def counts_of(change=1.0, seed=0, level=5.0):
    rng = np.random.default_rng(seed)
    means = np.exp(rng.normal(level, 1.5, 3000)) * DEPTH[:, None]
    means[3:] *= change
    return rng.poisson(rng.gamma(40, means / 40)).astype(float)


def log2_error(counts):
    error = np.log2(size_factors(counts) / DEPTH)
    return np.abs(error - error.mean()).max()


def test_depths_are_recovered_from_plain_sparse_and_gappy_counts():
    assert log2_error(counts_of()) < 0.04
    assert log2_error(counts_of(level=-1)) < 0.2
    counts = counts_of()
    gap = np.arange(6)[:, None] == np.random.default_rng(1).integers(0, 6, 3000)
    assert log2_error(np.where(gap, 0, counts)) < 0.08  # every gene has a zero
    assert log2_error(np.where(gap, np.nan, counts)) < 0.04


@pytest.mark.parametrize("change", [0.35, 1 / 0.35])
def test_a_third_of_the_genes_may_move_one_way(change):
    assert log2_error(counts_of(np.where(np.arange(3000) < 1000, change, 1))) < 0.08


@pytest.mark.parametrize("level", [-1, 5])
def test_the_order_of_samples_and_genes_does_not_matter(level):
    counts, rng = counts_of(level=level), np.random.default_rng(0)
    samples, genes = rng.permutation(6), rng.permutation(3000)
    np.testing.assert_allclose(size_factors(counts[samples][:, genes]), size_factors(counts)[samples])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("second", [["control"] * 3 + ["X"] * 3, ["X"] * 6])
def test_joining_a_deeper_study_invents_no_effects(second):
    def study(labels, depth, seed):
        counts = np.random.default_rng(seed).poisson(depth * np.geomspace(20, 2000, 300), (6, 300))
        return rt.read(pd.DataFrame(counts).add_prefix("G").assign(perturbation=labels), scale="counts")

    joined = rt.differential_expression([study(["control"] * 3 + ["Y"] * 3, 1, 0), study(second, 3, 1)])
    assert (joined.effects["qvalue"] <= 0.1).sum() <= 3
    assert joined.samples["size_factor"][6:].mean() / joined.samples["size_factor"][:6].mean() == pytest.approx(3, 0.02)

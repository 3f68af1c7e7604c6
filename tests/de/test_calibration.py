"""On studies with a known truth: calibrated p-values, few false calls, power, and the right fold changes."""

import numpy as np
import pytest

from rids_torch.de.estimate import estimate_effects
from rids_torch.de.fdr import FDR, q_values

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SCREEN = {"replicates": 1, "perturbations": 20, "genes": 300}


def check(simulated, source, power, *, uniform=True):
    effects = [estimate_effects(study.read()) for study in simulated]
    assert {estimate.source for estimate in effects} == {source}
    truth = np.vstack([study.truth for study in simulated])
    pvalue, log2fc, se = (
        np.vstack([getattr(estimate, name) for estimate in effects]) for name in ("pvalue", "log2fc", "se")
    )
    called = np.vstack([q_values(estimate.pvalue, estimate.base_mean) <= FDR for estimate in effects])
    null = truth == 0
    assert (0.03 if uniform else 0.01) < (pvalue[null] < 0.05).mean() < 0.065
    assert null[called].sum() <= 0.16 * called.sum()  # a tenth, and what chance adds to a few hundred calls
    assert called[~null].mean() >= power
    assert np.median(log2fc[~null] / truth[~null]) == pytest.approx(1, abs=0.1)
    assert 0.9 < (np.abs(log2fc - truth) < 2 * se).mean() < 0.99


@pytest.mark.parametrize("kind", ["counts", "tpm", "array"])
@pytest.mark.parametrize(
    "design",
    [
        {"replicates": 2},
        {"replicates": 4, "batches": 2},
        {"replicates": 3, "batches": 2},
        {"replicates": 2, "controls": 3, "batches": 3, "perturbations": 6},
    ],
    ids=["duplicates", "batches", "unbalanced", "incomplete"],
)
def test_replicates(studies, kind, design):
    check([studies.bulk(kind, seed, **design) for seed in range(3)], "replicates", 0.8)


@pytest.mark.parametrize("kind", ["counts", "tpm", "log_tpm"])
def test_low_counts_with_many_zeros(studies, kind):
    check([studies.bulk(kind, seed, level=2.0) for seed in range(3)], "replicates", 0.45)


@pytest.mark.parametrize("kind", ["counts", "tpm", "array"])
def test_without_replicates_or_without_controls(studies, kind):
    check([studies.bulk(kind, **SCREEN)], "other perturbations", 0.75, uniform=False)
    check([studies.bulk(kind, replicates=1, perturbations=5)], "other perturbations", 0.6, uniform=False)
    check([studies.bulk(kind, replicates=1, perturbations=2)], "other genes", 0, uniform=False)
    check([studies.bulk(kind, controls=0, perturbations=8)], "replicates", 0.9, uniform=False)


@pytest.mark.parametrize("controls", [0, 1])
def test_fold_changes(studies, controls):
    for perturbations in (1, 3):
        simulated = [studies.bulk("logfc", seed, controls=controls, perturbations=perturbations) for seed in range(2)]
        check(simulated, "replicates", 0.95, uniform=False)
    check([studies.bulk("logfc", controls=controls, **SCREEN)], "other perturbations", 0.9, uniform=False)
    lone = studies.bulk("logfc", controls=controls, replicates=1, perturbations=1, genes=3000)
    check([lone], "other genes", 0, uniform=False)


def test_fold_changes_that_share_a_noisy_reference(studies):
    data = studies.bulk("logfc", controls=0, share=0).read()
    data.values[:] += np.random.default_rng(0).normal(0, 0.2, len(data.genes))
    assert (estimate_effects(data).pvalue < 0.05).mean() < 0.07


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    ("design", "source"),
    [
        ({"batches": 3}, "replicates"),
        ({"batches": 3, "jitter": 0.15}, "replicates"),
        ({"guides": 3}, "guides"),
        ({}, "split pools"),
    ],
)
def test_cells(studies, log, design, source):
    check([studies.cells(seed, log=log, **design) for seed in range(2)], source, 0.85)


def test_cells_are_not_replicates(studies):
    """However many cells there are, pools that differ by chance give no effects."""
    effects = estimate_effects(studies.cells(size=1000, genes=100, batches=3, jitter=0.3, share=0).read())
    assert (effects.pvalue < 0.05).mean() < 0.08
    assert (q_values(effects.pvalue, None) <= FDR).sum() <= 3


@pytest.mark.parametrize(("kind", "controls"), [("array", 1), ("counts", 1), ("logfc", 0)])
def test_a_few_unreplicated_perturbations_that_did_nothing(studies, kind, controls):
    for seed in range(3):
        data = studies.bulk(kind, seed, replicates=1, perturbations=6, controls=controls, share=0).read()
        assert (q_values(estimate_effects(data).pvalue, None) <= FDR).sum() <= 3

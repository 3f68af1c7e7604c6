"""The choice of candidate regulators, in the study that most labs have: a few perturbations and many genes."""

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.features.candidates import candidate_count, describe_candidates

GENES, RESPONDERS = 400, 20
PAIR = ["source", "target"]


def counts(perturbed=3, left=0.0):
    """Simulate triplicates. Each perturbed gene has its own responders, which move with what is ``left`` of it."""
    rng = np.random.default_rng(0)
    folds = np.ones((perturbed + 1, GENES))
    for gene in range(perturbed):
        folds[gene, gene] = left
        folds[gene, responders(gene)] = 2 ** (2.5 * (1 - left) * rng.choice([-1, 1], RESPONDERS))
    means = np.repeat(folds, 3, axis=0) * rng.lognormal(6, 0.7, GENES) * rng.uniform(0.7, 1.4, (3 * len(folds), 1))
    table = pd.DataFrame(rng.poisson(means * rng.gamma(100, 0.01, means.shape))).add_prefix("G")
    return table.assign(perturbation=np.repeat([*table.columns[:perturbed], "control"], 3))


def responders(gene):
    return range(100 + RESPONDERS * gene, 100 + RESPONDERS * (gene + 1))


def top_precision(result, perturbed=3):
    """Return the precision of as many top edges as there are true ones."""
    true = {(f"G{gene}", f"G{target}") for gene in range(perturbed) for target in responders(gene)}
    return np.mean([pair in true for pair in result.edges[PAIR].head(len(true)).itertuples(index=False)])


def candidates(result):
    return {result.genes[gene] for gene in result.network.regulators}


def summary(result):
    return [line for line in result.info["input"]["summary"].splitlines() if line.startswith("regulators")]


@pytest.fixture(scope="module")
def fit(fit_small):
    return lambda table, **options: fit_small(table, chunk=GENES, **options)


def test_without_a_list_the_perturbed_genes_regulate_and_one_line_says_so(fit):
    result = fit(counts())
    assert candidates(result) == set(result.edges["source"]) == {"G0", "G1", "G2"}
    assert summary(result) == [
        "regulators: the 3 genes perturbed, as 12 samples are too few to test the others; --regulators names your own"
    ]
    assert top_precision(result) >= 0.9


def test_a_list_overrules_that_and_keeps_the_top_edges(fit):
    listed = [f"G{gene}" for gene in range(0, GENES, 10)] + ["G1", "G2"]  # with some of the responders
    result = fit(counts(), regulators=listed)
    assert candidates(result) == set(listed) and summary(result) == ["regulators: 42"]
    assert top_precision(result) >= 0.8


def test_the_sources_of_a_prior_are_candidates_too(fit):
    result = fit(counts(), prior=pd.DataFrame({"source": ["G50", "G0"], "target": ["G60", "G100"]}))
    assert candidates(result) == {"G0", "G1", "G2", "G50"}
    assert "the 4 genes perturbed or in the prior" in summary(result)[0]
    assert top_precision(result) >= 0.9


@pytest.mark.parametrize(
    ("left", "mode"), [(0.4, None), (0.4, "knockdown"), (0.4, "knockout"), (0.0, "knockdown")], ids=str
)
def test_neither_the_dose_nor_the_mode_that_was_given_changes_the_top_edges(fit, left, mode):
    assert top_precision(fit(counts(left=left), mode=mode)) >= 0.9


def test_a_list_of_the_one_perturbed_gene_is_like_none(fit):
    without, listed = fit(counts(1)), fit(counts(1), regulators=["G0"])
    pd.testing.assert_frame_equal(listed.edges, without.edges)
    assert top_precision(listed, 1) >= 0.9


def test_a_small_panel_keeps_every_gene_and_says_nothing():
    data = rt.read(counts().drop(columns=[f"G{gene}" for gene in range(200, GENES)]))
    assert (candidate_count(data, None), describe_candidates(data, None)) == (200, None)


def test_many_perturbations_make_room_for_the_genes_that_vary_most():
    data = rt.read(rt.simulate(700, 49, family="noise").expression)
    assert candidate_count(data, None) == 49 + 500
    assert "the 49 genes perturbed and the 500 that vary most, as 50 samples" in describe_candidates(data, None)

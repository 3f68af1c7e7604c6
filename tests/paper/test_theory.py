from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from rids_torch import theory
from rids_torch.errors import InputError
from rids_torch.simulation.simulate import simulate

PAIR = np.array([[0, 0.5], [2.0, 0]])


def h(x):
    return np.sqrt(x) / (1 + np.sqrt(x))


def test_a_knockout_is_exact_where_no_path_is_longer_than_one_edge():
    A = np.array([[0, 0, 0], [0.8, 0, 0], [-0.4, 0, 0]])
    effect = theory.perturbation_effect(A, [4.0, 1.0, 1.0], 0)
    np.testing.assert_allclose(effect.change, [-4, -0.8 * h(4), 0.4 * h(4)])
    assert effect.spectral_radius == 0


def test_the_effect_is_close_to_the_simulated_knockout():
    simulation = simulate(100, 1, graph="regular", degree=10)
    before, after = simulation.expression.iloc[:, 1:].to_numpy()
    gene, A = int(after.argmin()), simulation.system.A
    effect, others = theory.perturbation_effect(A, before, gene), after > 0
    assert np.linalg.norm((before + effect.change - after)[others]) < 0.2 * np.linalg.norm((before - after)[others])
    x = (before + effect.change)[others]
    feedback = A.toarray()[np.ix_(others, others)] / (2 * np.sqrt(x) * (1 + np.sqrt(x)) ** 2)
    assert effect.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(feedback)).max(), rel=1e-6)


@pytest.mark.parametrize("neighbours", [1, 40])
def test_the_spectral_radius_of_a_large_ring(neighbours):
    ring = sum(np.roll(np.eye(520), step, 1) for step in range(1, neighbours + 1)) * 1.5 / neighbours
    A = sparse.block_diag([ring, [[0]]])
    assert theory.perturbation_effect(A, np.ones(521), 520, response=lambda x: x).spectral_radius == pytest.approx(1.5)


def first_row_condition(sets, perturbed, in_degree):
    """Test Theorem 1 on gene 0, regulated by the first candidates. The perturbed genes sets[j] regulate candidate j."""
    n = 1 + len(sets) + perturbed
    A = np.zeros((n, n))
    A[0, 1 : 1 + in_degree] = 1
    for candidate, chosen in enumerate(sets, 1):
        A[candidate, [n - 1 - k for k in chosen]] = 1
    return theory.recovery_condition(A, np.arange(n - perturbed, n)).iloc[0]


def lines(prime):
    """The lines of a finite plane, each as its points. Two lines share at most one."""
    return [[x * prime + (m * x + c) % prime for x in range(prime)] for m in range(prime) for c in range(prime)]


def test_small_graphs_match_the_definition():
    rng = np.random.default_rng(0)
    sets = [set(rng.choice(30, rng.integers(4, 6), replace=False)) for _ in range(9)]
    groups = [group for size in range(1, 5) for group in combinations(sets, size)]
    expansion = min(len(set.union(*group)) / sum(map(len, group)) for group in groups)
    row = first_row_condition(sets, 30, in_degree=2)
    assert (row.basis, row.in_degree, row.experiments, row.degree_ratio) == ("exact", 2, 30, 0.8)
    assert row.expansion == pytest.approx(expansion) and row.holds == (0.8 * expansion > 0.618)


def test_a_large_expander_is_proved_by_the_bound():
    row = first_row_condition(lines(7), 49, in_degree=2)  # four lines in general position: 28 links, 6 crossings
    assert (row.basis, row.holds) == ("bound", True) and row.expansion == pytest.approx(22 / 28)


def test_what_the_bound_cannot_prove_is_labelled_a_sample():
    chain = [[link, link + 1, 100 + link, 200 + link, 300 + link] for link in range(40)]
    star = [[400, 401, 402, 410 + 2 * ray, 411 + 2 * ray] for ray in range(2)]
    assert first_row_condition(chain, 420, in_degree=3)[["basis", "holds"]].tolist() == ["bound", True]
    crowd = [[400, 401, *range(410 + 3 * ray, 413 + 3 * ray)] for ray in range(8)]
    assert first_row_condition(chain + crowd, 440, in_degree=3)[["basis", "holds"]].tolist() == ["sample", True]
    twins = first_row_condition(star * 20, 420, in_degree=3)
    assert (twins.basis, twins.holds) == ("sample", False)


def test_twins_fail_even_for_a_single_regulator():
    row = first_row_condition([[0, 1], [0, 1], [2, 3]], 4, in_degree=1)
    assert (row.basis, row.expansion, row.holds) == ("exact", 0.5, False)


def test_a_candidate_that_no_experiment_reaches_fails_on_degrees():
    row = first_row_condition([[0, 1], [2, 3], []], 4, in_degree=1)
    assert (row.basis, row.degree_ratio, row.holds) == ("degrees", 0, False)


def test_the_papers_constant():
    assert theory.experiments_needed(10, 100) / 10 == pytest.approx(2.91, abs=0.005)
    assert theory.experiments_needed(5, 100) < theory.experiments_needed(10, 100) < theory.experiments_needed(10, 1000)
    assert theory.experiments_needed(70, 100) == theory.experiments_needed(99, 100) == 100


@pytest.mark.parametrize("form", [np.array, sparse.coo_matrix])
def test_strengths_are_fractions_of_the_squares(form):
    regulating, regulated = theory.strengths(form([[0, 1], [-2, 0], [2, 1]]))
    np.testing.assert_allclose(regulating, [0.8, 0.2])
    np.testing.assert_allclose(regulated, [0.1, 0.4, 0.5])
    assert not theory.strengths(form(np.zeros((2, 2)))).regulating.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.strengths([1, 2]), "must be a matrix"),
        (lambda: theory.strengths("edges.tsv"), "matrix of numbers"),
        (lambda: theory.strengths([[np.nan]]), "NaN"),
        (lambda: theory.strengths(PAIR, power=0), "power"),
        (lambda: theory.perturbation_effect(np.ones((2, 3)), [1, 1], 0), "every gene"),
        (lambda: theory.perturbation_effect(np.eye(2), [1, 1], 0), "diagonal"),
        (lambda: theory.perturbation_effect(PAIR, [1], 0), "the 2 genes"),
        (lambda: theory.perturbation_effect(PAIR, [1, -1], 0), "zero or more"),
        (lambda: theory.perturbation_effect(PAIR, [1, 1], "G1"), "positions"),
        (lambda: theory.recovery_condition(-PAIR, [0]), "abs"),
        (lambda: theory.recovery_condition(PAIR, [2]), "from 0 to 1"),
        (lambda: theory.experiments_needed(0, 100), "above 0"),
        (lambda: theory.experiments_needed(10, 100, coverage=5), "6 or more"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()

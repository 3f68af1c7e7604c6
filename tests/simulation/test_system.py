import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy import sparse
from scipy.integrate import solve_ivp

import rids_torch as rt
from rids_torch.simulation.system import GRAPHS, System, random_system


def weights(genes, graph, degree, *, signed=False, regulators=None, seed=0):
    rng = np.random.default_rng(seed)
    return random_system(genes, graph, degree, signed=signed, n_regulators=regulators or genes, rng=rng).A.toarray()


def velocity(system, x):
    root = np.sqrt(x.clip(min=0))
    return system.basal_rate + (root / (1 + root)) @ system.A.toarray().T - x


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.data(), st.sampled_from(GRAPHS), st.integers(2, 24), st.booleans(), st.integers(0, 999))
def test_any_graph_keeps_to_its_regulators_and_has_no_self_loop(data, graph, genes, signed, seed):
    regulators = data.draw(st.integers(2, genes))
    degree = data.draw(st.integers(1, regulators // 2))
    A = weights(genes, graph, degree, signed=signed, regulators=regulators, seed=seed)
    assert not A.diagonal().any() and not A[:, regulators:].any()
    assert -1 * signed <= A.min() <= A.max() <= 1
    assert graph != "regular" or ((A != 0).sum(1) == degree).all()


def test_erdos_renyi_degrees_are_binomial():
    out = (weights(600, "er", 6) != 0).sum(0)
    assert (out.mean(), out.var()) == pytest.approx((6, 6), rel=0.15)


def test_a_regular_graph_has_even_out_degrees():
    assert set((weights(100, "regular", 5) != 0).sum(0)) == {5}


def test_a_scale_free_graph_has_hubs():
    out = (weights(600, "scale-free", 3) != 0).sum(0)
    assert out.mean() == pytest.approx(3, rel=0.15)
    assert out.max() > 30 * np.median(out)


def test_half_of_a_signed_network_represses():
    A = weights(200, "er", 10, signed=True)
    assert (A[A != 0] < 0).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("signed", [False, True])
def test_simulated_states_are_at_rest(graph, signed):
    study = rt.simulate(20, 6, graph=graph, degree=3, signed=signed)
    x = study.expression[list(study.genes)].to_numpy()
    knocked = study.expression["perturbation"].to_numpy(object)[:, None] == np.array(study.genes)
    assert knocked.sum(1).tolist() == [0] + [1] * 6
    assert not x[knocked].any() and x[0].mean() > 0.1
    assert np.abs(velocity(study.system, x)[~knocked]).max() < 1e-9


def test_a_double_knockout_matches_scipy():
    system, free = rt.simulate(12, 1, degree=3, signed=True).system, ~np.isin(range(12), (2, 7))
    path = solve_ivp(lambda _, x: velocity(system, x) * free, (0, 100), free * 1.0, rtol=1e-10, atol=1e-12)
    assert system.steady_states([(2, 7)])[0] == pytest.approx(path.y[:, -1], abs=1e-8)


def test_a_system_that_does_not_rest_is_refused():
    with pytest.raises(rt.InputError, match="does not come to rest"):
        System(sparse.csr_array([[0, 2.0], [2.0, 0]]), np.ones(2), lambda x: x).steady_states([()])


def test_the_seed_fixes_the_study_and_a_longer_one_extends_it():
    short, long, other = (rt.simulate(15, k, noise=0.1, signed=True, seed=s) for k, s in [(3, 1), (8, 1), (3, 2)])
    assert_frame_equal(short.edges, long.edges)
    assert_frame_equal(short.expression, long.expression.iloc[:4])
    assert not short.edges.equals(other.edges)


def test_noise_has_the_given_deviation():
    clean, noisy = (rt.simulate(60, 20, signed=True, noise=noise).expression.iloc[:, 1:] for noise in (0, 0.05))
    assert (noisy - clean).to_numpy().std() == pytest.approx(0.05, rel=0.1)


def test_edges_and_gold_run_from_regulator_to_target():
    study = rt.simulate(12, 2, regulators=4, degree=2, signed=True)
    A, true = study.system.A.toarray(), study.gold.query("edge == 1")
    assert all(A[study.genes.index(t), study.genes.index(s)] == w for s, t, w in study.edges.to_numpy())
    assert set(true["source"] + true["target"]) == set(study.edges["source"] + study.edges["target"])
    assert (len(study.gold), len(true)) == (4 * 11, np.count_nonzero(A))


@pytest.mark.parametrize(
    ("graph", "degree", "message"),
    [("ring", 2, "unknown graph"), ("er", 0, "above 0"), ("er", 6, "at most 5"), ("regular", 1.5, "whole")],
)
def test_bad_graphs_are_refused(graph, degree, message):
    with pytest.raises(rt.InputError, match=message):
        weights(10, graph, degree)


@pytest.mark.parametrize(
    ("options", "knocked", "edges", "sums"),
    [
        ({}, "G20 G16 G10 G15", 37, (17.333337, 26.749072)),
        ({"graph": "regular", "degree": 3, "seed": 4}, "G1 G3 G8 G4", 60, (30.070164, 60.609759)),
        (
            {"graph": "scale-free", "degree": 2, "noise": 0.05, "signed": True, "regulators": 10, "seed": 7},
            "G3 G4 G9 G10",
            41,
            (0.475564, 103.908708),
        ),
    ],
)
def test_seeded_studies_match_the_released_ones(options, knocked, edges, sums):
    study = rt.simulate(20, 4, **options)
    assert (study.expression["perturbation"].tolist(), len(study.edges)) == (["control", *knocked.split()], edges)
    assert (study.A.sum(), study.expression.iloc[:, 1:].to_numpy().sum()) == pytest.approx(sums, abs=1e-5)

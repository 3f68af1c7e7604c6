"""What the default method promises, on simulated studies."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch import stats
from rids_torch.features import build
from rids_torch.training import equations

PAIR = ["source", "target"]


def fit(table, **options):
    return rt.fit(table, device="cpu", **options).edges


def rank(table, **options):
    """The same scores as ``fit``, sooner: the classifier sets them before the weights are trained."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*did not converge")
        return fit(table, steps=1, **options)


@pytest.fixture(scope="module")
def study():
    return rt.simulate(50, 35, graph="scale-free", degree=3, noise=0.03, signed=True)


@pytest.fixture(scope="module")
def edges(study):
    return fit(study.expression)


def test_it_beats_the_z_score_and_signs_its_edges(study, edges):
    table = study.expression.set_index("perturbation").iloc[1:]
    z = ((table - table.mean()) / table.std()).abs().stack().rename_axis(PAIR).sort_values(ascending=False)
    baseline = rt.evaluate(z.reset_index()[PAIR].query("source != target"), study.gold)
    assert rt.evaluate(edges, study.gold)["aupr"] > baseline["aupr"] + 0.05
    found = edges.head(60).merge(study.edges, on=PAIR)
    assert len(found) > 50 and (found["weight_x"] * found["weight_y"] > 0).all()
    assert edges["weight"].ne(0).all() and not (edges["source"] == edges["target"]).any()


def test_training_does_not_change_the_ranking(study, edges):
    of_training = ["weight", "trained"]
    pd.testing.assert_frame_equal(rank(study.expression).drop(columns=of_training), edges.drop(columns=of_training))


def test_q_values_control_the_fdr_and_fdr_cuts_the_list(study, edges):
    assert edges["qvalue"].is_monotonic_increasing and edges["qvalue"].between(0, 1).all()
    called = fit(study.expression, fdr=0.1)
    pd.testing.assert_frame_equal(called, edges[edges["qvalue"] <= 0.1])
    assert len(called) > 50 and called.merge(study.gold)["edge"].mean() >= 0.85


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_gives_next_to_nothing(study, seed):
    table = study.expression.set_index("perturbation")
    noise = table.iloc[0].to_numpy() * np.exp(0.1 * np.random.default_rng(seed).standard_normal(table.shape))
    assert (fit((noise * (table > 0)).reset_index())["qvalue"] <= 0.1).sum() <= 1


def test_a_half_right_prior_helps_and_a_random_one_costs_little(study, edges):
    true, false = (study.gold[study.gold["edge"] == value][PAIR].sample(frac=1, random_state=0) for value in (1, 0))
    priors = pd.concat([true[:70], false[:70]]), study.gold[PAIR].sample(140, random_state=0)
    plain = rt.evaluate(edges, study.gold)["aupr"]
    helped, misled = (rt.evaluate(rank(study.expression, prior=prior), study.gold)["aupr"] for prior in priors)
    assert helped > plain + 0.03 and misled > plain - 0.02


def test_a_prior_with_the_wrong_signs_counts_for_less_and_does_not_overrule_clear_data(study):
    true = study.edges.assign(weight=np.sign(study.edges["weight"]))
    right, wrong = (fit(study.expression, prior=true.assign(weight=true["weight"] * sign)) for sign in (1, -1))
    both = true.merge(right, on=PAIR, suffixes=("", "_right")).merge(wrong, on=PAIR, suffixes=("", "_wrong"))
    assert both["score"].mean() > both["score_wrong"].mean() + 0.3
    assert (both["weight"] * both["weight_right"] > 0).mean() > 0.97
    assert (both["weight"] * both["weight_wrong"] > 0)[both["score_wrong"].nlargest(40).index].all()


def test_order_names_and_unit_do_not_matter(study, edges):
    names = {gene: f"x{number}" for number, gene in enumerate(reversed(study.genes))}
    table = (
        study.expression.set_index("perturbation").sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=0)
    )
    other = fit((table * 1000).rename(index=names, columns=names).reset_index())
    both = edges.head(200).replace(names).merge(other, on=PAIR)
    assert both["score_y"].to_numpy() == pytest.approx(both["score_x"].to_numpy(), abs=0.05)
    assert both["weight_y"][:50].to_numpy() == pytest.approx(1000 * both["weight_x"][:50].to_numpy(), rel=0.02)


def test_one_replicate_matters_little(study):
    clean = rt.simulate(50, 35, graph="scale-free", degree=3, signed=True).expression.set_index("perturbation")
    table = pd.concat([clean] * 2)
    table = ((table + 0.03 * np.random.default_rng(0).standard_normal(table.shape)) * (table > 0)).clip(lower=0)
    full, less = (rank(part.reset_index()).head(80)[PAIR] for part in (table, table.iloc[:-1]))
    assert len(full.merge(less)) >= 75


def test_a_regulator_that_is_not_measured_keeps_its_edges(study):
    tried = study.edges[study.edges["source"].isin(study.expression["perturbation"])]
    hub = tried["source"].mode()[0]
    found = fit(study.expression.drop(columns=hub)).query("source == @hub").head(8)
    assert len(found.merge(tried, on=PAIR)) >= 7


@pytest.mark.filterwarnings("ignore:no edge", "ignore:this study is unlike")
@pytest.mark.parametrize("rows", [slice(0, 2), slice(1, None)], ids=["one perturbation", "no control"])
def test_thin_studies_and_a_constant_gene(study, rows):
    found = fit(study.expression.iloc[rows].assign(constant=1.0))
    assert len(found) and np.isfinite(found[["weight", "score", "qvalue"]]).all(axis=None)
    assert "constant" not in {*found["source"], *found["target"]}


def test_the_papers_regular_graphs_from_14_knockouts():
    studies = [rt.simulate(100, 14, graph="regular", degree=10, seed=seed) for seed in range(3)]
    assert np.mean([rt.evaluate(rank(study.expression), study.gold)["auroc"] for study in studies]) >= 0.85


def test_a_drift_between_plates_costs_little(study, edges):
    table = study.expression.iloc[[0, 0, *range(36)]].set_index("perturbation")
    plates = np.arange(len(table)) % 3
    drifted = table * np.exp(0.3 * np.random.default_rng(0).standard_normal((3, 50)))[plates]
    found = rt.evaluate(rank(drifted.assign(batch=plates).reset_index()), study.gold)
    assert found["aupr"] > rt.evaluate(edges, study.gold)["aupr"] - 0.05


def test_the_shortcuts_for_a_large_screen_cost_little_accuracy(monkeypatch):
    study = rt.simulate(80, 80, degree=2, noise=0.03, signed=True)
    usual = rt.evaluate(rank(study.expression), study.gold)["aupr"]
    monkeypatch.setattr(equations, "_LARGE", 10)
    shortened = rt.evaluate(rank(study.expression), study.gold)["aupr"]
    assert shortened != usual and shortened > usual - 0.05 > 0.5


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_studys_levels_have_the_precision_of_its_training(monkeypatch, dtype):
    seen, build_equations = [], build.build_equations

    def watched(scaled, *arguments, **options):
        seen.append(scaled.levels.dtype)
        return build_equations(scaled, *arguments, **options)

    monkeypatch.setattr(stats, "_MAX_FLOAT64", 10)
    monkeypatch.setattr(build, "build_equations", watched)
    fit(rt.simulate(8, 8, degree=2, noise=0.01).expression, steps=1, dtype=dtype)
    assert seen == [np.dtype(dtype)]

"""Contexts, units and covariates: against plain least squares, a direct likelihood fit, and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import rids_torch as rt
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.least_squares import fit_least_squares
from rids_torch.de.likelihood_ratio import Group, interaction_statistic
from rids_torch.de.negative_binomial import fit_negative_binomial
from rids_torch.de.observations import Observations
from rids_torch.de.variance_source import full_design

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def crossed(lab):
    """A study with two contexts, two batches and two covariates, and its model matrix written out."""
    rng, n = np.random.default_rng(0), 24
    columns = {
        "context": np.tile(["rest", "heat"], 12),
        "batch": np.repeat(["a", "b"], 12),
        "age": rng.uniform(1, 9, n),
    }
    columns["sex"] = rng.choice(["f", "m"], n)
    counts, sheet = lab.study(lab.pair(n=2) * 6, **columns)
    data = rt.read(counts[:60], design=sheet, covariate=["age", "sex"], scale="counts")
    lost = (sheet["perturbation"] != "control").to_numpy()
    tested = [lost & (sheet["context"] == context) for context in ("heat", "rest")]
    matrix = np.column_stack([*tested, pd.get_dummies(list(data.batches)), sheet["age"], sheet["sex"] == "m"])
    return data, matrix.astype(float)


def test_the_linear_model_with_covariates_is_weighted_least_squares(crossed):
    data, matrix = crossed
    values, weights = np.log(data.values + 1), np.random.default_rng(1).uniform(0.2, 2, data.values.shape)
    fit = fit_least_squares(Observations(full_design(data), values, weights, weights > 0))
    for gene in (0, 15, 59):
        covariance = np.linalg.inv(matrix.T @ (weights[:, [gene]] * matrix))
        expected = covariance @ matrix.T @ (weights[:, gene] * values[:, gene])
        np.testing.assert_allclose(fit.coefficients[1:, gene], expected[:2], rtol=1e-5)
        np.testing.assert_allclose(fit.unscaled_se[1:, gene] ** 2, covariance.diagonal()[:2], rtol=1e-5)
        assert fit.interaction_se[0, gene] ** 2 == pytest.approx([1, -1] @ covariance[:2, :2] @ [1, -1], 1e-5)
    assert set(full_design(data).residual_df(weights > 0)) == {24 - np.linalg.matrix_rank(matrix)}


def test_the_count_model_with_covariates_maximises_the_likelihood(crossed):
    data, matrix = crossed
    counts, ones = (data.values * data.depth[:, None]).round(), np.ones(data.values.shape)
    exposure = ones * data.depth[:, None]
    fit = fit_negative_binomial(
        Observations(full_design(data), counts / exposure, ones, ones > 0, exposure), ones[0] / 20
    )
    for gene in (0, 15):

        def loss(beta, gene=gene):
            return -stats.nbinom.logpmf(counts[:, gene], 20, 20 / (20 + data.depth * np.exp(matrix @ beta))).sum()

        start = np.linalg.lstsq(matrix, np.log(data.values[:, gene]))[0]
        np.testing.assert_allclose(fit.coefficients[1:, gene], optimize.minimize(loss, start).x[:2], atol=1e-3)


@pytest.mark.parametrize("counts", [(30, 200, 150, 160), (1, 90, 80, 100), (500, 40, 3, 2)])
def test_the_interaction_statistic_is_the_root_of_the_likelihood_ratio(counts):
    counts, sizes = np.array(counts), np.array([10, 30, 10, 30])

    def loss(means):
        return -stats.nbinom.logpmf(counts, sizes, sizes / (sizes + means)).sum()

    additive = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 0], [1, 0, 0]])
    null = optimize.minimize(lambda beta: loss(np.exp(additive @ beta)), [4, 0, 0]).fun
    ratio = counts[0] / counts[1] / (counts[2] / counts[3])
    groups = [Group(np.array([float(count)]), np.array([1 / size])) for count, size in zip(counts, sizes, strict=True)]
    expected = np.sign(ratio - 1) * np.sqrt(2 * (null - loss(counts)))
    assert interaction_statistic(np.array([ratio]), *groups)[0] == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("scale", ["counts", "linear", "log"])
def test_an_effect_in_one_context_is_found_there_and_as_an_interaction(lab, scale):
    silent = lab.wild * np.where(lab.GENES == "G0X", 1 / 32, 1)
    rows = [*lab.pair(lab.drift(1), n=3), *[("control", lab.wild)] * 3, *[("G0X", silent)] * 3]
    counts, sheet = lab.study(rows, drug=["Q40"] * 6 + ["DMSO"] * 6)
    result = lab.analyse(np.log2(counts + 1) if scale == "log" else counts, sheet, context="drug", scale=scale)
    assert lab.is_right(result.effects.query("context == 'Q40'")) and lab.is_right(result.interactions)
    assert (result.effects.query("context == 'DMSO'")["qvalue"] <= 0.1).sum() <= 3
    assert set(result.interactions["context"] + " against " + result.interactions["reference"]) == {"Q40 against DMSO"}
    assert 0.02 < (result.interactions.query("gene not in @lab.RESPONDERS")["pvalue"] < 0.05).mean() < 0.08
    assert result.info["warnings"] == []


def test_an_edge_that_shows_in_one_context_or_reverses_in_another_counts(lab, fit_small):
    reverse = lab.wild * 2 ** np.where(np.arange(800) < 50, -lab.log2fc, 0) * np.where(lab.GENES == "G0X", 2**-10, 1)
    rows = [*lab.pair(n=3), *lab.pair(lab.drift(1), n=3)[:3]]
    rows += [("G0X", rows[-1][1] / lab.wild * reverse)] * 3
    counts, sheet = lab.study(rows, context=["a"] * 6 + ["b"] * 6)
    result = fit_small(counts, design=sheet, chunk=None)
    assert len(set(result.edges["target"][:80]) & lab.RESPONDERS) >= 72


def test_cultures_of_a_clone_count_once(lab):
    clones = [(label, mean * lab.drift(0.2)) for label, mean in lab.pair(n=3)]
    counts, sheet = lab.study([row for row in clones for _ in range(4)], 0.1, clone=np.repeat(list("abcdef"), 4))
    unaware, aware = lab.analyse(counts, sheet), lab.analyse(counts, sheet, unit="clone")
    assert not lab.is_right(unaware.effects) and "--unit clone" in " ".join(unaware.info["warnings"])
    assert lab.is_right(aware.effects) and aware.perturbations["samples"].tolist() == [3] and len(aware.samples) == 24
    summed = lab.analyse(counts.T.groupby(np.repeat(counts.columns[::4], 4)).sum().T, sheet[::4].drop(columns="clone"))
    first, second = (result.effects.set_index("gene")["log2fc"] for result in (aware, summed))
    assert (first - second).abs().max() < 0.03


def test_clones_that_are_measured_in_two_contexts_add_no_degrees_of_freedom(lab):
    clones = [(label, mean * lab.drift(0.4)) for label, mean in lab.pair(n=2)]
    counts, sheet = lab.study(clones * 2, 0.05, unit=list("abcd") * 2, context=np.repeat(["x", "y"], 4))
    alone, both = (estimate_effects(rt.read(counts, design=sheet[:n])) for n in (4, 8))
    assert np.median(both.df) < np.median(alone.df) + 1.5


@pytest.mark.parametrize("options", [{"unit": "donor"}, {"unit": "donor", "batch": "day"}, {"batch": ["day", "donor"]}])
def test_a_unit_that_spans_perturbations_pairs_them(lab, options):
    rows = [row for _ in range(4) for row in lab.pair(lab.drift(1))]
    counts, sheet = lab.study(rows, donor=np.repeat([1, 2, 3, 4], 2), day=np.repeat(["mon", "tue"], 4))
    assert lab.is_right(lab.analyse(counts, sheet, **options).effects)
    assert "--batch donor" in " ".join(lab.analyse(counts, sheet).info["warnings"])


def test_a_library_that_was_sequenced_in_two_runs_is_one_sample(lab):
    libraries, run = [(label, mean * lab.drift(0.15)) for label, mean in lab.pair(n=3)], lab.drift(0.5)
    rows = libraries + [(label, mean * run) for label, mean in libraries]
    counts, sheet = lab.study(rows, 0, unit=list("abcdef") * 2, batch=np.repeat(["one", "two"], 6))
    result = lab.analyse(counts, sheet)
    assert lab.is_right(result.effects) and result.perturbations["samples"].tolist() == [3]


def test_a_number_is_adjusted_for_and_an_unused_one_is_named(lab):
    slope, quality = np.log2(lab.drift(0.4)), np.array([6.1, 7, 8.2, 9, 6.5, 7.4, 8.8, 9.5, 9.9, 8.1])
    rows = [(label, mean * 2 ** (slope * (rin - 8))) for (label, mean), rin in zip(lab.pair(n=5), quality, strict=True)]
    counts, sheet = lab.study(rows, RIN=quality)
    adjusted, plain = lab.analyse(counts, sheet, covariate="RIN"), lab.analyse(counts, sheet)
    assert lab.is_right(adjusted.effects) and "adjusted for: RIN (a number)" in adjusted.info["input"]["summary"]
    assert "--covariate RIN" in " ".join(plain.info["warnings"])


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"sex": list("fffmmm")}, {"covariate": "sex"}, "column sex is confounded with the perturbation"),
        ({"a": list("xyxyxy"), "clone": list("112334")}, {"batch": "a,clone"}, "column clone is confounded"),
        ({"age": [1, 2, None, 4, 5, 6]}, {"covariate": "age"}, "no age is given for S03"),
        ({"age": [1, 2, "3y", 4, 5, 6]}, {"covariate": "age"}, "holds numbers and also 3y"),
        ({"drug": ["a", "b", "", "a", "b", "a"]}, {"context": "drug"}, "no context is given for S03"),
        ({}, {"unit": "clone"}, "--unit clone: .* no such column"),
    ],
)
def test_a_design_that_cannot_be_estimated_is_refused_by_name(lab, columns, options, message):
    with pytest.raises(rt.InputError, match=message):
        lab.analyse(*lab.study(lab.pair(n=3), **columns), **options)


def test_every_effect_says_what_it_was_compared_with(lab):
    rows = [*lab.pair(n=3), *[("G0X", lab.mutant)] * 3]
    by_context = lab.analyse(*lab.study(rows, context=["a"] * 6 + ["b"] * 3))
    assert by_context.perturbations[["reference", "flag"]].to_numpy().tolist() == [
        ["control", ""],
        ["samples of other batches", "no control in its context"],
    ]
    by_time = lab.analyse(*lab.study(rows, day=[1] * 6 + [3] * 3), time="day")
    assert by_time.perturbations["flag"].tolist() == ["", "no control at its time"]
    assert by_time.effects.groupby("time")["reference"].first().tolist() == ["control", "earlier control"]


def test_cells_are_pooled_within_contexts_and_units(studies):
    study = studies.cells(size=240, perturbations=2)
    rng = np.random.default_rng(0)
    table = study.table.assign(line=rng.choice(["A", "B"], len(study.table)), donor=rng.choice(3, len(study.table)))
    result = rt.differential_expression(table, context="line", unit="donor", **study.options)
    assert len(result.samples) == 18 and result.samples["cells"].sum() == len(table)
    assert result.info["effects"]["noise_from"] == "replicates" and (result.perturbations["responding"] >= 8).all()
    assert (result.interactions["qvalue"] <= 0.1).sum() <= 2

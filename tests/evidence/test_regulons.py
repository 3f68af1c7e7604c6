"""A prior is tested on the study, and its regulons are extended."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score

import rids_torch as rt
from rids_torch.cli.outcome import outcome
from rids_torch.evidence.prior.regulons import Neighbours, _logistic_regression
from rids_torch.evidence.two_groups import fit_listing_gain

GENES = np.array([f"G{number}" for number in range(320)], dtype=object)
PAIR = ["source", "target"]
TRUE = pd.DataFrame({"source": [f"TF{n // 30}" for n in range(240)], "target": GENES[80:], "weight": [1, 1, -1] * 80})
KNOWN, NEW = TRUE[::2], TRUE[1::2]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def table():
    """Eight regulators, which are not measured, each drive thirty genes over 40 knockouts of other genes."""
    rng = np.random.default_rng(0)
    values = 8 + rng.normal(0, 0.3, (44, 320))
    values[4:, 80:] += np.repeat(rng.normal(0, 0.6, (40, 8)), 30, axis=1) * TRUE["weight"].to_numpy()
    values[4 + np.arange(40), np.arange(40)] -= 4
    return pd.DataFrame(values, columns=GENES).assign(perturbation=["control"] * 4 + list(GENES[:40]))


def fit(table, prior, **options):
    return rt.fit(table, prior=prior, steps=5, threads=1, scale="log", **options)


@pytest.fixture(scope="module")
def result(table):
    return fit(table, KNOWN)


def scrambled(prior):
    return prior.assign(target=np.random.default_rng(0).permutation(prior["target"])).drop_duplicates(PAIR)


def test_leaving_a_gene_out_is_the_same_as_fitting_without_it():
    rng = np.random.default_rng(0)
    profiles = rng.normal(size=(30, 5))
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True)
    known, kernel = 1.0 * (rng.random((30, 2)) < 0.3), np.abs(profiles @ profiles.T) ** 3
    left_out = Neighbours(profiles, np.arange(30), sparse.csc_array(known)).left_out(sparse.csc_array(known))
    ridge = KernelRidge(alpha=1.5, kernel="precomputed").fit(kernel[1:, 1:], known[1:] - known[1:].mean(0))
    np.testing.assert_allclose(left_out[0], ridge.predict(kernel[:1, 1:])[0], atol=1e-6)


def test_the_logistic_regression_is_that_of_scikit_learn():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(500, 3)), rng.uniform(1, 3, 500)
    x = (x - x.mean(0)) / x.std(0)
    y = x @ [2, -1, 0] + rng.logistic(size=500) > 2
    theirs = LogisticRegression(tol=1e-9).fit(x, y, weights)
    np.testing.assert_allclose(_logistic_regression(x, y, weights), [*theirs.intercept_, *theirs.coef_[0]], atol=1e-4)


@pytest.mark.parametrize("ratio", [1, 20])
def test_the_gain_from_being_listed_is_recovered(ratio):
    rng = np.random.default_rng(0)
    probability = rng.beta(0.1, 2, 100_000)
    listed = rng.random(100_000) < np.where(rng.random(100_000) < probability, ratio, 1) * 0.01
    assert fit_listing_gain(probability[listed], probability.mean()) == pytest.approx(np.log(ratio), abs=0.3)


@pytest.fixture
def new(result):
    return result.edges.query("qvalue <= 0.1 and not in_prior").merge(NEW, how="left", on=PAIR, suffixes=("", "_true"))


def test_few_new_edges_of_any_regulator_are_false(new):
    assert new["weight_true"].isna().mean() <= 0.25


def test_new_targets_of_regulators_that_were_never_measured(result, new):
    assert new["weight_true"].count() >= 0.9 * len(NEW)
    assert new["weight_true"][new["source"].isin(TRUE["source"])].isna().mean() <= 0.05
    assert not (new["weight"] * new["weight_true"] < 0).any()
    assert set(map(tuple, result.edges.query("in_prior")[PAIR].to_numpy())) == set(map(tuple, KNOWN[PAIR].to_numpy()))


def test_the_evidence_names_known_targets_of_the_same_regulator(result):
    evidence = result.evidence.merge(NEW)
    named = evidence.assign(target=evidence["resembles"].str.split(", ")).explode("target")
    assert len(named) == 3 * len(NEW) == len(named[PAIR].merge(KNOWN))


def test_the_outcome_is_recorded_shown_saved_and_exported(result, tmp_path):
    test = result.info["prior"]
    assert test["passed"] and test["auroc"] > 0.95 and test["scrambled"] == pytest.approx(0.5, abs=0.08)
    assert "passed, with AUROC" in outcome(result._run)
    result.save(tmp_path)
    loaded = rt.load(tmp_path)
    for name in ("edges", "evidence", "activities"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_dtype=False)
    loaded.report(tmp_path / "report.html")
    assert "The data bear out the prior" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert {known for *_, known in loaded.to_networkx().edges(data="in_prior")} == {True, False}
    with pytest.raises(rt.InputError, match="TF0 was neither measured nor perturbed"):
        loaded.predict("TF0")


def test_a_regulon_that_the_data_do_not_show_is_doubted(table):
    prior = pd.concat([KNOWN, pd.DataFrame({"source": "FAKE", "target": GENES[81::6], "weight": 1})])
    assert fit(table, prior).info["prior"]["doubted"] == ["FAKE"]


def test_a_scrambled_prior_leaves_the_ranking_alone(table):
    misled, plain = fit(table, scrambled(KNOWN)), fit(table, None)
    assert not misled.info["prior"]["passed"] and "NOT borne out" in outcome(misled._run)
    pd.testing.assert_frame_equal(misled.edges[[*PAIR, "score"]], plain.edges[[*PAIR, "score"]])


def test_a_list_may_name_regulators_that_only_the_prior_knows(table):
    listed = {"TF1", "TF2", "TF3", "TF4", "G0"}
    assert set(fit(table, KNOWN, regulators=listed).edges["source"]) == listed


def test_in_a_small_study_the_perturbed_gene_leads_and_supported_edges_rise():
    rng = np.random.default_rng(0)
    values = 8 + rng.normal(0, 0.1, (6, 320))
    values[3:, [0, 1, *range(80, 140)]] -= 2
    table = pd.DataFrame(values, columns=GENES).assign(perturbation=["control"] * 3 + ["G0"] * 3)
    regulons = {"G0": [*GENES[80:100], *GENES[200:205]], "G1": GENES[110:140], "G2": GENES[250:280]}
    prior = pd.Series(regulons).explode().rename_axis("source").reset_index(name="target")
    result = fit(table, prior)
    edges = result.edges.set_index(PAIR)["probability"]
    assert not result.info["prior"]["tested"] and set(result.edges["source"][:20]) == {"G0"}
    assert edges["G0"][GENES[80:100]].min() > edges["G0"][GENES[100:140]].median() > edges["G0"][GENES[200:205]].max()
    assert 0.5 > edges["G1"].min() > 10 * edges["G2"].max()


def test_half_of_a_real_network_gives_the_other_half(real_data):
    stem = real_data / "precise"
    data, gold = (
        rt.read(stem / "expression.tsv.gz", scale="log"),
        pd.read_table(stem / "gold.tsv.gz", names=[*PAIR, "edge"]),
    )
    given = gold["target"].isin(np.random.default_rng(0).permutation(data.genes)[::2])
    edges = rt.fit(data, prior=gold[given].query("edge == 1")[PAIR], regulators=stem / "regulators.txt", steps=1).edges
    scored = gold[~given].merge(edges, how="left").fillna({"score": -99})
    assert average_precision_score(scored["edge"], scored["score"]) > 0.53

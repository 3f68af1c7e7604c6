"""Binding as evidence, on simulated genomes whose direct targets are known, and on the guide's study."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special
from sklearn.metrics import average_precision_score

import rids_torch as rt
from rids_torch.evidence.two_groups import Parameter, as_tensor, fit_two_groups

pytestmark = pytest.mark.filterwarnings("ignore")
GENES = [f"G{n}" for n in range(1500)]
STARTS = pd.DataFrame({"gene": GENES, "chrom": "chr1", "tss": 200_000 * np.arange(1, len(GENES) + 1), "strand": "+"})


def regulator(rng, sign=1, reach=500):
    """Return the log2 fold changes without it, a mask of its direct targets, and its peaks."""
    kind = rng.choice(["direct", "indirect", "none"], len(GENES), p=[0.1, 0.15, 0.75])
    kind[:2] = "none"  # the regulators themselves
    direct = kind == "direct"
    change = rng.uniform(0.8, 2.5, len(GENES)) * np.where(direct, -sign, rng.choice([-1, 1], len(GENES)))
    near = STARTS["tss"][np.where(direct, 0.9, 0.05) > rng.random(len(GENES))].to_numpy()
    summits = np.r_[near + rng.integers(-reach, reach, len(near)), rng.integers(1000, STARTS["tss"].max(), 300)]
    peaks = pd.DataFrame({"chrom": "chr1", "start": summits - 100, "end": summits + 100})
    return change * (kind != "none"), direct, peaks


def study(rng, groups):
    """Simulate triplicates. Each group is its cells of the sheet, and its log2 fold changes."""
    level, counts, rows = rng.uniform(200, 3000, len(GENES)), [], []
    for cells, change in groups:
        mean = level * 2.0**change * np.where(np.array(GENES) == cells["perturbation"], 0.01, 1)
        counts += list(rng.poisson(mean * rng.gamma(100, 0.01, (3, len(GENES)))))
        rows += [cells] * 3
    sheet = pd.DataFrame(rows).assign(sample=[f"s{n}" for n in range(len(rows))])
    return rt.read(pd.DataFrame(np.array(counts).T, GENES, sheet["sample"]), design=sheet)


def one_knockout(**options):
    rng = np.random.default_rng(0)
    change, direct, peaks = regulator(rng, **options)
    return study(rng, [({"perturbation": "control"}, 0), ({"perturbation": "G0"}, change)]), direct, peaks


def edges_of(result, source="G0"):
    return result.edges.query("source == @source").set_index("target").reindex(GENES).fillna({"probability": 0})


def precision(result, direct, source="G0"):
    return average_precision_score(direct, edges_of(result, source)["probability"])


@pytest.fixture(scope="module")
def knockout():
    data, direct, peaks = one_knockout()
    return data, direct, peaks, rt.fit(data, steps=1), rt.fit(data, binding=peaks, annotation=STARTS, steps=1)


def test_the_two_groups_fit_is_bayes_rule_at_the_true_parameter():
    rng = np.random.default_rng(0)
    logits = rng.normal(-1, 1, 20_000)
    seen = rng.normal(2.0 * (rng.random(len(logits)) < special.expit(logits)))
    fit = fit_two_groups(logits, lambda shift: shift * as_tensor(seen) - shift**2 / 2, [Parameter(1, 1)])
    assert fit.parameters[0] == pytest.approx(2, abs=0.05)
    np.testing.assert_allclose(special.expit(fit.logits), special.expit(logits + 2 * seen - 2), atol=0.02)


def test_without_binding_the_edges_follow_the_pvalues_and_none_is_confident(knockout):
    alone = knockout[3]
    pvalues = alone.effects.set_index("gene")["pvalue"][alone.edges["target"][:300]]
    assert pvalues.is_monotonic_increasing
    assert 0.3 < alone.edges["probability"][:200].mean() < 0.5 < alone.edges["qvalue"].min()


def test_peaks_tell_direct_targets_from_other_responders_at_the_stated_rate(knockout):
    _, direct, _, alone, bound = knockout
    assert precision(alone, direct) < 0.55 and precision(bound, direct) > 0.9
    called = (edges_of(bound)["qvalue"] <= 0.1).to_numpy()
    assert direct[called].mean() >= 0.85 and called[direct].mean() >= 0.8
    assert bound.info["binding"]["G0"]["targets"] == pytest.approx(direct.sum(), rel=0.15)


@pytest.mark.parametrize(("sign", "reach", "direction"), [(1, 500, "activates"), (-1, 20_000, "represses")])
def test_the_study_shows_the_direction_and_the_reach(sign, reach, direction):
    data, _, peaks = one_knockout(sign=sign, reach=reach)
    found = rt.fit(data, binding=peaks, annotation=STARTS, steps=1).info["binding"]["G0"]
    assert found["direction"] == direction
    assert reach / 2 < found["reach"] < 1.2 * reach


def test_peaks_that_say_nothing_change_nothing_and_the_fit_says_so(knockout):
    data, _, peaks, alone, _ = knockout
    shuffled = STARTS.assign(gene=np.random.default_rng(0).permutation(GENES))
    result = rt.fit(data, binding=peaks, annotation=shuffled, steps=1)
    assert not result.info["binding"]["G0"]["passed"]
    pd.testing.assert_series_equal(edges_of(result)["probability"], edges_of(alone)["probability"])


def test_a_list_of_bound_genes_serves_as_peaks_do(knockout):
    data, direct, _, _, bound = knockout
    listed = edges_of(bound).query("distance <= 1000").index
    result = rt.fit(data, binding=pd.DataFrame({"gene": listed}), steps=1)
    assert precision(result, direct) > 0.9
    assert set(result.edges.query("bound == 1")["target"]) == set(listed)


def test_each_source_has_its_share_of_the_score_and_no_path_is_claimed_to_be_sought(knockout):
    alone, bound = knockout[3:]
    evidence = bound.evidence
    np.testing.assert_allclose(evidence["from_expression"] + evidence["from_binding"], bound.edges["score"], atol=1e-4)
    np.testing.assert_allclose(evidence["from_expression"], edges_of(alone)["score"][evidence["target"]], atol=1e-4)
    assert not evidence["between_sought"].any()


def test_the_run_keeps_the_binding_and_its_figure(knockout, tmp_path):
    pytest.importorskip("matplotlib")
    bound = knockout[4]
    bound.save(tmp_path / "run")
    loaded = rt.load(tmp_path / "run")
    assert loaded.info["binding"] == bound.info["binding"]
    axes = rt.plot.binding(loaded, "G0")
    strongest_activated, background = axes.patches[0].get_height(), axes.lines[0].get_ydata()
    assert 0.4 < strongest_activated < 0.7 and background.max() < 0.07  # 0.9 · 0.1 / 0.175 and 0.05, as simulated


def test_each_of_two_regulators_is_weighed_by_its_own_peaks_in_whichever_context_it_acts():
    rng = np.random.default_rng(1)
    (first, of_first, peaks), (second, _, _), (_, _, unrelated) = (regulator(rng) for _ in range(3))
    changes = {("control", "rest"): 0, ("G0", "rest"): 0, ("G1", "rest"): second}
    changes |= {("control", "heat"): 0, ("G0", "heat"): first, ("G1", "heat"): second}
    data = study(rng, [({"perturbation": gene, "context": where}, each) for (gene, where), each in changes.items()])
    result = rt.fit(data, binding={"G0": peaks, "G1": unrelated}, annotation=STARTS, steps=1)
    assert {gene: test["passed"] for gene, test in result.info["binding"].items()} == {"G0": True, "G1": False}
    assert precision(result, of_first) > 0.85
    assert set(result.evidence.query("source == 'G0'")["context"][:50]) == {"heat"}


def test_a_response_that_grows_over_time_is_weighed_too():
    rng = np.random.default_rng(2)
    change, direct, peaks = regulator(rng)
    later = [({"perturbation": "G0", "time": hours}, change * hours / 24) for hours in (6, 12, 24)]
    data = study(rng, [({"perturbation": "control", "time": 0}, 0), *later])
    assert precision(rt.fit(data, binding=peaks, annotation=STARTS, steps=1), direct) > 0.85


@pytest.mark.parametrize(("mode", "sign"), [("activation", 1), ("inhibition", -1)])
def test_a_protein_that_is_switched_has_edges_and_predictions_though_its_mrna_stays(mode, sign):
    rng = np.random.default_rng(3)
    counts = pd.DataFrame(rng.poisson(1000, (300, 6)), GENES[:300], list("abcdef"))
    counts.iloc[1:11, 3:] = rng.poisson(1000 * 4.0**sign, (10, 3))
    sheet = pd.DataFrame({"sample": counts.columns, "perturbation": ["control"] * 3 + ["G0"] * 3, "mode": mode})
    result = rt.fit(counts, design=sheet)
    best = result.edges[:10]
    assert set(best["target"]) == set(GENES[1:11]) and (best["weight"] > 0).all() and best["trained"].all()
    predicted = result.predict(result.perturbations["label"])
    np.testing.assert_allclose(predicted[GENES[1:11]], 1000 * 4.0**sign, rtol=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_genes_that_are_not_expressed_change_no_probability(knockout, seed):
    """A stray read in them shifts the effects' trend of the variance a little, and so the order of like p-values."""
    data, alone, rng = knockout[0], edges_of(knockout[3])["probability"], np.random.default_rng(seed)
    counts = pd.DataFrame((data.values * data.depth[:, None]).round().T, data.genes, data.sheet["sample"])
    stray = seed % 2
    reads = rng.poisson(0.05 * stray, (rng.integers(1, 5000), 6))
    added = pd.DataFrame(reads, [f"X{n}" for n in range(len(reads))], counts.columns)
    sheet = pd.DataFrame({"sample": counts.columns, "perturbation": ["control"] * 3 + ["G0"] * 3})
    result = rt.fit(pd.concat([counts, added]).sample(frac=1, random_state=rng), design=sheet, steps=1)
    assert not result.edges["target"].isin(added.index).any()
    found = edges_of(result)["probability"]
    np.testing.assert_allclose(found.nlargest(200), alone.nlargest(200), atol=1e-3)
    if not stray:
        np.testing.assert_allclose(found, alone, atol=1e-3)


def test_a_wrapped_classifier_warns_that_the_prior_is_bypassed_until_it_declares():
    simulated = rt.simulate(30, 10, degree=2, noise=0.02, signed=True)
    prior = simulated.gold[simulated.gold.iloc[:, 2] == 1].iloc[::2, :2].set_axis(["source", "target"], axis=1)
    wrapped = torch.nn.Sequential(rt.EdgeClassifier.load())
    with pytest.warns(UserWarning, match="reads_prior"):
        rt.fit(simulated.expression, prior=prior, classifier=wrapped, steps=1)
    wrapped.reads_prior = False
    bare, declared = (rt.fit(simulated.expression, prior=prior, classifier=each, steps=1) for each in (None, wrapped))
    pd.testing.assert_frame_equal(declared.edges, bare.edges)


def test_a_prior_that_lacks_the_perturbed_gene_is_warned_of(knockout):
    prior = pd.DataFrame({"source": "G1", "target": GENES[2:40]})
    with pytest.warns(UserWarning, match="lists no target of G0"):
        rt.fit(knockout[0], prior=prior, steps=1)


@pytest.mark.parametrize(
    ("option", "path", "least"),
    [("binding", "counts/p53/bound.txt", 0.8), ("prior", "knowledge/collectri.csv.gz", 0.5)],
)
def test_p53_regulates_its_textbook_targets_by_a_list_or_by_a_human_prior(real_data, option, path, least):
    p53 = real_data / "counts/p53"
    names = {"design": p53 / "samples.csv", "gene_map": real_data / "knowledge/mouse_biomart.tsv.gz"}
    result = rt.fit(p53 / "counts.tsv.gz", **names, **{option: real_data / path}, steps=1)
    targets = result.edges.query("source == 'Trp53'").set_index("target").loc[["Cdkn1a", "Bbc3", "Mdm2"]]
    assert (targets["probability"] >= least).all() and (targets["weight"] > 0).all()

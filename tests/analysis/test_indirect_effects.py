"""What the network misses, contexts and doses, on studies whose responses pass through no measured gene."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge

import rids_torch as rt
from rids_torch.analysis import baselines, holdout, indirect
from rids_torch.analysis.experiments import Experiments
from rids_torch.sheet.conditions import Perturbation

pytestmark = pytest.mark.filterwarnings("ignore")
GENES, TARGETS, NOISE = [f"G{n}" for n in range(260)], 14, 0.15
PAIRS = [(a, b) for a in range(TARGETS - 1) for b in range(a)]


def label(genes):
    return "+".join(f"G{gene}_OE" for gene in genes)


class Screen:
    """Each raised gene drives three hidden programmes, which saturate. The last gene is never perturbed."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.drive, self.programmes = rng.normal(0.4, 1, (TARGETS, 3)), rng.normal(0, 0.5, (3, len(GENES)))
        self.programmes[:, :TARGETS] = 0
        pairs = [PAIRS[index] for index in rng.permutation(len(PAIRS))]
        self.seen, self.unseen = [(gene,) for gene in range(TARGETS - 1)] + pairs[:45], pairs[45:]
        rows = [(), (), (), *self.seen]
        self.table = pd.DataFrame(rng.normal(self.truth(rows), NOISE), columns=GENES)
        self.table["perturbation"] = [label(row) or "control" for row in rows]

    def truth(self, rows):
        doses = np.array([np.isin(range(len(GENES)), row) for row in rows]) * 1.0
        return 8 + 4 * doses + np.tanh(doses[:, :TARGETS] @ self.drive) @ self.programmes


@pytest.fixture(scope="module")
def screen():
    return Screen()


@pytest.fixture(scope="module")
def result(screen):
    return rt.fit(screen.table, scale="log", holdout=True, steps=100)


def squared_error(predicted, truth):
    return np.square(np.asarray(predicted) - truth)[:, TARGETS:].mean()


def test_pairs_are_predicted_better_than_by_ridge_regression_at_its_best_penalty(screen, result):
    def doses(rows):
        return [np.isin(range(TARGETS), row) for row in rows]

    measured, truth = screen.table[GENES][3:], screen.truth(screen.unseen)
    ridges = [
        Ridge(alpha).fit(doses(screen.seen), measured).predict(doses(screen.unseen)) for alpha in (0.1, 0.3, 1, 3)
    ]
    ours = result.predict(map(label, screen.unseen))
    assert squared_error(ours, truth) < 0.9 * min(squared_error(each, truth) for each in ridges)


@pytest.mark.parametrize("noise", [False, True])
def test_intervals_hold_the_true_level_or_a_new_measurement(screen, result, noise):
    truth = np.random.default_rng(1).normal(screen.truth(screen.unseen), NOISE * noise)
    bounds = result.predict_intervals(map(label, screen.unseen), 0.9, noise=noise)
    low, high = (bounds[end].to_numpy().reshape(truth.shape) for end in ("low", "high"))
    assert 0.85 <= ((low <= truth) & (truth <= high))[:, TARGETS:].mean() <= 0.99


def test_a_gene_that_was_never_perturbed_starts_from_the_mean_response_with_wider_intervals(screen, result):
    with pytest.warns(UserWarning, match="never perturbed G13"):
        bounds = result.predict_intervals(["G13=16x", "G0_OE"])
    bounds = bounds[bounds["gene"].isin(GENES[TARGETS:])]
    untried, tried = (bounds[bounds["perturbation"] == name] for name in ("G13=16x", "G0_OE"))
    mean = screen.truth([(gene,) for gene in range(TARGETS - 1)]).mean(0)[TARGETS:]
    assert np.corrcoef(untried["predicted"], mean)[0, 1] > 0.7
    assert (untried["high"] - untried["low"]).mean() > 1.2 * (tried["high"] - tried["low"]).mean()


def test_a_mode_means_what_the_study_did_and_other_doses_are_warned_of(screen, result):
    assert result.predict("G0_OE")["G0"].item() == pytest.approx(screen.table["G0"][3])
    with pytest.warns(UserWarning, match="G0 was only raised"):
        result.predict("G0")
    with pytest.warns(UserWarning, match="dose of G0 lies beyond"):
        result.predict("G0=1000x")


def test_the_control_stays_and_a_small_dose_does_little(result):
    control, unchanged, small, whole = result.predict(["control", "G1=1x", "G1=1.1x", "G1_OE"]).to_numpy()[:, TARGETS:]
    np.testing.assert_allclose(unchanged, control, atol=1e-3)
    assert np.abs(small - control).mean() < 0.15 * np.abs(whole - control).mean()


def test_a_network_without_edges_says_nothing_alone(screen, result, tmp_path):
    result.save(tmp_path)
    loaded = rt.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.predict_intervals("G1_OE+G2_OE"), result.predict_intervals("G1_OE+G2_OE"))
    with torch.no_grad():
        loaded.network.A.zero_()
    empty = loaded.with_network(loaded.network, rt.read(screen.table, scale="log"))
    control, alone = empty.predict(["control", "G1_OE"], network_only=True).to_numpy()[:, TARGETS:]
    np.testing.assert_allclose(alone, control, atol=1e-4)
    assert squared_error(empty.predict("G1_OE"), screen.truth([(1,)])) < 0.3 * squared_error(
        [8 + 0 * screen.truth([()])[0]], screen.truth([(1,)])
    )


def test_the_holdout_reports_the_network_alone_and_ridge_regression(result):
    errors = result.info["holdout"]["kinds"]["unseen combinations"]
    assert errors["error"] < errors["network"] and errors["ridge"] < errors["no_change"]


def test_the_holdouts_ridge_is_that_of_scikit_learn(monkeypatch):
    monkeypatch.setattr(baselines, "_PENALTIES", [0.7])
    rng, genes = np.random.default_rng(0), [Perturbation(name, "knockout") for name in "ABCD"]
    seen, new = [(gene,) for gene in genes] + [tuple(genes[:2]), tuple(genes[1:3])], [tuple(genes[2:])]
    responses = rng.normal(size=(len(seen), 5))
    doses = [[1, *(gene in condition for gene in genes)] for condition in seen + new]
    expected = Ridge(0.7, fit_intercept=False).fit(doses[:-1], responses).predict(doses[-1:])
    np.testing.assert_allclose(holdout.ridge_responses(dict(zip(seen, responses, strict=True)), new), expected)


def test_suggested_pairs_are_untried(screen, result):
    pairs = [sorted(int(gene[1:]) for gene in pair.split("+")) for pair in result.suggest(5).attrs["pairs"]]
    assert pairs and all(tuple(pair[::-1]) in screen.unseen for pair in pairs)


def test_the_dual_weights_are_those_of_a_gaussian_process(monkeypatch):
    monkeypatch.setattr(indirect, "_RATIOS", np.array([2.5]))
    rng = np.random.default_rng(0)
    features, errors, residuals = rng.normal(size=(9, 4)), rng.uniform(0.5, 2, 9), rng.normal(size=(9, 3))
    kernel = features @ features.T
    expected = np.linalg.solve(kernel + np.diag(errors**2) / 2.5, residuals)
    spectrum = indirect._spectrum(kernel, errors)
    np.testing.assert_allclose(indirect._posterior(*spectrum, residuals, errors)[0], expected)


def additive_experiments(rng, departure):
    """Return 30 singles and 150 pairs, and their true changes, in which a product departs from addition."""
    members = np.vstack([np.eye(30), [np.isin(range(30), rng.choice(30, 2, replace=False)) for _ in range(150)]])
    effects = rng.normal(0, 2, (30, 70))
    truth = members @ effects + departure * (np.square(members @ effects) - members @ effects**2)
    truth = np.hstack([np.zeros((180, 30)), truth])
    clamps = np.where(np.pad(members, [(0, 0), (0, 70)]), 0, np.nan)
    doses = pd.DataFrame({"gene": range(30), "mode": "knockout", "dose": "", "context": 0, "level": 0.0})
    changes = np.where(np.isnan(clamps), rng.normal(truth), np.nan)
    return Experiments(
        ("",), np.ones((1, 100)), doses, np.zeros(180, int), clamps, clamps, changes, np.ones(180)
    ), truth


@pytest.mark.parametrize(("departure", "trust"), [(0.2, 1), (0.1, 0.5), (0, 0)])
def test_the_network_is_trusted_as_far_as_the_pairs_bear_it_out(departure, trust):
    study, _ = additive_experiments(np.random.default_rng(0), departure)
    _, by_network = additive_experiments(np.random.default_rng(0), 0.2)
    assert indirect.learn_indirect_effects(study, by_network, np.ones(100)).trust.item() == pytest.approx(
        trust, abs=0.05
    )


def test_solving_in_blocks_loses_little(monkeypatch):
    (study, truth), errors = additive_experiments(np.random.default_rng(0), 0), []
    for block in (180, 60):
        monkeypatch.setattr(indirect, "_BLOCK", block)
        learned = indirect.learn_indirect_effects(study, 0 * truth, np.ones(100))
        term = learned(torch.tensor(study.clamps), torch.ones(len(truth), 100), torch.tensor(study.context))
        errors.append(np.square(term.detach().numpy() - truth)[:, 30:].mean())
    assert errors[0] < 0.3 and errors[1] < 0.6  # a single measurement has 1


@pytest.fixture(scope="module")
def two_contexts():
    """Under stress, ten genes rise from 100 to 2,000 counts, unless G0 is knocked out. G1 and G2 act in both."""
    rng, rows, counts = np.random.default_rng(0), [], []
    for context in ("rest", "stress"):
        for gene in ("control", "G0", "G1", "G2"):
            mean = np.full(len(GENES), 500.0)
            mean[10:20] = 2000 if context == "stress" and gene != "G0" else 100
            mean[20:30] *= 0.2 if gene in ("G1", "G2") else 1
            counts += list(rng.poisson(mean * (np.array(GENES) != gene), (3, len(GENES))))
            rows += [{"perturbation": gene, "context": context}] * 3
    return rt.fit(pd.DataFrame(counts, columns=GENES).join(pd.DataFrame(rows)), holdout=True)


@pytest.mark.parametrize(("context", "levels"), [("rest", [100, 100]), ("stress", [2000, 100])])
def test_each_context_has_its_control_and_its_response(two_contexts, context, levels):
    predicted = two_contexts.predict(["control", "G0"], context=context)[GENES[10:20]]
    np.testing.assert_allclose(predicted.mean(axis=1), levels, rtol=0.15)
    assert f"G0 in {context}" in set(two_contexts.steady_states["condition"])


def test_the_reference_context_is_named_and_an_unknown_one_refused(two_contexts):
    with pytest.warns(UserWarning, match="context 'rest'"):
        assert two_contexts.predict("control")["G10"].item() < 150
    with pytest.raises(rt.InputError, match="no context 'cold'; it has rest"):
        two_contexts.predict("G0", context="cold")
    assert two_contexts.info["holdout"]["conditions"] == 2  # one gene, in both contexts


def test_steering_starts_from_the_control_of_its_context(two_contexts):
    goal = dict.fromkeys(GENES[10:20], 100)
    assert two_contexts.steer(goal, n=1, context="stress")["perturbation"][0] == "G0"
    with pytest.warns(UserWarning, match="no perturbation gets much nearer"):
        two_contexts.steer(goal, n=1, context="rest")


def test_steering_finds_the_measured_dose_that_fits_the_goal():
    rng, left = np.random.default_rng(0), {"control": 1, "G0_KD": 0.5, "G0_KO": 0}
    mean = np.where(np.arange(30) < 8, 100 * np.array(list(left.values()))[:, None] + 20 * (np.arange(30) > 0), 100)
    table = pd.DataFrame(np.repeat(mean, 3, axis=0) * rng.normal(1, 0.02, (9, 30)), columns=GENES[:30])
    result = rt.fit(table.assign(perturbation=np.repeat(list(left), 3)), scale="linear")
    for level, best in (70, "G0_KD"), (20, "G0"):
        assert tuple(result.steer(dict.fromkeys(GENES[1:8], level), n=1).loc[0, ["perturbation", "untested"]]) == (
            best,
            "",
        )


def test_the_module_has_a_control_for_each_context(two_contexts):
    model = two_contexts.to_model()
    levels = model(torch.full((2, len(GENES)), torch.nan), [1, 0]).x
    np.testing.assert_allclose(two_contexts.to_table(levels)["G10"], [2000, 100], rtol=0.15)
    levels[0, 10].backward()
    assert model.controls.grad[1, 10] == pytest.approx(1, abs=0.01) and not model.controls.grad[0].any()

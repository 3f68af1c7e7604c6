"""Steady-state training, and the predictions that rest on it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import rids_torch as rt
from rids_torch import train
from rids_torch.training.steady_state import SteadyStateTrainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NETWORK = {"graph": "scale-free", "degree": 2, "signed": True, "seed": 1}


@pytest.fixture(scope="module")
def study():
    return rt.simulate(30, 30, noise=0.03, **NETWORK)


@pytest.fixture(scope="module")
def result(study):
    return rt.fit(study.expression, device="cpu")


@pytest.fixture(scope="module")
def truth():
    """The same knockouts without noise; NaN for the gene that is knocked out."""
    table = rt.simulate(30, 30, **NETWORK).expression.set_index("perturbation").iloc[1:]
    return table.mask(table.index.to_numpy()[:, None] == table.columns.to_numpy())


def error(predicted, truth):
    return np.nanmean((predicted.to_numpy() - truth.to_numpy()) ** 2)


def test_the_solved_states_come_nearer_the_data_and_are_truer_than_it(study, result, truth, monkeypatch):
    monkeypatch.setattr(train, "SteadyStateTrainer", lambda *args, **_: SteadyStateTrainer(*args[:4], steps=0))
    before = rt.fit(study.expression, device="cpu")
    measured = study.expression.set_index("perturbation").loc[truth.index].where(truth.notna())
    solved = result.predict(truth.index)
    assert error(solved, measured) < error(before.predict(truth.index), measured)
    assert error(solved, truth) < 0.5 * error(measured, truth)


def test_each_gene_learns_a_b_and_only_likely_edges_get_a_weight(result):
    network = result.network
    assert network.b.std() > 0.01
    target, column = network.weight.nonzero().T
    genes = np.array(result.genes)
    weighted = pd.DataFrame({"source": genes[network.regulators[column]], "target": genes[target]})
    assert len(weighted) > 30 and weighted.merge(result.edges, "left")["probability"].min(skipna=False) >= 0.0299


def test_a_run_that_is_interrupted_resumes_to_the_same_network(study, result, tmp_path, monkeypatch):
    step, taken = SteadyStateTrainer.step, []

    def counted(trainer):
        taken.append(trainer.steps_taken)
        if len(taken) == 22:
            raise KeyboardInterrupt
        step(trainer)

    monkeypatch.setattr(SteadyStateTrainer, "step", counted)
    with pytest.raises(KeyboardInterrupt):
        rt.fit(study.expression, device="cpu", out=tmp_path)
    resumed = rt.fit(study.expression, device="cpu", out=tmp_path, resume=True)
    assert taken[21:23] == [21, 16]
    assert torch.equal(resumed.network.A, result.network.A) and torch.equal(resumed.network.b, result.network.b)


def test_intervals_cover_the_truth_and_widen_with_their_level(result, truth):
    wide, narrow = (result.predict_intervals(truth.index, level) for level in (0.9, 0.5))
    true, free = truth.to_numpy().ravel(), truth.notna().to_numpy().ravel()
    covered = [each["low"].le(true)[free].mul(each["high"].ge(true)[free]).mean() for each in (wide, narrow)]
    assert 0.8 < covered[0] < 1 and covered[1] < covered[0] - 0.1
    np.testing.assert_allclose(wide["predicted"], result.predict(truth.index).to_numpy().ravel(), atol=1e-6)
    with pytest.raises(rt.InputError, match="between 0 and 1"):
        result.predict_intervals("G1", 90)


def test_a_free_gene_levels_off_above_its_highest_measurement_unless_it_has_no_noise(result):
    x, clamp = torch.tensor([[0.7], [1.6], [1.6]]).expand(3, 30), np.tile([[np.nan], [np.nan], [1.6]], 30)
    models = (replace(result._run.model, noise=np.full(30, sd), indirect=None).module for sd in (0.1, 1e-6))
    noisy, clean = (model.complete(x, torch.tensor(clamp))[:, 0] for model in models)
    assert noisy.tolist() == pytest.approx([0.7, 1.03, 1.6]) and clean.tolist() == pytest.approx([0.7, 1.6, 1.6])


def test_predict_says_where_a_simple_rule_did_as_well():
    rng, genes = np.random.default_rng(0), [f"G{number}" for number in range(12)]
    labels = ["control"] * 3 + genes[:6] + [f"G{i}+G{j}" for i in range(6) for j in range(i)]
    table = pd.DataFrame(np.exp(0.02 * rng.standard_normal((len(labels), 12))), columns=genes)
    table.iloc[3:, 6:] *= 2  # every mutant is sick in the same way
    table = table.mask(np.array([[gene in label.split("+") for gene in genes] for label in labels]), 0)
    result = rt.fit(table.assign(perturbation=labels), holdout=True, device="cpu")
    kinds = result.info["holdout"]["kinds"]
    assert set(kinds) == {"unseen genes", "unseen combinations"}
    assert all(
        kind["loses_to"] == "ridge" and kind["network"] > kind["error"] > kind["ridge"] for kind in kinds.values()
    )
    for label, kind in (("G0+G1", "combinations"), ("G9", "genes")):
        with pytest.warns(UserWarning, match=f"unseen {kind}.*no better than"):
            result.predict(label)

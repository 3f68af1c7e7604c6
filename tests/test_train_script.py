"""scripts/train.py, from a table to a saved run."""

import json
import runpy
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rids_torch as rt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "train.py"))


@pytest.fixture(scope="module")
def train(script, tmp_path_factory):
    file = tmp_path_factory.mktemp("study") / "expression.tsv"
    study = rt.simulate(10, 8, family="kinetic", replicates=3)
    study.expression.to_csv(file, sep="\t", index=False)
    flags = ["--epochs", "3", "--response", "spline", "--scale", "linear", "--device", "cpu"]
    return lambda out, *more: script["main"](script["parse"]([str(file), "--out", str(out), *flags, *more]))


def test_an_interrupted_training_resumes_to_a_run_that_beats_the_simple_rules(train, tmp_path, monkeypatch):
    step, steps = rt.ProximalAdam.step, []

    def counted(optimizer):
        if len(optimizer.param_groups) == 5 and optimizer.defaults["lr"] == 0.01:  # the script's, and not a fit's
            steps.append(optimizer.param_groups[0]["rho"])
            if len(steps) == 5:
                raise KeyboardInterrupt
        step(optimizer)

    monkeypatch.setattr(rt.ProximalAdam, "step", counted)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path)
    with pytest.raises(rt.InputError, match="--resume"):
        train(tmp_path)
    time.sleep(1)  # as a restart takes; TensorBoard orders event files by the second in their names
    metrics = train(tmp_path, "--resume")
    assert steps[:10] == [0.3] * 3 + [0.1] * 4 + [0.03] * 3  # only the interrupted step is taken twice

    assert json.loads((tmp_path / "metrics.json").read_text()) == metrics
    assert metrics["model"] < 1.05 * metrics["ridge"] < metrics["mean"] and metrics["ridge"] < metrics["no_change"]
    result, start = rt.load(tmp_path), rt.load(tmp_path / "rids-training" / "final start")
    assert len(result.edges) == metrics["edges"]
    assert not torch.equal(result.response.log_slopes, start.response.log_slopes)
    assert not torch.equal(result.network.b, start.network.b)
    assert np.isfinite(result.predict_intervals("G1+G2")[["low", "high"]]).all(axis=None)
    curve = EventAccumulator(str(tmp_path / "rids-training" / "rho 0.1" / "validation error_ridge")).Reload()
    assert [event.step for event in curve.Scalars("validation error")] == [1, 2, 3]


def test_a_candidate_is_as_good_as_the_best_unless_the_samples_agree_that_it_is_worse(script):
    best = torch.tensor([1.0, 2.0, 3.0, 4.0])
    by_luck, always = best + torch.tensor([1.0, -0.9, 0.8, -0.7]), best + 0.01
    assert script["as_good_as_best"]([always, best, by_luck]) == [1, 2]

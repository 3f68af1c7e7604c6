"""The scripts in scripts/examples, and what they claim."""

import runpy
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rids_torch as rt
from rids_torch.nn.response import RESPONSES, Normalised

EXAMPLES = Path(__file__).parents[1] / "scripts" / "examples"
FIXED_FLOOR = 0.09  # a curve error that no built-in family gets below, whatever its b


@pytest.fixture(scope="module")
def learned_response():
    return runpy.run_path(str(EXAMPLES / "learned_response.py"))


def test_the_training_loop_recovers_the_system():
    found = runpy.run_path(str(EXAMPLES / "training_loop.py"))
    assert found["network"].b[0].item() == pytest.approx(0.5, abs=0.05)
    assert found["weight_error"] < 0.1
    assert found["rest"].settled.all() and found["error"] < 0.1 * found["change"]


def test_fine_tuning_lowers_the_misfit_and_gives_a_run_that_opens(tmp_path):
    tuned = runpy.run_path(str(EXAMPLES / "fine_tune.py"))["main"](tmp_path)
    misfit = [event.value for event in EventAccumulator(str(tmp_path / "fine-tuning")).Reload().Scalars("misfit")]
    assert misfit[-1] < 0.8 * misfit[0]
    loaded = rt.load(tmp_path)
    assert torch.equal(loaded.response.log_slopes, tuned.response.log_slopes)
    np.testing.assert_allclose(loaded.predict("G1+G2"), tuned.predict("G1+G2"), atol=1e-5)


def test_an_and_gate_trained_through_the_steady_state_beats_addition_on_doubles():
    errors = runpy.run_path(str(EXAMPLES / "and_gate.py"))["main"]()
    assert errors["gated"] < 0.2 * errors["additive"]


def test_the_spline_beats_every_built_in_family(learned_response, tmp_path, capsys):
    fits = learned_response["main"](2, tmp_path / "new" / "curves.png")
    means = fits.groupby("response")[learned_response["SCORES"]].mean()
    spline, others = means.loc["spline"], means.drop("spline")
    assert set(means.index) == set(RESPONSES)
    assert spline["AUPR"] > others["AUPR"].max() + 0.01
    assert spline["prediction error"] < 0.75 * others["prediction error"].min()
    assert spline["curve error"] < FIXED_FLOOR / 2
    assert f"{spline['AUPR']:.3f}" in capsys.readouterr().out
    assert matplotlib.image.imread(tmp_path / "new" / "curves.png").std() > 0


@pytest.mark.parametrize("name", ["power", "hill", "saturating"])
def test_no_b_gives_a_built_in_family_that_shape(learned_response, name):
    response, true = Normalised(RESPONSES[name]()), torch.tensor(learned_response["TRUE_CURVE"])
    values = torch.logspace(-2, 2, 100, dtype=torch.float64)
    b = torch.cartesian_prod(*[values] * len(response.initial_b)).view(-1, 1, len(response.initial_b))
    curves = response(torch.linspace(0, 1, len(true), dtype=torch.float64)[None], b)
    assert (curves - true).square().mean(1).sqrt().min() > FIXED_FLOOR

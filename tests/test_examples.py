"""The scripts in scripts/examples, and what they claim."""

import runpy
from pathlib import Path

import matplotlib.image
import pytest
import torch

from rids_torch.nn.response import RESPONSES, Normalised

EXAMPLES = Path(__file__).parents[1] / "scripts" / "examples"
FIXED_FLOOR = 0.09  # a curve error that no built-in family gets below, whatever its b


@pytest.fixture(scope="module")
def learned_response():
    return runpy.run_path(str(EXAMPLES / "learned_response.py"))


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

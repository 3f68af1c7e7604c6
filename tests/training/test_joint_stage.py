"""What a researcher sees of training: its stopping test, the callback, learned responses, the log and the tensors."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import rids_torch as rt

STUDY = rt.simulate(12, 12, degree=2, noise=0.01, signed=True)


class PerRegulator(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_power = nn.Parameter(torch.zeros(12))

    def forward(self, x, regulator):
        return (x.clamp(min=0) + 0.1) ** self.log_power[regulator].exp()


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    calls, out = [], tmp_path_factory.mktemp("watched")
    result = rt.fit(STUDY.expression, response="spline", gold=STUDY.gold, callback=calls.append, out=out, force=True)
    return result, calls, out


def test_the_joint_stage_stops_by_its_test_and_reports_the_delivered_network(watched):
    result, calls, _ = watched
    convergence = result.info["convergence"]
    assert list(dict.fromkeys(call["stage"] for call in calls)) == ["response", "warm start", "joint"]
    assert convergence["joint"] == {"steps": calls[-1]["step"], "converged": True, "stopped": False}
    assert convergence["loss"] == pytest.approx(calls[-1]["loss"])
    assert convergence["nonzero_weights"] == result.network.weight.count_nonzero()


def test_steps_limits_the_joint_stage_and_the_run_says_so():
    with pytest.warns(UserWarning, match="raise --steps"):
        convergence = rt.fit(STUDY.expression, steps=12).info["convergence"]
    assert convergence["joint"]["steps"] == 12 and not convergence["converged"]


def test_a_callback_stops_training_and_the_response_trains_until_then(watched):
    early = rt.fit(STUDY.expression, response="spline", callback=lambda call: call["stage"] == "joint")
    assert early.info["convergence"]["joint"] == {"steps": 1, "converged": False, "stopped": True}
    assert (early.response.log_slopes - watched[0].response.log_slopes).abs().max() > 0.02


def test_tensorboard_has_a_curve_for_each_stage_a_picture_and_the_final_loss(watched):
    result, _, out = watched
    events = EventAccumulator(str(out)).Reload()
    assert sorted(tag for tag in events.Tags()["scalars"] if tag.startswith("stages/")) == [
        "stages/1_response",
        "stages/2_warm_start",
        "stages/3_joint",
    ]
    assert events.Scalars("loss/final")[0].value == pytest.approx(result.info["convergence"]["loss"])
    assert events.Scalars("accuracy/weights_aupr")[-1].value > 0.5
    assert events.Images("response/curve")[0].encoded_image_string.startswith(b"\x89PNG")


def test_a_curve_for_each_regulator_trains_and_is_saved(tmp_path):
    result = rt.fit(STUDY.expression, response=PerRegulator())
    assert result.response.log_power.std() > 0.01
    result.save(tmp_path / "run")
    for loaded, tolerance in (
        (rt.load(tmp_path / "run", response=PerRegulator()), 1e-5),
        (rt.load(tmp_path / "run"), 0.01),
    ):
        np.testing.assert_allclose(loaded.predict("G1+G2"), result.predict("G1+G2"), atol=tolerance)
    assert rt.Network(12, PerRegulator())(torch.rand(2, 12)).shape == (2, 12)


def test_the_tensors_carry_times_series_and_labels_and_unpack_into_three():
    table = rt.simulate(8, 8, family="kinetic", courses=2).expression
    tensors = rt.fit(table, steps=100).tensors(table)
    levels, _, _ = tensors
    np.testing.assert_allclose(tensors.times, table["time"].to_numpy(dtype=float), rtol=1e-6)
    assert len(set(tensors.series) - {""}) == 2 and len(tensors.labels) == len(levels)
    assert (tensors.steady == tensors.times.isnan()).all()
    assert (tensors.clamps[tensors.labels == "G1", 0] == tensors.levels[tensors.labels == "G1", 0]).all()
    assert (tensors.labels == "G1").any()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_genes_that_are_off_in_the_controls_do_not_overflow_the_gradient():
    table = rt.simulate(30, 12, family="kinetic", replicates=3).expression
    genes = table.filter(regex=r"^G\d").columns
    table[genes] = (table[genes] - 0.05).clip(lower=0)
    losses = []
    result = rt.fit(table, scale="linear", steps=40, callback=lambda state: losses.append(state["loss"]))
    assert np.isfinite(losses).all() and result.edges["weight"].notna().all()

"""Studies with time courses or stimuli, from the simulator to the terminal."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rids_torch as rt
from rids_torch.analysis import trajectories
from rids_torch.cli import runs
from rids_torch.cli.outcome import outcome
from rids_torch.output.effect_text import perturbation_names
from rids_torch.output.report.effects import placed_effects, ranked_perturbations


@pytest.fixture(scope="module")
def table():
    """Knockouts and stimuli at steady state, and three knockouts followed over time."""
    return rt.simulate(12, 4, family="kinetic", degree=2, courses=3, stimuli=3, seed=1).expression


@pytest.fixture(scope="module")
def folder(fit_small, table, tmp_path_factory):
    path = tmp_path_factory.mktemp("courses")
    fit_small(table, out=path, steps=40, chunk=12)
    return path


@pytest.fixture(scope="module")
def result(folder):
    return rt.load(folder)


def test_a_prediction_runs_from_the_control_to_the_steady_state(result):
    late = 60 * result.network.tau.max().item()
    course = result.predict(["G1", "G2=0.5x"], times=[late, 0])
    assert course.index.tolist() == [("G1", late), ("G1", 0), ("G2=0.5x", late), ("G2=0.5x", 0)]
    np.testing.assert_allclose(course.xs(late, level="time"), result.predict(["G1", "G2=0.5x"]), atol=2e-3)
    np.testing.assert_allclose(course.loc["G1", 0][1:], result.predict("control").iloc[0, 1:], atol=1e-4)


def test_times_may_have_units(result, folder, fit_small, table, capsys):
    with pytest.warns(UserWarning, match="taken to be minutes"):
        runs.predict(folder, ["G1"], "0, 30min,2h")
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), sep="\t", index_col=[0, 1])
    np.testing.assert_allclose(printed, rt.load(folder).predict("G1", times=[0, 30, 120]), rtol=1e-4)
    with_units = table.assign(time=table["time"].map("{}min".format, na_action="ignore"))
    assert fit_small(with_units, chunk=12, steps=2).predict("G1", times="2h").index.tolist() == [("G1", 120)]


@pytest.mark.parametrize("times", ["", "1,,2", "soon", [-1], [], [np.nan], np.inf])
def test_bad_times_are_refused(result, times):
    with pytest.raises(rt.InputError, match="time"):
        result.predict("G1", times=times)


def test_a_run_without_courses_has_no_time_scale(unbroken_run):
    steady = rt.load(unbroken_run)
    assert steady.info["courses"] is None
    with pytest.raises(rt.InputError, match="no time scale"):
        steady.predict("G1", times=[1])


def test_the_check_agrees_with_the_curves_and_the_input(result, table):
    found, curves, units = result.info["courses"], result._run.tables["courses"], result._run.model.units
    wide = curves.pivot(index=["series", "time"], columns="gene")
    measured, fitted = (wide[name][list(result.genes)] for name in ("measured", "fitted"))
    given = table.dropna(subset="time").set_index(["series", "time"])[list(result.genes)]
    np.testing.assert_allclose(measured, given.where(measured.notna()), atol=1e-5)
    later = measured.index.get_level_values("time") > 0
    residuals = units.to_level(fitted[later].to_numpy()) - units.to_level(measured[later].to_numpy())
    assert found["error"] == pytest.approx(np.nanmean(residuals**2), rel=0.05)
    assert found["error"] < found["no_change"]
    assert (found["courses"], found["points"], found["diverged"]) == (3, len(given), 0)


def test_the_curves_are_bounded(fit_small, table, monkeypatch):
    points = table["time"].notna().sum() // 3
    monkeypatch.setattr(trajectories, "_MAX_CURVE_POINTS", points + 1)
    monkeypatch.setattr(trajectories, "_MAX_CURVE_VALUES", 10 * points)
    curves = fit_small(table, chunk=12, steps=2)._run.tables["courses"]
    assert (curves["series"].nunique(), curves["gene"].nunique(), len(curves)) == (2, 5, 10 * points)


def test_courses_that_diverge_do_not_lose_the_fit(fit_small, table, monkeypatch):
    def diverging(_, start, *__, **___):
        return torch.full_like(start, torch.nan)[None]

    monkeypatch.setattr(trajectories, "trajectory", diverging)
    result = fit_small(table, chunk=12, steps=2)
    assert (result.info["courses"]["diverged"], result.info["courses"]["error"]) == (3, None)
    assert "3 diverged" in outcome(result._run)
    assert any("diverged in 3 of 3 time courses" in warning for warning in result.info["warnings"])


def test_tensorboard_and_the_terminal_show_the_check(result, folder):
    events = EventAccumulator(str(folder)).Reload()
    assert events.Scalars("courses/error")[0].value == pytest.approx(result.info["courses"]["error"])
    assert [point.step for point in events.Scalars("through/total")] == result._run.tables["through"]["step"].tolist()
    assert "Time courses:   3 integrated" in outcome(result._run)


def test_each_time_keeps_its_own_effects(result):
    ranked, placed = ranked_perturbations(result._tables), placed_effects(result._tables, result.genes)
    assert len(set(perturbation_names(ranked))) == len(ranked)
    assert placed.groupby("row")["responds"].sum().tolist() == ranked["responding"].tolist()


def test_stimuli_alone_warn_that_directions_are_weak(fit_small, tmp_path):
    result = fit_small(rt.simulate(12, 0, family="kinetic", stimuli=20).expression, chunk=12)
    assert any("directions of edges are weak" in warning for warning in result.info["warnings"])
    assert "No gene was perturbed" in outcome(result._run)
    assert "Steady states:  untested" in outcome(result._run)
    result.report(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("perturbations", "options", "message"),
    [
        (0, {"family": "log"}, "or 0 with --courses"),
        (2, {"courses": 1}, "paper's family has no time courses"),
        (2, {"family": "log", "stimuli": -1}, "zero or more"),
        (2, {"family": "log", "courses": 1, "compendium": 30}, "add to a screen"),
        (0, {"family": "log", "stimuli": 5, "replicates": 2}, "for the perturbations"),
        (0, {"family": "log", "stimuli": 5, "assay": "cells"}, "needs the controls"),
    ],
)
def test_the_simulator_refuses(perturbations, options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.simulate(10, perturbations, **options)

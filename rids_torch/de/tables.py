"""What a study shows before any network is fitted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import STIMULUS, Dataset, perturbed_mask
from rids_torch.data.time_points import TimePoint, steady_state_view, time_points
from rids_torch.de.control_check import check_controls
from rids_torch.de.estimate import Effects, estimate_effects
from rids_torch.de.fdr import FDR, effects_table, q_values
from rids_torch.de.perturbations import perturbation_table, without_early_verdicts


class _Tested(NamedTuple):
    """Some rows of both tables, and the number of tests behind them. ``effects`` marks each target's ``own`` row."""

    effects: pd.DataFrame
    perturbations: pd.DataFrame
    tests: int


def effect_tables(data: Dataset, effects: Effects, top: int) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Entries of ``run.json``, and the tables ``effects``, ``perturbations`` and perhaps ``control_check``.

    With time courses, the first two have a column ``time``, which is NaN for a steady state.
    """
    tested = _steady_states(data, effects, top)
    if (data.timed | data.disturbed).any():
        tested = _with_time_points(tested, data, top)
    tables = {"effects": tested.effects.drop(columns="own"), "perturbations": tested.perturbations}
    outcome = None
    if checked := check_controls(data):
        outcome, tables["control_check"] = checked
    summary = {
        "model": "negative binomial" if data.scale == "counts" else "moderated t",
        "noise_from": effects.source,
        "fdr": FDR,
        "responding": int(tested.perturbations["responding"].sum()),
        "wild_values": effects.wild,
        "tests": tested.tests,
    }
    return {"effects": summary, "control_check": outcome}, tables


def _steady_states(data: Dataset, effects: Effects, top: int) -> _Tested:
    """``effects`` also sums up the perturbations that have no plain steady state. Those are left to their times."""
    steady = {data.conditions[sample] for sample in np.flatnonzero(~data.timed & ~data.disturbed)}
    shown = np.array([condition in steady for condition in effects.conditions], dtype=bool)
    return _tabulate(steady_state_view(data), effects, shown, top)


def _tabulate(data: Dataset, effects: Effects, shown: np.ndarray, top: int) -> _Tested:
    pvalue = np.where(shown[:, None], effects.pvalue, np.nan)
    qvalue = q_values(pvalue, effects.abundance)
    own = perturbed_mask(effects.conditions, data.genes)
    perturbations = perturbation_table(data, effects, qvalue <= FDR)[shown].reset_index(drop=True)
    table = effects_table(effects, pvalue, qvalue, data.genes, own, top)
    return _Tested(table, perturbations, int(pd.notna(pvalue).sum()))


def _with_time_points(steady: _Tested, data: Dataset, top: int) -> _Tested:
    pieces = [_at(steady, np.nan), *(_time_point(point, top) for point in time_points(data))]
    effects = _stacked([piece.effects for piece in pieces])
    claim = effects["pvalue"].mask(effects["own"].astype(bool), -1.0)
    effects = effects[claim.rank(method="first") <= top].reset_index(drop=True)
    perturbations = without_early_verdicts(_stacked([piece.perturbations for piece in pieces]))
    if not data.timed.any():
        effects, perturbations = effects.drop(columns="time"), perturbations.drop(columns="time")
    return _Tested(effects, perturbations, sum(piece.tests for piece in pieces))


def _time_point(point: TimePoint, top: int) -> _Tested:
    """Each time is tested apart, since a lasting response must not pass for the usual level, or for noise."""
    effects = estimate_effects(point.data)
    tested = _tabulate(point.data, effects, np.ones(len(effects.conditions), bool), top)
    for table in (tested.effects, tested.perturbations):
        if point.kind == STIMULUS:
            table["mode"] = ""
        elif point.kind == "genes under stimulus":
            table["perturbation"] += f"+{STIMULUS}"
    return _at(tested, point.time)


def _at(tested: _Tested, time: float) -> _Tested:
    for table in (tested.effects, tested.perturbations):
        table.insert(list(table).index("mode") + 1, "time", time)
    return tested


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """By perturbation and time, with the steady state first."""
    table = pd.concat([table for table in tables if len(table)] or tables[:1])
    return table.sort_values(["perturbation", "mode", "time"], na_position="first", kind="stable", ignore_index=True)

"""The result tables of differential expression, which need no network."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import STIMULUS, Dataset, perturbed_mask
from rids_torch.data.time_points import TimePoint, steady_state_view, time_points
from rids_torch.de.control_check import check_controls
from rids_torch.de.estimate import Effects, estimate_effects
from rids_torch.de.fdr import FDR, q_values
from rids_torch.de.perturbations import clear_early_failures, join_flags, perturbation_labels, perturbation_table


class _Tables(NamedTuple):
    """Rows of the effects and perturbations tables, and the number of tests behind them."""

    effects: pd.DataFrame
    perturbations: pd.DataFrame
    tests: int


def effect_tables(data: Dataset, effects: Effects, top: int) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """Return entries of ``run.json``, and the tables ``effects``, ``perturbations`` and perhaps ``control_check``.

    ``effects`` keeps at most ``top`` rows. With time courses, the first two tables have a column ``time``, which is NaN
    for a steady state.
    """
    results = _steady_states(data, effects, top)
    if (data.timed | data.disturbed).any():
        results = _with_time_points(results, data, top)
    tables = {"effects": results.effects.drop(columns="is_target"), "perturbations": join_flags(results.perturbations)}
    outcome = None
    if checked := check_controls(data):
        outcome, tables["control_check"] = checked
    summary = {
        "model": "negative binomial" if data.scale == "counts" else "moderated t",
        "noise_from": effects.source,
        "fdr": FDR,
        "responding": int(results.perturbations["responding"].sum()),
        "wild_values": effects.outliers,
        "tests": results.tests,
    }
    return {"effects": summary, "control_check": outcome}, tables


def _steady_states(data: Dataset, effects: Effects, top: int) -> _Tables:
    """Tabulate the perturbations that have a plain steady state. The others are tabulated at their time points."""
    steady = {data.conditions[sample] for sample in np.flatnonzero(~data.timed & ~data.disturbed)}
    shown = np.array([condition in steady for condition in effects.conditions], dtype=bool)
    return _tabulate(steady_state_view(data), effects, shown, top)


def _tabulate(data: Dataset, effects: Effects, shown: np.ndarray, top: int) -> _Tables:
    pvalue = np.where(shown[:, None], effects.pvalue, np.nan)
    qvalue = q_values(pvalue, effects.base_mean)
    is_target = perturbed_mask(effects.conditions, data.genes)
    perturbations = perturbation_table(data, effects, qvalue <= FDR)[shown].reset_index(drop=True)
    table = _effects_table(effects, pvalue, qvalue, data.genes, is_target, top)
    return _Tables(table, perturbations, int(pd.notna(pvalue).sum()))


def _effects_table(
    effects: Effects, pvalue: np.ndarray, qvalue: np.ndarray, genes: tuple[str, ...], is_target: np.ndarray, top: int
) -> pd.DataFrame:
    """Return a row for each test, sorted by perturbation and then by p-value.

    Past ``top`` rows the least significant are dropped, and those of the perturbed genes themselves last.
    """
    priority = np.where(is_target, -1.0, pvalue).ravel()
    kept = np.flatnonzero(~np.isnan(pvalue).ravel())
    if len(kept) > top:
        kept = kept[np.argpartition(priority[kept], top)[:top]]
    row, gene = np.divmod(kept, len(genes))
    order = np.lexsort((gene, -np.abs(effects.statistic[row, gene]), pvalue[row, gene], row))
    row, gene = row[order], gene[order]
    columns = {"log2fc": effects.log2fc, "se": effects.se, "pvalue": pvalue, "qvalue": qvalue, "is_target": is_target}
    table = perturbation_labels(effects.conditions).iloc[row].reset_index(drop=True)
    table["gene"] = np.array(genes, dtype=object)[gene]
    return table.assign(**{name: values[row, gene] for name, values in columns.items()})


def _with_time_points(steady: _Tables, data: Dataset, top: int) -> _Tables:
    by_time = [_with_time(steady, np.nan), *(_time_point(point, top) for point in time_points(data))]
    effects = _stacked([tables.effects for tables in by_time])
    priority = effects["pvalue"].mask(effects["is_target"].astype(bool), -1.0)
    effects = effects[priority.rank(method="first") <= top].reset_index(drop=True)
    perturbations = clear_early_failures(_stacked([tables.perturbations for tables in by_time]))
    if not data.timed.any():
        effects, perturbations = effects.drop(columns="time"), perturbations.drop(columns="time")
    return _Tables(effects, perturbations, sum(tables.tests for tables in by_time))


def _time_point(point: TimePoint, top: int) -> _Tables:
    """Test one time point separately, so that a lasting response does not pass for the baseline, or for noise."""
    effects = estimate_effects(point.data)
    results = _tabulate(point.data, effects, np.ones(len(effects.conditions), bool), top)
    for table in (results.effects, results.perturbations):
        if point.kind == STIMULUS:
            table["mode"] = ""
        elif point.kind == "genes under stimulus":
            table["perturbation"] += f"+{STIMULUS}"
    return _with_time(results, point.time)


def _with_time(results: _Tables, time: float) -> _Tables:
    for table in (results.effects, results.perturbations):
        table.insert(list(table).index("mode") + 1, "time", time)
    return results


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the tables, sorted by perturbation and time, with the steady state first."""
    table = pd.concat([table for table in tables if len(table)] or tables[:1])
    return table.sort_values(["perturbation", "mode", "time"], na_position="first", kind="stable", ignore_index=True)

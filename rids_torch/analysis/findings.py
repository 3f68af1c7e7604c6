"""The diagnostics and warnings of a fit, as ``run.json`` records them."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from rids_torch.analysis.holdout import errors_by_kind
from rids_torch.analysis.model import FittedModel
from rids_torch.de.analysis import effect_warnings
from rids_torch.features.candidates import unlisted_warnings
from rids_torch.runtime.progress import total_loss


def findings(
    model: FittedModel, edges: pd.DataFrame, tables: dict[str, pd.DataFrame], courses: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Summarise convergence and the checks on steady states, time courses and held-out data, and add their warnings.

    ``courses`` is the summary from ``check_time_courses``, if the study has any.
    """
    genes, states, held_out = tables["genes"], tables["steady_states"], tables.get("holdout")
    convergence: dict[str, Any] = {
        "converged": bool(genes["converged"].all()),
        "genes_converged": int(genes["converged"].sum()),
        "genes": len(genes),
        "steps": int(tables["history"]["step"].max()),
        "objective": _finite_or_none(genes["objective"].sum()),
        "gap": _finite_or_none(genes["gap"].max()),
        "nonzero_weights": int(model.network.A.count_nonzero()),
        "infeasible": [model.genes[gene] for gene in genes.index[genes["infeasible"]]],
    }
    if "converged" in tables.get("through", ()):
        end = tables["through"].iloc[-1]
        convergence["joint"] = {
            "steps": int(end["step"]),
            **{name: bool(end[name]) for name in ("converged", "stopped")},
        }
        convergence["converged"] &= bool(end["converged"])
        convergence["loss"] = _finite_or_none(total_loss(end))
    steady = {
        "conditions": len(states),
        "settled": int(states["settled"].sum()),
        "diverged": int(states["diverged"].sum()),
        "residual": _finite_or_none(states["residual"].median()),
        "distance": _finite_or_none(states["distance"].dropna().median()),
        "no_change": _finite_or_none(states["no_change"].median()),
    }
    holdout: dict[str, Any] | None = None
    if held_out is not None:
        errors = {name: _finite_or_none(held_out[name].mean()) for name in ("error", "no_change")}
        holdout = {"conditions": len(held_out), "settled": int(held_out["settled"].sum())} | errors
        holdout["kinds"] = errors_by_kind(held_out)
    warnings = [
        *_direction_warnings(model),
        *_fit_warnings(convergence, steady, holdout, len(edges)),
        *_empty_network_warnings(edges),
        *_time_course_warnings(courses),
    ]
    return {
        "convergence": convergence,
        "steady_state": steady,
        "courses": courses,
        "holdout": holdout,
        "warnings": warnings,
    }


def study_warnings(info: dict[str, Any]) -> list[str]:
    """Return the warnings about the study itself, which hold whatever its network."""
    messages = effect_warnings(info) + unlisted_warnings(info.get("unlisted_regulators", []))
    messages += [
        f"the binding of {regulator} agrees with its responses no better than chance, so it changed no edge"
        + (f"; {test['doubt']}" if test["doubt"] else "")
        for regulator, test in (info.get("binding") or {}).items()
        if not test["passed"]
    ]
    if unusual := info["estimates"].get("unusual"):
        messages.append(
            f"this study is unlike those that the edge classifier was trained on: {' and '.join(unusual)} than in any "
            "of them; the ranking may serve, but the probabilities and q-values of edges are untested"
        )
    return messages


def _finite_or_none(value: float) -> float | None:
    """Return a float, or None if it is not finite, since JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def _direction_warnings(model: FittedModel) -> list[str]:
    if model.perturbed.any():
        return []
    basis = "which genes move together" if model.network.log_tau is None else "which genes move together, or first"
    return [f"no gene was perturbed, so the directions of edges are weak: they rest on {basis}; knock out a few genes"]


def _empty_network_warnings(edges: pd.DataFrame) -> list[str]:
    if edges.empty or "trained" not in edges or edges["trained"].any():
        return []
    likely = (edges["probability"] >= 0.5).any()
    cause = "the penalty removed every edge, so lower --rho" if likely else "no edge is likely, or --rho is too high"
    return [f"the trained network is empty, and every listed weight is a stand-in: {cause}"]


def _time_course_warnings(courses: dict[str, Any] | None) -> list[str]:
    if not courses:
        return []
    if courses["diverged"]:
        diverged = f"{courses['diverged']:,} of {courses['courses']:,} time courses"
        return [f"the learned system diverged in {diverged}; do not trust predictions over time"]
    if courses["no_change"] and courses["error"] >= courses["no_change"]:
        return ["the time courses were followed no better than by 'no change'; do not trust predictions over time"]
    return []


def _fit_warnings(convergence: dict, steady: dict, holdout: dict | None, edges: int) -> list[str]:
    messages = []
    if infeasible := convergence["infeasible"]:
        messages.append(
            f"no weights fit the data of {len(infeasible):,} genes ({', '.join(infeasible[:10])}); basis pursuit "
            "needs data without noise and, under --hard-mask, a zero set without errors"
        )
    if (unconverged := convergence["genes"] - convergence["genes_converged"]) > len(infeasible):
        messages.append(
            f"training did not converge for {unconverged:,} of {convergence['genes']:,} genes in "
            f"{convergence['steps']:,} steps (largest duality gap {convergence['gap'] or math.nan:.1e}); "
            "raise --steps, or try --solver exact"
        )
    elif (joint := convergence.get("joint")) and not (joint["converged"] or joint["stopped"]):
        messages.append(f"the joint training of A and b did not converge in {joint['steps']:,} steps; raise --steps")
    if unsettled := steady["conditions"] - steady["settled"]:
        messages.append(
            f"the learned system did not settle under {unsettled:,} of {steady['conditions']:,} training conditions "
            f"({steady['diverged']:,} diverged); the ranking does not depend on that, but predictions do"
        )
    if holdout and (holdout["error"] or 0) >= (holdout["no_change"] or 0):
        messages.append("held-out perturbations were predicted no better than by 'no change'; do not trust predictions")
    if not edges:
        messages.append("no edge is listed: none passed --fdr, or no gene varies")
    return messages

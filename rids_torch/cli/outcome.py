"""Format the results that a fit prints when it is done."""

from __future__ import annotations

import shlex
import shutil
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rids_torch.cli.effects_outcome import aligned, effect_parts, effect_paths, format_control_check, wrapped

if TYPE_CHECKING:
    from rids_torch.output.run import Run

_MAX_ROWS = 10  # of the table of edges


def outcome(run: Run) -> str:
    """Format a run's results in the order of the report: uncertain decisions about the input, effects, network."""
    from rids_torch.output.report.headline import headline, indirect_edge_caveat

    parts = effect_parts(run.info, run.tables, headline(run))
    if len(run.tables.get("perturbations", ())):
        meaning = "An effect may be indirect; an edge says that one gene acts on the other directly."
        parts.append(wrapped(f"{meaning} {indirect_edge_caveat(run) or ''}"))
    return "\n\n".join([*parts, _format_network(run)])


def _format_time_courses(stats: dict[str, Any]) -> str:
    diverged = f", {stats['diverged']:,} diverged" if stats["diverged"] else ""
    errors = f"{_number(stats['error'], '.3g')}, against {_number(stats['no_change'], '.3g')} for staying at the start"
    return f"{stats['courses']:,} integrated{diverged}; mean squared error {errors}"


def _format_network(run: Run) -> str:
    """Format the fit's diagnostics and its top edges."""
    from rids_torch.analysis.holdout import compare_with_baselines
    from rids_torch.output.report.checks import (
        describe_binding,
        describe_joint_training,
        describe_prior_test,
        only_control_checked,
        steady_state_check,
    )

    info, edges = run.info, run.edges
    convergence, states, held_out, scores = (
        info[key] for key in ("convergence", "steady_state", "holdout", "accuracy")
    )
    lines = {"Controls": format_control_check(info["control_check"])} if "control_check" in info else {}
    if info.get("prior"):
        lines["Prior"] = describe_prior_test(info["prior"])
    lines |= {f"Binding of {gene}": describe_binding(test) for gene, test in (info.get("binding") or {}).items()}
    lines |= {
        "Convergence": f"{convergence['genes_converged']:,} of {convergence['genes']:,} genes converged in "
        f"{convergence['steps']:,} steps",
        "Steady states": f"{states['settled']:,} of {states['conditions']:,} conditions reached one; median distance "
        f"from the observed state {_number(states['distance'], '.1%')}",
    }
    if joint := convergence.get("joint"):
        lines["Convergence"] += f"; then A and b {describe_joint_training(joint)}"
    if (check := steady_state_check(info, run.tables)).state == "good":
        lines["Steady states"] = f"passed: {lines['Steady states']}"
    else:
        lines["Steady states"] = f"FAILED, as {check.title[0].lower()}{check.title[1:]}: {lines['Steady states']}"
    if only_control_checked(info, run.tables):
        lines["Steady states"] = "untested, as the study has none of a perturbed gene"
    if info.get("courses"):
        lines["Time courses"] = _format_time_courses(info["courses"])
    if held_out:
        lines["Held-out error"] = (
            f"{_number(held_out['error'], '.3g')}, against {_number(held_out['no_change'], '.3g')} for 'no change' "
            f"(mean squared error; perturbations held out: {held_out['conditions']:,})"
        )
        for kind, errors in held_out.get("kinds", {}).items():
            lines[f"  {kind}"] = compare_with_baselines(errors)
    if scores:
        prevalence = scores["positives"] / scores["pairs"]
        lines["Accuracy"] = f"AUROC {scores['auroc']:.3f}, AUPR {scores['aupr']:.3f} (by chance: 0.5, {prevalence:.3f})"
    if not len(edges):
        return aligned(lines)
    best = edges.head(_MAX_ROWS).dropna(axis=1, how="all").drop(columns=["source_id", "target_id"], errors="ignore")
    table = best.to_string(index=False, float_format="{:.3g}".format, formatters={"distance": "{:,.0f}".format})
    return f"{aligned(lines)}\n\nThe top {len(best)} of {len(edges):,} ranked edges:\n{table}"


def format_paths(run: Path) -> str:
    """Format the paths of a run's files, and the command that opens it in TensorBoard."""
    from rids_torch.output.folder import EDGES, RUN_RECORD
    from rids_torch.output.tables import REPORT

    logs = run.parent if run.parent.name == "runs" else run
    command = f"{_program('tensorboard')} --logdir {shlex.quote(str(logs))}"
    first = effect_paths(run / RUN_RECORD)
    return aligned(first | {"Edges": str(run / EDGES), "Report": str(run / REPORT), "TensorBoard": command})


def _program(name: str) -> str:
    """Return the command for a program of this Python environment, which need not be on the PATH."""
    installed = shutil.which(name, path=sysconfig.get_path("scripts"))
    if installed is None or installed == shutil.which(name):
        return name
    return shlex.quote(installed)


def _number(value: float | None, spec: str) -> str:
    return "unknown" if value is None else format(value, spec)

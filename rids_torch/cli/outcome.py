"""Format the results that a fit prints when it is done."""

from __future__ import annotations

import shlex
import shutil
import sysconfig
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rids_torch.wording import count, examples

if TYPE_CHECKING:
    import pandas as pd

    from rids_torch.output.run import Run

_MAX_ROWS = 10  # rows of each table
_STRONGEST = 3  # perturbations that are shown however many others are flagged
_WIDTH = 100  # characters


def outcome(run: Run) -> str:
    """Format a run's results in the order of the report: uncertain decisions about the input, effects, network."""
    from rids_torch.data.notes import CHECK_PREFIX, recorded_uncertain_decisions
    from rids_torch.output.report.headline import headline, indirect_edge_caveat

    uncertain = recorded_uncertain_decisions(run.info["input"])
    parts = ["\n".join(_wrapped(CHECK_PREFIX + decision) for decision in uncertain)] if uncertain else []
    parts.append(_wrapped(" ".join(headline(run))))
    if len(run.tables.get("perturbations", ())):
        meaning = "An effect may be indirect; an edge says that one gene acts on the other directly."
        parts += [_format_perturbations(run), _wrapped(f"{meaning} {indirect_edge_caveat(run) or ''}")]
    return "\n\n".join([*parts, _format_network(run)])


def _format_perturbations(run: Run) -> str:
    """Format the table of perturbations: a few of the strongest, then flagged ones, then others as space allows."""
    from rids_torch.output.report.effects import ranked_perturbations
    from rids_torch.output.report.headline import explained_flags, format_remaining_mrna

    table, ranked = run.tables["perturbations"], ranked_perturbations(run)
    if "time" in table:
        ranked = _one_row_per_course(ranked)
    turn = ranked.groupby("flag").cumcount()  # the flags take turns, so that a common one hides no rare one
    priority = turn.where(ranked["flag"] != "", len(ranked)).mask(ranked.index < _STRONGEST, -1)
    shown = ranked.loc[priority.sort_values(kind="stable").index[:_MAX_ROWS].sort_values()]
    names = [examples([name]) for name in shown["perturbation"]]
    shown = shown.assign(perturbation=names, left=format_remaining_mrna(shown)).rename(columns={"left": "mRNA left"})
    flags = explained_flags(table)
    lines = [line.rstrip() for line in shown.drop(columns=[] if flags else "flag").to_string(index=False).splitlines()]
    if rest := ranked.drop(shown.index)["flag"].tolist():
        lines.append(f"and {len(rest):,} more, {sum(map(bool, rest)) or 'none'} of them flagged; the report has all.")
    if len(ranked) < len(table):
        lines.append("A time course is shown where it is flagged, or else where most genes respond.")
    lines += [_wrapped(f"- {flag} ({len(flagged):,}): {meaning}.") for flag, flagged, meaning in flags]
    return "\n".join(lines)


def _one_row_per_course(ranked: pd.DataFrame) -> pd.DataFrame:
    """Keep one row for each steady state and each time course, so that one course does not fill the table."""
    from rids_torch.output.report.effects import time_name

    marked = ranked.assign(timed=ranked["time"].notna(), unflagged=ranked["flag"] == "")
    flagged_first = marked.sort_values("unflagged", kind="stable")
    chosen = flagged_first.drop_duplicates(["perturbation", "mode", "timed"]).index.sort_values()
    return ranked.assign(time=ranked["time"].map(time_name)).loc[chosen].reset_index(drop=True)


def _format_time_courses(stats: dict[str, Any]) -> str:
    diverged = f", {stats['diverged']:,} diverged" if stats["diverged"] else ""
    errors = f"{_number(stats['error'], '.3g')}, against {_number(stats['no_change'], '.3g')} for staying at the start"
    return f"{stats['courses']:,} integrated{diverged}; mean squared error {errors}"


def _format_control_check(check: dict[str, Any] | None) -> str:
    if not check:
        return "too few to test against each other"
    calls = f"{count(check['calls'], 'false positive')} in {count(check['tests'], 'test')} against each other"
    return f"{'passed' if check['passed'] else 'FAILED'}, with {calls}"


def _format_network(run: Run) -> str:
    """Format the fit's diagnostics and its top edges."""
    from rids_torch.analysis.holdout import compare_with_baselines
    from rids_torch.output.report.checks import only_control_checked

    info, edges = run.info, run.edges
    convergence, states, held_out, scores = (
        info[key] for key in ("convergence", "steady_state", "holdout", "accuracy")
    )
    lines = {"Controls": _format_control_check(info["control_check"])} if "control_check" in info else {}
    lines |= {
        "Convergence": f"{convergence['genes_converged']:,} of {convergence['genes']:,} genes converged in "
        f"{convergence['steps']:,} steps",
        "Steady states": f"{states['settled']:,} of {states['conditions']:,} conditions reached one; median distance "
        f"from the observed state {_number(states['distance'], '.1%')}",
    }
    if only_control_checked(run):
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
        return _aligned(lines)
    best = edges.head(_MAX_ROWS).dropna(axis=1, how="all")
    table = best.to_string(index=False, float_format="{:.3g}".format)
    return f"{_aligned(lines)}\n\nThe top {len(best)} of {len(edges):,} ranked edges:\n{table}"


def format_paths(run: Path, *, effects: bool) -> str:
    """Format the paths of a run's files, and the command that opens it in TensorBoard."""
    from rids_torch.output.run import EDGES, EFFECTS, REPORT

    logs = run.parent if run.parent.name == "runs" else run
    command = f"{_program('tensorboard')} --logdir {shlex.quote(str(logs))}"
    first = {"Effects": str(run / EFFECTS)} if effects else {}
    return _aligned(first | {"Edges": str(run / EDGES), "Report": str(run / REPORT), "TensorBoard": command})


def _program(name: str) -> str:
    """Return the command for a program of this Python environment, which need not be on the PATH."""
    installed = shutil.which(name, path=sysconfig.get_path("scripts"))
    if installed is None or installed == shutil.which(name):
        return name
    return shlex.quote(installed)


def _number(value: float | None, spec: str) -> str:
    return "unknown" if value is None else format(value, spec)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _aligned(lines: dict[str, str]) -> str:
    return "\n".join(f"{name + ':':<15} {text}" for name, text in lines.items())

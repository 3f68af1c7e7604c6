"""What a fit prints when it is done."""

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

_SHOWN = 10
_STRONGEST = 3
_WIDTH = 100


def outcome(run: Run) -> str:
    """What the study supports, in the order of the report: any doubts about the input, effects, network."""
    from rids_torch.data.notes import CHECK_PREFIX, recorded_uncertain_decisions
    from rids_torch.output.report.headline import few_perturbed, headline

    doubts = "\n".join(_wrapped(CHECK_PREFIX + doubt) for doubt in recorded_uncertain_decisions(run.info["input"]))
    parts = [*filter(None, [doubts]), _wrapped(" ".join(headline(run)))]
    if len(run.tables.get("perturbations", ())):
        meaning = "An effect may be indirect; an edge says that one gene acts on the other directly."
        parts += [_perturbations(run.tables["perturbations"]), _wrapped(f"{meaning} {few_perturbed(run) or ''}")]
    return "\n\n".join([*parts, _network(run)])


def _perturbations(table: pd.DataFrame) -> str:
    """Flagged rows are the last to be left out, but leave room for a few of the strongest."""
    from rids_torch.output.report.headline import explained_flags, levels_left

    ranked = table.sort_values("responding", ascending=False, kind="stable", ignore_index=True)
    if "time" in table:
        ranked = _one_time_each(ranked)
    turn = ranked.groupby("flag").cumcount()  # the flags take turns, so that a common one hides no rare one
    wait = turn.where(ranked["flag"] != "", len(ranked)).mask(ranked.index < _STRONGEST, -1)
    shown = ranked.loc[wait.sort_values(kind="stable").index[:_SHOWN].sort_values()]
    names = [examples([name]) for name in shown["perturbation"]]
    shown = shown.assign(perturbation=names, left=levels_left(shown)).rename(columns={"left": "mRNA left"})
    flags = explained_flags(table)
    lines = [line.rstrip() for line in shown.drop(columns=[] if flags else "flag").to_string(index=False).splitlines()]
    if rest := ranked.drop(shown.index)["flag"].tolist():
        lines.append(f"and {len(rest):,} more, {sum(map(bool, rest)) or 'none'} of them flagged; the report has all.")
    if len(ranked) < len(table):
        lines.append("A time course is shown where it is flagged, or else where most genes respond.")
    lines += [_wrapped(f"- {flag} ({len(whom):,}): {meaning}.") for flag, whom, meaning in flags]
    return "\n".join(lines)


def _one_time_each(ranked: pd.DataFrame) -> pd.DataFrame:
    """A row for each steady state and each course, so that the times of one course do not fill the table."""
    from rids_torch.output.report.effects import time_name

    marked = ranked.assign(timed=ranked["time"].notna(), unflagged=ranked["flag"] == "")
    flagged_first = marked.sort_values("unflagged", kind="stable")
    chosen = flagged_first.drop_duplicates(["perturbation", "mode", "timed"]).index.sort_values()
    return ranked.assign(time=ranked["time"].map(time_name)).loc[chosen].reset_index(drop=True)


def _courses(found: dict[str, Any]) -> str:
    lost = f", {found['diverged']:,} diverged" if found["diverged"] else ""
    errors = f"{_figure(found['error'], '.3g')}, against {_figure(found['no_change'], '.3g')} for staying at the start"
    return f"{found['courses']:,} integrated{lost}; mean square error {errors}"


def _controls(check: dict[str, Any] | None) -> str:
    if not check:
        return "too few to test against each other"
    calls = f"{count(check['calls'], 'false effect')} in {count(check['tests'], 'test')} against each other"
    return f"{'passed' if check['passed'] else 'FAILED'}, with {calls}"


def _network(run: Run) -> str:
    """Whether to trust the fit, and its best edges."""
    from rids_torch.analysis.holdout import compare_with_baselines
    from rids_torch.output.report.checks import only_the_control_rests

    info, edges = run.info, run.edges
    training, states, held_out, scores = (info[key] for key in ("convergence", "steady_state", "holdout", "accuracy"))
    lines = {"Controls": _controls(info["control_check"])} if "control_check" in info else {}
    lines |= {
        "Convergence": f"{training['genes_converged']:,} of {training['genes']:,} genes converged in "
        f"{training['steps']:,} steps",
        "Steady states": f"{states['settled']:,} of {states['conditions']:,} conditions settled; median distance from "
        f"the observed state {_figure(states['distance'], '.1%')}",
    }
    if only_the_control_rests(run):
        lines["Steady states"] = "untested, as the study has none of a perturbed gene"
    if info.get("courses"):
        lines["Time courses"] = _courses(info["courses"])
    if held_out:
        lines["Held-out error"] = (
            f"{_figure(held_out['error'], '.3g')}, against {_figure(held_out['no_change'], '.3g')} for 'no change' "
            f"(mean square; perturbations held out: {held_out['conditions']:,})"
        )
        for kind, own in held_out.get("kinds", {}).items():
            lines[f"  {kind.split()[-1]}"] = compare_with_baselines(own)
    if scores:
        chance = scores["positives"] / scores["pairs"]
        lines["Accuracy"] = f"AUROC {scores['auroc']:.3f}, AUPR {scores['aupr']:.3f} (by chance: 0.5, {chance:.3f})"
    if not len(edges):
        return _aligned(lines)
    best = edges.head(_SHOWN).dropna(axis=1, how="all")
    table = best.to_string(index=False, float_format="{:.3g}".format)
    return f"{_aligned(lines)}\n\nThe top {len(best)} of {len(edges):,} ranked edges:\n{table}"


def pointers(run: Path, *, effects: bool) -> str:
    from rids_torch.output.folder import REPORT
    from rids_torch.output.run import EDGES, EFFECTS

    logs = run.parent if run.parent.name == "runs" else run
    command = f"{_program('tensorboard')} --logdir {shlex.quote(str(logs))}"
    first = {"Effects": str(run / EFFECTS)} if effects else {}
    return _aligned(first | {"Edges": str(run / EDGES), "Report": str(run / REPORT), "TensorBoard": command})


def _program(name: str) -> str:
    """How to start a program of this environment, which need not be on the PATH."""
    beside = shutil.which(name, path=sysconfig.get_path("scripts"))
    if beside is None or beside == shutil.which(name):
        return name
    return shlex.quote(beside)


def _figure(value: float | None, form: str) -> str:
    return "unknown" if value is None else format(value, form)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _aligned(lines: dict[str, str]) -> str:
    return "\n".join(f"{name + ':':<16}{text}" for name, text in lines.items())

"""What a fit prints when it is done."""

from __future__ import annotations

import shlex
import shutil
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 10


def outcome(info: dict[str, Any], edges: pd.DataFrame) -> str:
    """Whether to trust the fit, and its best edges."""
    training, states, held_out, scores = (info[key] for key in ("convergence", "steady_state", "holdout", "accuracy"))
    lines = {
        "Convergence": f"{training['genes_converged']:,} of {training['genes']:,} genes converged in "
        f"{training['steps']:,} steps",
        "Steady states": f"{states['settled']:,} of {states['conditions']:,} conditions settled; median distance from "
        f"the observed state {_figure(states['distance'], '.1%')}",
    }
    if held_out:
        lines["Held-out error"] = (
            f"{_figure(held_out['error'], '.3g')}, against {_figure(held_out['no_change'], '.3g')} for 'no change' "
            f"(mean square; perturbations held out: {held_out['conditions']:,})"
        )
    if scores:
        chance = scores["positives"] / scores["pairs"]
        lines["Accuracy"] = f"AUROC {scores['auroc']:.3f}, AUPR {scores['aupr']:.3f} (by chance: 0.5, {chance:.3f})"
    if not len(edges):
        return _aligned(lines)
    best = edges.head(_SHOWN).dropna(axis=1, how="all")
    table = best.to_string(index=False, float_format="{:.3g}".format)
    return f"{_aligned(lines)}\n\nThe top {len(best)} of {len(edges):,} ranked edges:\n{table}"


def pointers(run: Path) -> str:
    from rids_torch.output.folder import REPORT
    from rids_torch.output.run import EDGES

    logs = run.parent if run.parent.name == "runs" else run
    command = f"{_program('tensorboard')} --logdir {shlex.quote(str(logs))}"
    return _aligned({"Edges": str(run / EDGES), "Report": str(run / REPORT), "TensorBoard": command})


def _program(name: str) -> str:
    """How to start a program of this environment, which need not be on the PATH."""
    beside = shutil.which(name, path=sysconfig.get_path("scripts"))
    if beside is None or beside == shutil.which(name):
        return name
    return shlex.quote(beside)


def _figure(value: float | None, form: str) -> str:
    return "unknown" if value is None else format(value, form)


def _aligned(lines: dict[str, str]) -> str:
    return "\n".join(f"{name + ':':<16}{text}" for name, text in lines.items())

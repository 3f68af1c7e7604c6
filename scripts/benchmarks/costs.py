"""Where the time of the E. coli fit goes."""

from __future__ import annotations

import pstats
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import torch
from common.datasets import dream5
from common.ours import fit
from common.tables import show
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.speed import ecoli_arguments, seconds
from rids_torch.fitting.gathering import SHRINKAGE
from rids_torch.solvers.adam import INTERPOLATION_ERROR, Trainer, solve_adam

STAGES = {
    "reading": ("inputs.py", "read_inputs"),
    "regression": ("regression.py", "regress"),
    "effects": ("estimate.py", "estimate_effects"),
    "short lists": ("shortlist.py", "shortlist"),
    "judge": ("verdict.py", "verdict"),
    "through the steady state": ("refining.py", "refine"),
    "check of the courses": ("trajectories.py", "check_courses"),
    "Adam, gene by gene": ("training.py", "_train_chunk"),
    "steady-state check": ("check.py", "check_steady_states"),
    "writing the run": ("folder.py", "publish"),
    "suggestions and report": ("result.py", "report"),
}
_STEPS = 30


def profile(out: Path) -> None:
    file = out / "ecoli.prof"
    command = [sys.executable, "-m", "cProfile", "-o", str(file), "-m", "rids_torch", *ecoli_arguments(out / "ecoli")]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    stats = pstats.Stats(str(file))
    own = {(Path(path).name, name): row[3] for (path, _, name), row in stats.stats.items() if "rids_torch" in path}  # type: ignore[attr-defined]
    shares = pd.Series({stage: own[place] for stage, place in STAGES.items()}) / stats.total_tt  # type: ignore[attr-defined]
    shares["imports and the rest"] = 1 - shares.sum()
    show(shares.map("{:.0%}".format).rename_axis("stage").reset_index(name="share"), out / "profile.md")


def step(out: Path) -> None:
    """The training step's rate in matrix products alone, over all of its time, beside that of one large product."""
    square = torch.randn(3000, 3000)
    peak = 2 * 3000**3 / min(seconds(lambda: square @ square) for _ in range(5)) / 1e9
    with patch("rids_torch.fitting.steps.solve_adam", wraps=solve_adam) as solver:
        fit(dream5(3), steps=1)
    problem = solver.call_args.args[0]  # of the last chunk
    trainer, rows = Trainer(problem, _STEPS + 11, SHRINKAGE), []
    for phase in ("A and b train", "A alone trains"):
        for _ in range(10):
            problem.network.interpolate(problem.inputs, INTERPOLATION_ERROR)
            trainer.step()
        with FlopCounterMode(display=False) as counter:
            trainer.step()
        taken = seconds(lambda: [trainer.step() for _ in range(_STEPS)]) / _STEPS
        rate = counter.get_total_flops() / taken / 1e9
        rows.append([phase, 1000 * taken, rate, peak, f"{rate / peak:.0%}"])
    show(pd.DataFrame(rows, columns=["while", "ms a step", "GFLOP/s", "peak GFLOP/s", "share"]), out / "step.md")

"""Profile the wall-clock time of a fit by stage."""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from common.tables import show

from benchmarks.counted import bulk
from benchmarks.screens import SCREEN, write_screen
from benchmarks.timing import dream5_fit

# Runs the command, and prints when each stage began.
_TIMED_COMMAND = """
import atexit, json, time
began = {"imports": time.perf_counter()}
from rids_torch.cli import main
from rids_torch import pipeline
from rids_torch.fitting import assemble, fit
from rids_torch.runtime.progress import Progress
from rids_torch.result import Result

def clock(owner, name, stage):
    original = getattr(owner, name)
    def clocked(*arguments, **options):
        began[stage or arguments[1].label] = time.perf_counter()
        return original(*arguments, **options)
    setattr(owner, name, clocked)

clock(fit, "read_inputs", "reading")
clock(Progress, "begin", None)
clock(pipeline, "with_indirect_effects", "indirect effects")
clock(assemble, "analyse_effects", "the tables of effects")
clock(Result, "report", "the report")
atexit.register(lambda: print(json.dumps(began | {"end": time.perf_counter()})))
main()
"""


def stage_seconds(arguments: list[str]) -> pd.Series:
    printed = subprocess.check_output([sys.executable, "-c", _TIMED_COMMAND, *arguments], text=True)
    return -pd.Series(json.loads(printed.splitlines()[-1])).diff(-1).dropna()


def profile(out: Path) -> None:
    with TemporaryDirectory() as scratch:
        file = Path(scratch, "counts.tsv")
        bulk(0, 3, 3, genes=20_000).table.to_csv(file, sep="\t", index=False)
        write_screen(screen := Path(scratch, "screen.h5ad"), *SCREEN)
        jobs = {
            "E. coli": dream5_fit(3, Path(scratch, "ecoli")),
            "3 knockouts × 20,000 genes": ["fit", str(file), "--out", str(Path(scratch, "genome"))],
            "2,000 perturbations × 8,000 genes": ["fit", str(screen), "--out", str(Path(scratch, "screen"))],
        }
        taken = pd.DataFrame({name: stage_seconds(arguments) for name, arguments in jobs.items()})
    shares = (taken / taken.sum()).map("{:.0%}".format)
    shares.loc["seconds"] = taken.sum().round(1)
    show(shares.rename_axis("stage").reset_index(), out / "profile.md")

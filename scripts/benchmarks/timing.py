"""Measure the time and peak memory of whole commands."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from common.datasets import folder
from common.tables import show

from rids_torch.runtime.machine import usable_cores

# A process's peak memory starts at that of its parent, so a small Python stands between this one and the command.
_PEAK_MEMORY_WRAPPER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def python(*arguments: object, **options: Any) -> Cost:
    """Run Python with the ``arguments``, and return what it cost."""
    start = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-c", _PEAK_MEMORY_WRAPPER, sys.executable, *map(str, arguments)], **options
    )
    return Cost(time.perf_counter() - start, float(peak) / 1e9)


def rids(*arguments: object, **options: Any) -> Cost:
    return python("-m", "rids_torch", *arguments, **options)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def dream5_fit(network: int, run: Path, *, listed: bool = True) -> list[str]:
    """Return the arguments of ``rids`` that fit all the chips of a DREAM5 network."""
    stem = folder("dream5") / f"net{network}"
    arguments = ["fit", f"{stem}_expression_data.tsv.gz", "--design", f"{stem}_chip_features.tsv"]
    return arguments + ["--regulators", f"{stem}_transcription_factors.tsv"] * listed + ["--out", str(run), "--force"]


def report(figures: dict[str, float], path: Path) -> None:
    show(pd.DataFrame((figures | {"cores": usable_cores()}).items(), columns=["measure", "value"]), path)

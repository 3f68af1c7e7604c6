"""The ``rids`` command from start to exit."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import deseq, peers
from common.datasets import dream5, folder
from common.tables import show
from threadpoolctl import threadpool_limits

import rids_torch as rt
from benchmarks.counted import bulk

_SAMPLE = 20  # genes on which GENIE3 is timed
_REPEATS = 3
_SMALL = """
import time, rids_torch as rt
fit, table = rt.fit, rt.simulate(100, 100, noise=0.02, signed=True).expression
start = time.perf_counter()
fit(table)
print(time.perf_counter() - start)
"""
# A process's peak memory starts at that of its parent, so a small Python stands between this one and the command.
_WATCH = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def _python(code: str, *arguments: object) -> float:
    return float(subprocess.check_output([sys.executable, "-c", code, *map(str, arguments)]))


def rids(*arguments: object) -> tuple[float, float]:
    """Seconds, and the peak memory in GB."""
    start = time.perf_counter()
    peak = _python(_WATCH, sys.executable, "-m", "rids_torch", *arguments)
    return time.perf_counter() - start, peak / 1e9


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def ecoli_arguments(run: Path, *, listed: bool = True) -> list[str]:
    stem = folder("dream5") / "net3"
    arguments = ["fit", f"{stem}_expression_data.tsv.gz", "--design", f"{stem}_chip_features.tsv"]
    return arguments + ["--regulators", f"{stem}_transcription_factors.tsv"] * listed + ["--out", str(run), "--force"]


def _report(figures: dict[str, float], path: Path) -> None:
    show(pd.DataFrame((figures | {"cores": os.cpu_count()}).items(), columns=["measure", "value"]), path)


def ecoli(out: Path) -> None:
    """Ours includes imports, reading, checks, files and the report; the peers are timed on their inference alone."""
    study, ours, portia = dream5(3, courses=True), [], []
    for threads in (None, 1, None):  # PORTIA gets the BLAS setting that suits it
        ours.append(rids(*ecoli_arguments(out / "ecoli")))
        with threadpool_limits(threads):
            portia.append(seconds(lambda: peers.portia(study.data, study.regulators)))
    genes = np.random.default_rng(0).permutation(len(study.data.genes))
    forests = seconds(lambda: peers.genie3(study.data, study.regulators, targets=list(genes[:_SAMPLE])))
    forests, (taken, peak) = forests * len(genes) / _SAMPLE, np.median(ours, axis=0)
    figures = {
        "rids fit, median of 3 (s)": taken,
        "its peak memory (GB)": peak,
        "PORTIA, best of 3 (s)": min(portia),
        f"GENIE3, scaled from {_SAMPLE} genes (s)": forests,
        "times faster than PORTIA": min(portia) / taken,
        "times faster than GENIE3": forests / taken,
    }
    _report(figures, out / "ecoli.md")


def genome(out: Path) -> None:
    """Three knockouts in triplicate, 20,000 genes, no list. Both sides are whole commands, with every core."""
    with TemporaryDirectory() as scratch:
        file = Path(scratch, "counts.tsv")
        bulk(0, 3, 3, genes=20_000).table.to_csv(file, sep="\t", index=False)
        taken, peak = rids("fit", file, "--out", Path(scratch, "run"))
        theirs = seconds(lambda: subprocess.check_output([sys.executable, deseq.__file__, file]))
    figures = {"rids fit (s)": taken, "its peak memory (GB)": peak, "PyDESeq2 (s)": theirs}
    _report(figures | {"times faster than PyDESeq2": theirs / taken}, out / "genome.md")


def small(out: Path) -> None:
    figures = {
        "first fit of 100 genes, after imports (s)": median(_python(_SMALL) for _ in range(_REPEATS)),
        "rids --help (s)": median(rids("--help")[0] for _ in range(_REPEATS)),
    }
    _report(figures, out / "small.md")


def unlisted(out: Path) -> None:
    with TemporaryDirectory() as scratch:
        taken, peak = rids(*ecoli_arguments(Path(scratch), listed=False))
    _report({"E. coli with no regulator list (s)": taken, "peak memory (GB)": peak}, out / "unlisted.md")


def scale(out: Path) -> None:
    rows = []
    for genes in (6_320, 11_250, 20_000):
        with TemporaryDirectory() as scratch:
            data, run, edges = Path(scratch, "data"), Path(scratch, "run"), genes * (genes // 10) / 1e6
            size = ["--genes", genes, "--regulators", genes // 10, "--perturbations", 300, "--degree", 3]
            _, simulator = rids("simulate", *size, "--graph", "scale-free", "--signed", "--noise", 0.02, "--out", data)
            taken, peak = rids("fit", data / "expression.tsv", "--regulators", data / "regulators.tsv", "--out", run)
            aupr = rt.evaluate(run / "edges.tsv", data / "gold.tsv")["aupr"]
        rows.append([genes, genes // 10, edges, taken, peak, taken / edges, 1000 * peak / edges, simulator, aupr])
    columns = [
        "genes",
        "regulators",
        "million edges",
        "s",
        "GB",
        "µs an edge",
        "bytes an edge",
        "simulator's GB",
        "AUPR",
    ]
    show(pd.DataFrame(rows, columns=columns), out / "scale.md")

"""Measure time and memory as studies grow, and as ranks are added."""

from __future__ import annotations

import os
import subprocess
import tarfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from common.tables import show

import rids_torch as rt
from benchmarks.screens import SCREEN, write_screen
from benchmarks.timing import Cost, python, report, rids

_DENSE_RELEASE = "2bf1e14"  # works on every pair of genes at every stage


def _simulated_fit(genes: int, scratch: Path) -> list[object]:
    """Simulate 300 knockouts among ``genes``, a tenth of them regulators, and return the arguments that fit them."""
    size = ["--genes", genes, "--regulators", genes // 10, "--perturbations", 300, "--degree", 3]
    rids("simulate", *size, "--graph", "scale-free", "--signed", "--noise", 0.02, "--out", scratch)
    files = [scratch / "expression.tsv", "--regulators", scratch / "regulators.tsv"]
    return ["fit", *files, "--out", scratch / "run", "--force"]


def _aupr(scratch: Path) -> float:
    return rt.evaluate(scratch / "run/edges.tsv", scratch / "gold.tsv")["aupr"]


def _checkout(commit: str, folder: Path) -> Path:
    archive = folder / "source.tar"
    subprocess.run(["git", "archive", "-o", archive, commit, "rids_torch"], check=True, cwd=Path(__file__).parents[2])
    with tarfile.open(archive) as packed:
        packed.extractall(folder / commit, filter="data")
    return folder / commit


def scale(out: Path) -> None:
    """Measure three sizes. The dense release also fits the largest, for which this must be a git clone."""
    rows = []
    with TemporaryDirectory() as folder:
        for genes in (3_000, 10_000, 20_000):
            scratch = Path(folder, str(genes))
            arguments = _simulated_fit(genes, scratch)
            rows.append(["this one", genes, genes // 10, *rids(*arguments), _aupr(scratch)])
        dense = rids(*arguments, cwd=_checkout(_DENSE_RELEASE, Path(folder)))
        rows.append([_DENSE_RELEASE, genes, genes // 10, *dense, _aupr(scratch)])
    show(pd.DataFrame(rows, columns=["version", "genes", "regulators", "s", "GB", "AUPR"]), out / "scale.md")


def ranks(out: Path) -> None:
    """Fit a screen under torchrun, on one rank and on two, each with one thread. Memory is that of the larger rank.

    Two separate fits at once show how much two cores of this machine can give at all, since they share its memory.
    """
    alone = os.environ | {"OMP_NUM_THREADS": "1"}
    with TemporaryDirectory() as scratch:
        write_screen(file := Path(scratch, "screen.h5ad"), *SCREEN)

        def fit(count: int, name: str) -> Cost:
            launch = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node", count]
            launch += ["--local-addr", "127.0.0.1"]
            return python(*launch, "-m", "rids_torch", "fit", file, "--out", Path(scratch, name), env=alone)

        costs = {count: fit(count, str(count)) for count in (1, 2)}
        with ThreadPoolExecutor(2) as pool:
            side_by_side = max(cost.seconds for cost in pool.map(partial(fit, 1), ["first", "second"]))
    figures = {"one rank (s)": costs[1].seconds, "its peak memory (GB)": costs[1].gigabytes}
    figures |= {"two (s)": costs[2].seconds, "the peak memory of each (GB)": costs[2].gigabytes}
    figures["times as fast"] = costs[1].seconds / costs[2].seconds
    figures["two separate fits at once: times the work done"] = 2 * costs[1].seconds / side_by_side
    report(figures, out / "ranks.md")

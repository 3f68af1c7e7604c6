"""Time the ``rids`` command from start to exit, against the baseline methods and on a busy machine."""

from __future__ import annotations

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import deseq, peers, r_peers
from common.datasets import dream5
from threadpoolctl import threadpool_limits

from benchmarks.counted import bulk
from benchmarks.timing import dream5_fit, python, report, rids, seconds
from rids_torch.runtime.machine import usable_cores

_SAMPLE = 10  # genes on which GENIE3 is timed
_REPEATS = 5  # of a command that takes seconds


def ecoli(out: Path) -> None:
    """Time E. coli. Ours includes imports, reading, checks, files and the report; the baselines only infer."""
    study, ours, portia = dream5(3, courses=True), [], []
    for threads in (None, 1, None):  # PORTIA gets the BLAS setting that suits it
        ours.append(rids(*dream5_fit(3, out / "ecoli")))
        with threadpool_limits(threads):
            portia.append(seconds(lambda: peers.portia(study.data, study.regulators)))
    genes = np.random.default_rng(0).permutation(len(study.data.genes))
    forests = seconds(lambda: peers.genie3(study.data, study.regulators, targets=list(genes[:_SAMPLE])))
    forests, (taken, peak) = forests * len(genes) / _SAMPLE, np.median(ours, axis=0)
    unlisted = rids(*dream5_fit(3, out / "ecoli-unlisted", listed=False))
    figures = {
        "rids fit, median of 3 (s)": taken,
        "its peak memory (GB)": peak,
        "PORTIA, best of 3 (s)": min(portia),
        f"GENIE3, scaled from {_SAMPLE} genes (s)": forests,
        "times faster than PORTIA": min(portia) / taken,
        "times faster than GENIE3": forests / taken,
        "rids fit with no regulator list (s)": unlisted.seconds,
        "its peak memory then (GB)": unlisted.gigabytes,
        "times as long as with the list": unlisted.seconds / taken,
    }
    report(figures, out / "ecoli.md")


def genome(out: Path) -> None:
    """Time three knockouts in triplicate, 20,000 genes, no list. Both sides are whole commands, with every core."""
    with TemporaryDirectory() as scratch:
        file = Path(scratch, "counts.tsv")
        bulk(0, 3, 3, genes=20_000).table.to_csv(file, sep="\t", index=False)
        taken, peak = rids("fit", file, "--out", Path(scratch, "run"))
        theirs = python(deseq.__file__, file).seconds
    figures = {"rids fit (s)": taken, "its peak memory (GB)": peak, "PyDESeq2 (s)": theirs}
    others = {"times faster than PyDESeq2": theirs / taken, "rids --help (s)": rids("--help").seconds}
    report(figures | others, out / "genome.md")


def effects(out: Path) -> None:
    """Time ``rids effects`` and edgeR as whole processes, on 20,000 genes and three knockouts in triplicate."""
    table = bulk(0, 3, 3, genes=20_000).table
    labels, counts = table["perturbation"], table.select_dtypes("number").T.rename_axis("gene")
    counts.columns = [f"{label}_{number}" for number, label in enumerate(labels)]
    design = pd.get_dummies(labels).drop(columns="control").add_prefix("test:").assign(intercept=1)
    with TemporaryDirectory() as scratch:
        study = r_peers.write_study(counts, design.set_axis(counts.columns), Path(scratch))
        edger, ours, theirs = r_peers.command("edger", study), [], []
        for _ in range(_REPEATS):
            ours.append(rids("effects", study / "counts.tsv", "--out", study / "ours", "--force").seconds)
            theirs.append(seconds(lambda: subprocess.run(edger, check=True)))
    figures = {f"rids effects, median of {_REPEATS} (s)": np.median(ours), "edgeR (s)": np.median(theirs)}
    report(figures | {"times faster than edgeR": np.median(theirs) / np.median(ours)}, out / "effects.md")


def busy(out: Path) -> None:
    """Time DREAM5's network 1 on an idle machine, and beside one spinning process for each core."""
    with TemporaryDirectory() as scratch, ExitStack() as stack:
        arguments = dream5_fit(1, Path(scratch))
        idle = rids(*arguments).seconds
        for _ in range(usable_cores()):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(spinner.kill)
        crowded = rids(*arguments).seconds
    report({"idle (s)": idle, "busy (s)": crowded, "times as long": crowded / idle}, out / "busy.md")

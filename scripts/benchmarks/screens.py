"""Measure time and memory on simulated single-cell screens, and time ``rids effects`` beside pdex."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import anndata
import h5py
import numpy as np
import pandas as pd
from common.tables import show

from benchmarks.timing import python, report, rids
from rids_torch.simulation.screens import Screen, random_screen

# Perturbations, cells of each, genes, lanes, and a perturbed gene's mean number of direct targets.
SCREEN = (2000, 60, 8000, 48, 5)
_SIZES = [(200, 95, 5000, 3, 5), (200, 95, 5000, 270, 5), SCREEN, (2000, 60, 8000, 48, 30), (9900, 60, 8000, 267, 5)]
_PDEX = """
import sys, anndata, pdex
pdex.pdex(anndata.read_h5ad(sys.argv[1]), "gene", reference="non-targeting", is_log1p=False).write_csv(sys.argv[2])
"""


def write_screen(path: Path, perturbations: int, cells: int, genes: int, lanes: int, targets: int = 5) -> Screen:
    """Simulate a screen into an .h5ad file, a block of cells at a time."""
    rng = np.random.default_rng(0)
    screen = random_screen(rng, perturbations, genes, degree=targets)
    obs, blocks = screen.cells(rng, cells, lanes)
    anndata.AnnData(obs=obs, var=pd.DataFrame(index=screen.measured)).write_h5ad(path)
    with h5py.File(path, "a") as file:
        for block in blocks:
            block = block.astype(np.float32)
            if "X" in file:
                anndata.io.sparse_dataset(file["X"]).append(block)
            else:
                anndata.io.write_elem(file, "X", block, dataset_kwargs={"indptr_dtype": "int64", "chunks": (2**18,)})
    return screen


def sizes(out: Path) -> None:
    """Fit each size with no flag. The largest file takes 19 GB of disk."""
    rows = []
    for size in _SIZES:
        with TemporaryDirectory() as scratch:
            file, run = Path(scratch, "screen.h5ad"), Path(scratch, "run")
            true = write_screen(file, *size).edges
            cost = rids("fit", file, "--out", run)
            edges = pd.read_table(run / "edges.tsv").query("qvalue <= 0.1")
        right = len(true & set(zip(edges["source"], edges["target"], strict=True)))
        rows.append([*size, *cost, len(true), len(edges), right])
    columns = ["perturbations", "cells each", "genes", "lanes", "targets", "s", "GB"]
    columns += ["true edges", "confident", "of them true"]
    show(pd.DataFrame(rows, columns=columns), out / "screens.md")


def pdex(out: Path) -> None:
    """Time both as whole processes that write their table, on 200 perturbations in 48 lanes."""
    with TemporaryDirectory() as scratch:
        file = Path(scratch, "screen.h5ad")
        write_screen(file, 200, 95, 5000, 48)
        ours = rids("effects", file, "--out", Path(scratch, "ours"))
        theirs = python("-c", _PDEX, file, Path(scratch, "pdex.csv"))
    figures = {"rids effects (s)": ours.seconds, "its peak memory (GB)": ours.gigabytes}
    figures |= {"pdex (s)": theirs.seconds, "pdex's peak memory (GB)": theirs.gigabytes}
    report(figures | {"times faster than pdex": theirs.seconds / ours.seconds}, out / "pdex.md")

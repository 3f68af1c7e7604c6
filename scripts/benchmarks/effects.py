"""Benchmark effects and edges in studies of a few perturbations, against PyDESeq2."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from common.command import each
from common.datasets import folder
from common.deseq import deseq_calls
from common.tables import save, show
from joblib import Memory

import rids_torch as rt
from benchmarks.counted import CountStudy, bulk, screen

SEEDS = range(3)
STUDIES: dict[str, Callable[[int], CountStudy]] = {
    "1 knockout, 3 replicates": partial(bulk, perturbations=1, replicates=3),
    "3 knockouts, 2 replicates": partial(bulk, perturbations=3, replicates=2),
    "3 knockouts, 3 replicates": partial(bulk, perturbations=3, replicates=3),
    "8 knockouts, 4 batches": partial(bulk, perturbations=8, replicates=4, batches=True),
    "8 knockdowns to 40 %, 3 replicates": partial(bulk, perturbations=8, replicates=3, remaining=0.4),
    "CRISPRi of 12 genes in 4,000 cells, 3 batches": partial(screen, batches=3),
}


def significant_pairs(result: rt.Result) -> set[tuple[str, str]]:
    found = result.effects.query("qvalue <= 0.1 and perturbation != gene")
    return set(zip(found["perturbation"], found["gene"], strict=True))


def pseudobulk(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.drop(columns="guide", errors="ignore").groupby(["batch", "perturbation"], as_index=False).sum()


def _score(name: str, seed: int, peer: Callable) -> dict[str, object]:
    study = STUDIES[name](seed)
    with warnings.catch_warnings(action="ignore"):
        plain, listed = (rt.fit(study.table, regulators=given, device="cpu") for given in (None, study.regulators))
    row: dict[str, object] = {"study": name}
    theirs = peer(pseudobulk(study.table) if study.cells else study.table)
    for method, calls in (("ours", significant_pairs(plain)), ("PyDESeq2", theirs)):
        row |= {f"{method}: true": len(calls & study.truth), f"{method}: false": len(calls - study.truth)}
    for column, result in (("top edges true", plain), ("with a list", listed)):
        top = result.edges.head(len(study.truth))
        row[column] = len(set(zip(top["source"], top["target"], strict=True)) & study.truth) / len(study.truth)
    return row


def simulated(out: Path) -> None:
    """Count true and false calls on simulated counts. PyDESeq2's are cached in ``out``, since they are slow."""
    peer = Memory(out / "cache", verbose=0).cache(deseq_calls)
    scores = pd.DataFrame(each(_score, [(name, seed, peer) for name in STUDIES for seed in SEEDS]))
    save(scores, out / "effects.tsv")
    show(scores.groupby("study", sort=False).mean().round(2).reset_index(), out / "effects.md")


def papalexi(out: Path) -> None:
    """Count the calls on the real screen, and five times on its control cells under six mock labels."""
    cells = anndata.read_h5ad(folder("perturbseq") / "papalexi.h5ad")
    about = {"perturbation": cells.obs["gene_target"].astype(str), "batch": cells.obs["replicate"].astype(str)}
    table = cells.to_df().astype(int).assign(**about).replace({"perturbation": {"non-targeting": "control"}})
    rows = [("as it is", *_calls(cells, table))]
    controls, names = table[table["perturbation"] == "control"], ["control"] * 2 + [f"DECOY{n}" for n in range(6)]
    for seed in range(5):
        mock = controls.assign(perturbation=np.random.default_rng(seed).choice(names, len(controls)))
        rows.append((f"controls, seed {seed}", *_calls(mock, mock)))
    show(pd.DataFrame(rows, columns=["calls", "tests", "ours", "PyDESeq2"]), out / "papalexi.md")


def _calls(cells: object, table: pd.DataFrame) -> tuple[int, int, int]:
    result = rt.fit(cells, device="cpu")
    return len(result.effects), len(significant_pairs(result)), len(deseq_calls(pseudobulk(table)))

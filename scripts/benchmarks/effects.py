"""Benchmark the effects in a real single-cell screen, against PyDESeq2."""

from __future__ import annotations

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from common.datasets import folder
from common.deseq import deseq_calls
from common.tables import show

import rids_torch as rt


def significant_pairs(result: rt.Result) -> set[tuple[str, str]]:
    found = result.effects.query("qvalue <= 0.1 and perturbation != gene")
    return set(zip(found["perturbation"], found["gene"], strict=True))


def pseudobulk(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.drop(columns="guide", errors="ignore").groupby(["batch", "perturbation"], as_index=False).sum()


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

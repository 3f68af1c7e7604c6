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


def escapes(out: Path) -> None:
    """Test whether leaving out the cells that look escaped finds more effects, with real noise and a known answer.

    A fifth of Papalexi's control cells get a mock label, and 70 % of those lose part of the counts of 30 genes. As in
    Mixscape, the labelled cells are then scored along their mean change, and the lowest 30 % are left out.
    """
    cells = anndata.read_h5ad(folder("perturbseq") / "papalexi.h5ad")
    controls, rows = cells[cells.obs["gene_target"] == "non-targeting"], []
    for seed in range(10):
        rng, counts = np.random.default_rng(seed), controls.to_df().astype(int)
        labelled = rng.random(len(counts)) < 0.2
        moved = rng.choice(counts.columns[counts.mean() > 0.1], 30, replace=False)
        hit = labelled & (rng.random(len(counts)) < 0.7)
        counts.loc[hit, moved] = rng.binomial(counts.loc[hit, moved], rng.uniform(0.3, 0.9, len(moved)))
        z = np.log1p(counts.div(counts.sum(axis=1), axis=0) * counts.sum(axis=1).median())
        z = ((z - z[~labelled].mean()) / z.std()).fillna(0).to_numpy()
        change = z[labelled].mean(0)
        score = z @ (change * (np.abs(change) > 3 / np.sqrt(labelled.sum())))
        table = counts.assign(perturbation=np.where(labelled, "DECOY", "control"), batch=controls.obs["replicate"])
        responding = ~labelled | (score > np.quantile(score[labelled], 0.3))
        for name, kept in ("all", table), ("without those that look escaped", table[responding]):
            called = rt.differential_expression(kept, batch="none").effects.query("qvalue <= 0.1")["gene"]
            rows.append((name, called.isin(moved).sum(), (~called.isin(moved)).sum()))
    means = pd.DataFrame(rows, columns=["cells", "true calls", "false calls"]).groupby("cells", as_index=False).mean()
    show(means, out / "escapes.md")

"""Index a run's differential expression by perturbation and gene, for the volcano plots, heat map and headline."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.de.tables import KEYS
from rids_torch.output.run import Run


def ranked_perturbations(run: Run) -> pd.DataFrame:
    """Return the table of perturbations, those with the most responding genes first."""
    return run.tables["perturbations"].sort_values("responding", ascending=False, kind="stable", ignore_index=True)


def _keys(table: pd.DataFrame) -> pd.MultiIndex:
    """Return each row's perturbation, mode, context and time. A NaN time, which equals nothing, is −inf."""
    return pd.MultiIndex.from_frame(table.filter(KEYS).fillna({"time": -np.inf}))


def placed_effects(run: Run) -> pd.DataFrame:
    """Return the effects with integer indices, each perturbation's still sorted by p-value.

    ``row`` indexes ``ranked_perturbations``, and ``gene`` the model's genes. ``is_target`` marks the perturbed gene
    itself, and ``responds`` the other genes that are significant.
    """
    effects, perturbations = run.tables["effects"], ranked_perturbations(run)
    genes = pd.Index(run.model.genes, dtype=object)
    row = _keys(perturbations).get_indexer(_keys(effects))
    gene = genes.get_indexer(effects["gene"])
    targets = [
        index * len(genes) + genes.get_loc(name)
        for index, label in enumerate(perturbations["perturbation"])
        for name in ([label] if label in genes else label.split("+"))
        if name in genes
    ]
    is_target = np.isin(row * len(genes) + gene, targets)
    responds = (effects["qvalue"] <= run.info["effects"]["fdr"]) & ~is_target
    return effects[["log2fc", "pvalue", "qvalue"]].assign(row=row, gene=gene, is_target=is_target, responds=responds)

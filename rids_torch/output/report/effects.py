"""Index a run's differential expression by perturbation and gene, for the volcano plots, heat map and headline."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import STIMULUS
from rids_torch.output.run import Run

_KEY = ["perturbation", "mode"]


def ranked_perturbations(run: Run) -> pd.DataFrame:
    """Return the table of perturbations, those with the most responding genes first."""
    return run.tables["perturbations"].sort_values("responding", ascending=False, kind="stable", ignore_index=True)


def perturbation_names(perturbations: pd.DataFrame) -> list[str]:
    """Return a unique display name for each row.

    It includes the mode where the same genes were perturbed in two ways, and the time within a time course.
    """
    several_modes = perturbations.groupby("perturbation")["mode"].transform("nunique") > 1
    rows = zip(perturbations["perturbation"], perturbations["mode"], several_modes, strict=True)
    names = [f"{name} ({mode})" if ambiguous else name for name, mode, ambiguous in rows]
    if "time" not in perturbations:
        return names
    timed = zip(names, perturbations["time"], strict=True)
    return [name if pd.isna(time) else f"{name} at {time_name(time)}" for name, time in timed]


def time_name(time: float) -> str:
    """Format a time point. NaN stands for a steady state."""
    return "steady" if pd.isna(time) else f"{time:.10g}"


def is_stimulus(perturbations: pd.DataFrame) -> pd.Series:
    """Mark the rows of a stimulus alone, which has no target. A gene of that name would have a mode."""
    return (perturbations["perturbation"] == STIMULUS) & (perturbations["mode"] == "")


def _keys(table: pd.DataFrame) -> pd.MultiIndex:
    """Return each row's key: perturbation, mode and time. A NaN time becomes −inf, since NaN equals nothing."""
    return pd.MultiIndex.from_frame(table.filter([*_KEY, "time"]).fillna({"time": -np.inf}))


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

"""A run's effects by position, as the volcano plots, the heat map and the headline need them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import STIMULUS
from rids_torch.output.run import Run

_KEY = ["perturbation", "mode"]


def ranked_perturbations(run: Run) -> pd.DataFrame:
    """Those with the most responding genes first."""
    return run.tables["perturbations"].sort_values("responding", ascending=False, kind="stable", ignore_index=True)


def perturbation_names(perturbations: pd.DataFrame) -> list[str]:
    """With the mode, where the same genes were perturbed in two ways, and the time, within a course."""
    twice = perturbations.groupby("perturbation")["mode"].transform("nunique") > 1
    rows = zip(perturbations["perturbation"], perturbations["mode"], twice, strict=True)
    names = [f"{name} ({mode})" if ambiguous else name for name, mode, ambiguous in rows]
    if "time" not in perturbations:
        return names
    timed = zip(names, perturbations["time"], strict=True)
    return [name if pd.isna(time) else f"{name} at {time_name(time)}" for name, time in timed]


def time_name(time: float) -> str:
    return "steady" if pd.isna(time) else f"{time:.10g}"


def is_stimulus(perturbations: pd.DataFrame) -> pd.Series:
    """True for the rows of a stimulus alone, which has no target. A gene of that name would have a mode."""
    return (perturbations["perturbation"] == STIMULUS) & (perturbations["mode"] == "")


def _keys(table: pd.DataFrame) -> pd.MultiIndex:
    """What tells the rows of ``perturbations`` apart. NaN is not equal to itself, so it cannot stand in a key."""
    return pd.MultiIndex.from_frame(table.filter([*_KEY, "time"]).fillna({"time": -np.inf}))


def placed_effects(run: Run) -> pd.DataFrame:
    """The effects, each perturbation's still in the order of their p-values.

    ``row`` is a position in ``ranked_perturbations``, and ``gene`` one in the model's genes. ``own`` marks a perturbed
    gene's own row, and ``responds`` the other genes that pass the test.
    """
    effects, perturbations = run.tables["effects"], ranked_perturbations(run)
    genes = pd.Index(run.model.genes, dtype=object)
    row = _keys(perturbations).get_indexer(_keys(effects))
    gene = genes.get_indexer(effects["gene"])
    targets = [
        number * len(genes) + genes.get_loc(name)
        for number, label in enumerate(perturbations["perturbation"])
        for name in ([label] if label in genes else label.split("+"))
        if name in genes
    ]
    own = np.isin(row * len(genes) + gene, targets)
    responds = (effects["qvalue"] <= run.info["effects"]["fdr"]) & ~own
    return effects[["log2fc", "pvalue", "qvalue"]].assign(row=row, gene=gene, own=own, responds=responds)

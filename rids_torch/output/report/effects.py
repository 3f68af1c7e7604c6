"""Index differential expression by perturbation and gene, for the plots."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rids_torch.de.fdr import FDR
from rids_torch.de.tables import KEYS
from rids_torch.output.effect_text import Tables, perturbation_names
from rids_torch.sheet.conditions import STIMULUS
from rids_torch.sheet.table import PERTURBATION_KEYS


def ranked_perturbations(tables: Tables) -> pd.DataFrame:
    """Return the table of perturbations, those with the most responding genes first.

    The time points of a course stay together and in order, after all the steady states.
    """
    table = tables["perturbations"]
    table = table.assign(timed=table["time"].notna() if "time" in table else False)
    course = table.groupby([*table.filter([*PERTURBATION_KEYS, "context"]), "timed"])
    keys = (table.get("time", table["timed"]), course.ngroup(), -course["responding"].transform("max"), table["timed"])
    return tables["perturbations"].iloc[np.lexsort(keys)].reset_index(drop=True)


def comparison_rows(table: pd.DataFrame, perturbations: pd.DataFrame) -> np.ndarray:
    """Return the row of ``perturbations`` that each row of a table is about, or −1."""
    shared = [key for key in KEYS if key in table and key in perturbations]
    # A NaN time equals nothing, so it is matched as −inf.
    ours, theirs = (pd.MultiIndex.from_frame(each[shared].fillna({"time": -np.inf})) for each in (perturbations, table))
    return ours.get_indexer(theirs)


def placed_effects(tables: Tables, genes: Sequence[str]) -> pd.DataFrame:
    """Return the effects with integer indices, each perturbation's still sorted by p-value.

    ``row`` indexes ``ranked_perturbations``, and ``gene`` the ``genes``. ``is_target`` marks the perturbed gene
    itself, and ``responds`` the other genes that are significant.
    """
    effects, perturbations, index = tables["effects"], ranked_perturbations(tables), pd.Index(genes, dtype=object)
    row, gene = comparison_rows(effects, perturbations), index.get_indexer(effects["gene"])
    targets = [
        position * len(index) + index.get_loc(name)
        for position, label in enumerate(perturbations["perturbation"])
        for name in ([label] if label in index else label.split("+"))
        if name in index
    ]
    is_target = np.isin(row * len(index) + gene, targets)
    responds = (effects["qvalue"] <= FDR) & ~is_target
    return effects[["log2fc", "pvalue", "qvalue"]].assign(row=row, gene=gene, is_target=is_target, responds=responds)


def sample_groups(samples: pd.DataFrame) -> pd.Series:
    """Name each sample's group of replicates, as ``perturbation_names`` names its comparison.

    A time course counts as stimulated from its stimulus on, also after the release.
    """
    if not pd.api.types.is_float_dtype(samples.get("time")):  # text is the lab's own column, which was not used
        samples = samples.drop(columns=["series", "time"], errors="ignore")
    if list(samples)[3:4] != ["dose"]:  # the design's doses follow the modes; any other is a covariate, or unused
        samples = samples.drop(columns="dose", errors="ignore")
    if "series" in samples:
        course = samples[samples["series"] != ""].sort_values("time")
        stimulated = course["perturbation"].where(course["perturbation"].str.endswith(STIMULUS))
        since = stimulated.astype("string").groupby(course["series"]).ffill().dropna().astype(object)
        samples = samples.assign(perturbation=samples["perturbation"].mask(samples.index.isin(since.index), since))
    return pd.Series(perturbation_names(samples), samples.index, dtype=object)

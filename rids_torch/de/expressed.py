"""Tell the genes that are expressed from the empty rows of an annotation, which take no part in the network."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.de.estimate import Effects
from rids_torch.stats import group_sums

_MIN_COUNT = 5  # on average in some group of replicates; below it, about where edgeR filters, no effect can be called


def expressed_genes(data: Dataset) -> np.ndarray:
    """Return a [genes] mask of those that are expressed in some group of replicates, or are perturbed."""
    if data.scale == "counts":
        keys = data.timing()[["time"]].assign(condition=pd.factorize(pd.Series(data.conditions))[0])
        groups = (
            keys.assign(context=data.sheet["context"]).groupby([*keys, "context"], dropna=False).ngroup().to_numpy()
        )
        depth = np.ones(len(groups)) if data.depth is None else data.depth
        reads = group_sums(np.nan_to_num(data.values) * depth[:, None], groups, groups.max() + 1)
        expressed = (reads >= _MIN_COUNT * np.bincount(groups)[:, None]).any(axis=0)
    elif data.tests is not None:
        expressed = (~np.isnan(data.tests.pvalue) & ~(data.tests.mean < _MIN_COUNT / 2)).any(axis=0)  # of two groups
    else:
        nothing = 0 if data.scale != "log" else np.nanmin(data.values)  # the logarithm of a pseudocount
        expressed = (np.nan_to_num(data.values, nan=nothing) != nothing).any(axis=0)
    expressed |= pd.Index(data.genes).isin(data.perturbed)
    return expressed if expressed.sum() > 1 else np.ones_like(expressed)


def effects_on(effects: Effects, genes: np.ndarray) -> Effects:
    """Return the effects on some genes, given by their indices. Outliers, interactions and epistasis stay whole."""
    by_gene = ("log2fc", "se", "statistic", "df", "level", "control", "noise", "base_mean")
    arrays = {name: values[..., genes] for name in by_gene if (values := getattr(effects, name)) is not None}
    baselines = {batch: levels[genes] for batch, levels in effects.screen_baselines.items()}
    return replace(effects, screen_baselines=baselines, **arrays)

"""The heat map: which perturbations and genes it shows, and in what order."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

_NAMED = 60  # rows or columns whose names can still be read
_MOST = 200
_SATURATED = 0.95  # the quantile of the responses at which the colours end, lest one gene wash out the rest


def heat_map(effects: pd.DataFrame, fdr: float) -> dict[str, Any] | None:
    """From ``placed_effects``: ``log2fc`` and ``significant`` as [rows, genes]. None if no gene responds."""
    responses = effects[effects["responds"]]
    if responses.empty:
        return None
    rows = np.unique(responses["row"])[:_MOST]
    responses = responses[responses["row"].isin(rows)]
    # The perturbations take turns to name their best gene, so that a strong one does not crowd out the others.
    in_turn = responses.assign(turn=responses.groupby("row").cumcount()).sort_values(["turn", "pvalue"])
    genes = in_turn["gene"].unique()[: _NAMED if len(rows) <= _NAMED else _MOST]

    cells = effects[effects["row"].isin(rows) & effects["gene"].isin(genes)]
    at = pd.Index(rows).get_indexer(cells["row"]), pd.Index(genes).get_indexer(cells["gene"])
    log2fc, significant = np.full((len(rows), len(genes)), np.nan), np.zeros((len(rows), len(genes)), int)
    log2fc[at], significant[at] = cells["log2fc"], cells["qvalue"] <= fdr
    limit = max(float(np.quantile(cells["log2fc"][cells["responds"]].abs(), _SATURATED)), 0.1)

    pattern = np.nan_to_num(log2fc).clip(-limit, limit) * significant
    down, across = _alike_together(pattern), _alike_together(pattern.T)
    order = np.ix_(down, across)
    return {
        "rows": rows[down].tolist(),
        "genes": genes[across].tolist(),
        "log2fc": np.where(np.isfinite(log2fc), log2fc.round(2), np.array(None))[order].tolist(),
        "significant": significant[order].tolist(),
        "limit": round(limit, 2),
    }


def _alike_together(profiles: np.ndarray) -> np.ndarray:
    """An order of the rows, from average linkage on their directions; size alone only breaks ties."""
    if len(profiles) < 3:
        return np.arange(len(profiles))
    size = np.linalg.norm(profiles, axis=1, keepdims=True).clip(min=1e-9)
    points = np.hstack([profiles / size, 0.1 * size / size.max()])
    return hierarchy.leaves_list(hierarchy.linkage(points, "average", optimal_ordering=True))

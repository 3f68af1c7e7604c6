"""Select and cluster the perturbations and genes of the report's heat map."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy

# Rules of thumb for a legible plot.
_SIZE = 60  # rows or columns whose names can still be read
_MAX_MAPS = 40  # about 1 MB
_COLOUR_QUANTILE = 0.95  # the colour scale ends at this quantile, so that one gene cannot wash out the rest


def heat_maps(effects: pd.DataFrame, fdr: float) -> list[dict[str, Any]]:
    """Divide the perturbations to which a gene responds among heat maps, in their order, and return each one's data.

    ``effects`` comes from ``placed_effects``.
    """
    rows = np.unique(effects["row"][effects["responds"]])[: _SIZE * _MAX_MAPS]
    shown = effects[effects["row"].isin(rows)]
    return [_heat_map(own, fdr) for _, own in shown.groupby(np.searchsorted(rows, shown["row"]) // _SIZE)]


def heat_map_of(effects: pd.DataFrame, fdr: float) -> dict[str, Any]:
    """Return the map of all genes of these effects, in their order, under the rows that change them most surely."""
    rows = effects.groupby("row")["pvalue"].min().sort_values(kind="stable").index[:_SIZE]
    cells = effects[effects["row"].isin(rows)]
    return _clustered(cells, cells["gene"].unique(), cells["log2fc"].dropna(), fdr, cluster_genes=False)


def _heat_map(effects: pd.DataFrame, fdr: float) -> dict[str, Any]:
    """Choose the genes for the map of these effects' rows."""
    responses = effects[effects["responds"]]
    # The perturbations take turns to name their best gene, so that a strong one does not crowd out the others.
    round_robin = responses.assign(turn=responses.groupby("row").cumcount()).sort_values(["turn", "pvalue"])
    genes = round_robin["gene"].unique()[:_SIZE]
    return _clustered(effects, genes, responses["log2fc"][responses["gene"].isin(genes)], fdr, cluster_genes=True)


def _clustered(
    effects: pd.DataFrame, genes: np.ndarray, changes: pd.Series, fdr: float, *, cluster_genes: bool
) -> dict[str, Any]:
    """Return a map whose colours span the ``changes``. Its ``log2fc`` and ``significant`` are [rows, genes]."""
    rows, cells = np.unique(effects["row"]), effects[effects["gene"].isin(genes)]
    positions = pd.Index(rows).get_indexer(cells["row"]), pd.Index(genes).get_indexer(cells["gene"])
    log2fc, significant = np.full((len(rows), len(genes)), np.nan), np.zeros((len(rows), len(genes)), int)
    log2fc[positions], significant[positions] = cells["log2fc"], cells["qvalue"] <= fdr
    limit = float(np.fmax(changes.abs().quantile(_COLOUR_QUANTILE), 0.1))

    pattern = np.nan_to_num(log2fc).clip(-limit, limit) * significant
    row_order, gene_order = (
        _cluster_order(pattern),
        _cluster_order(pattern.T) if cluster_genes else np.arange(len(genes)),
    )
    order = np.ix_(row_order, gene_order)
    return {
        "rows": rows[row_order].tolist(),
        "genes": genes[gene_order].tolist(),
        "log2fc": np.where(np.isfinite(log2fc), log2fc.round(2), np.array(None))[order].tolist(),
        "significant": significant[order].tolist(),
        "limit": round(limit, 2),
    }


def _cluster_order(profiles: np.ndarray) -> np.ndarray:
    """Order rows by average-linkage clustering of their unit vectors. Their norms only break ties.

    The leaves are put in optimal order (Bar-Joseph, Gifford and Jaakkola 2001).
    """
    if len(profiles) < 3:
        return np.arange(len(profiles))
    norm = np.linalg.norm(profiles, axis=1, keepdims=True).clip(min=1e-9)
    points = np.hstack([profiles / norm, 0.1 * norm / norm.max()])
    return hierarchy.leaves_list(hierarchy.linkage(points, "average", optimal_ordering=True))

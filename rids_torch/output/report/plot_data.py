"""Collect the data of the report's edge table and plots, ready for JSON."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch

from rids_torch.nn.response import evaluate
from rids_torch.output.export import drop_empty_probability
from rids_torch.output.report.columns import columns, rounded
from rids_torch.output.run import Run, with_gene_indices

PLOTTED_TABLES = ("accuracy", "binding", "calibration", "history", "holdout", "through")
# Rules of thumb that keep the page small and its plots legible.
_MAX_TOP_EDGES = 20_000
_EDGES_PER_GENE = {"source": 25, "target": 5}
_MAX_REGULATORS = 15
_PERCENTILES = (5, 25, 50, 75, 95)


def listed_edges(run: Run) -> dict[str, list]:
    """Return the top of the ranking plus each gene's best edges, so that a search finds any gene.

    Genes are given as indices. Each edge has its probability and its evidence, where the run has them.
    """
    edges = with_gene_indices(drop_empty_probability(run.edges), run.model.genes)
    if "evidence" in run.tables:
        edges = edges.join(run.tables["evidence"])
    edges["rank"] = np.arange(1, len(edges) + 1)
    keep = edges["rank"] <= _MAX_TOP_EDGES
    for end, limit in _EDGES_PER_GENE.items():
        keep |= edges.groupby(end).cumcount() < limit
    listed = edges[keep].drop(columns=["source_id", "target_id"], errors="ignore")
    if "effects" in run.tables and "evidence" in run.tables:
        listed = listed.assign(log2fc=_measured_changes(run.edges[keep], run.tables["effects"]))
    return columns(listed, digits=3) | columns(listed.filter(["distance"]), digits=10)


def _measured_changes(edges: pd.DataFrame, effects: pd.DataFrame) -> np.ndarray:
    """Return the most significant log₂ fold change of each edge's target when its regulator alone was perturbed."""
    genes = pd.Index(pd.concat([edges["source"], edges["target"]]).unique())

    def pairs(sources: pd.Series, targets: pd.Series) -> np.ndarray:
        return genes.get_indexer(sources) * (len(genes) + 1) + genes.get_indexer(targets)

    listed = pairs(edges["source"], edges["target"])
    tests = effects[["pvalue", "log2fc"]].assign(pair=pairs(effects["perturbation"], effects["gene"]))
    best = tests[tests["pair"].isin(listed)].sort_values("pvalue").drop_duplicates("pair").set_index("pair")
    return best["log2fc"].reindex(listed).to_numpy()


def top_regulators(run: Run, best: pd.DataFrame, fdr: float) -> list[dict[str, int]]:
    """Return the genes with the most targets in ``best``, and how many of them each activates and represses.

    Edges with a q-value above ``fdr`` are counted apart, as unsure.
    """
    activates, unsure = best["sign"] > 0, best["qvalue"] > fdr
    kinds = {"activates": activates & ~unsure, "represses": ~activates & ~unsure}
    kinds |= {"activates_unsure": activates & unsure, "represses_unsure": ~activates & unsure}
    counts = pd.DataFrame(kinds).groupby(best["source"], sort=False).sum()
    top = counts.loc[counts.sum(axis=1).nlargest(_MAX_REGULATORS).index]
    return top.assign(gene=[run.model.genes.index(gene) for gene in top.index]).to_dict("records")


@torch.no_grad()
def course_curves(run: Run) -> dict[str, Any] | None:
    """Return the measured and fitted time courses, or None if the run has none.

    ``points`` are shared by all genes. Each of ``genes`` has its ``tau`` and its levels at those points.
    """
    if "courses" not in run.tables:
        return None
    table = run.tables["courses"]
    genes = pd.Index(run.model.genes, dtype=object).get_indexer(table["gene"].unique())
    points = table[["series", "time", "stimulus"]][: len(table) // len(genes)]
    levels = {name: table[name].to_numpy().reshape(len(genes), -1) for name in ("measured", "fitted")}
    return {
        "genes": genes.tolist(),
        "tau": rounded(run.model.network.tau.cpu()[genes]),
        "points": columns(points, digits=10),
    } | {name: [rounded(row) for row in rows] for name, rows in levels.items()}


@torch.no_grad()
def response_curves(run: Run) -> dict[str, Any]:
    """Evaluate the response h on levels from 0 to 1, for the genes at a few percentiles.

    Genes are ordered by the area under h rather than by b, which may have several entries or none.
    """
    network = run.model.network
    b = network.b[: 1 if network.shares_curve else run.model.measured]
    levels = torch.linspace(0, 1, 61).to(b).square()

    def h(x: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return evaluate(network.response, x[None], b[:, None], network.regulators[0]).expand(len(b), -1)

    order = h(levels[::10], b).sum(1).argsort().tolist()
    curves: dict[tuple[float | None, ...], dict[str, Any]] = {}
    for percentile in sorted(_PERCENTILES, key=lambda percentile: abs(percentile - 50)):
        gene_b = b[order[round(percentile / 100 * (len(b) - 1))]]
        curve = {"percentile": percentile, "b": rounded(gene_b), "h": rounded(h(levels, gene_b[None])[0])}
        curves.setdefault(tuple(rounded(gene_b)), curve)
    return {"levels": rounded(levels), "curves": sorted(curves.values(), key=lambda curve: -curve["percentile"])}

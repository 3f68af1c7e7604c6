"""The numbers behind the page's table and plots, ready for JSON."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

from rids_torch.output.export import has_probabilities
from rids_torch.output.run import Run

PLOTTED = ("accuracy", "control_check", "history", "holdout", "through")
_LISTED = 20_000
_PER_GENE = {"source": 25, "target": 5}
_REGULATORS = 15
_PERCENTILES = (5, 25, 50, 75, 95)


def columns(table: pd.DataFrame, digits: int = 6) -> dict[str, list]:
    return {
        name: _rounded(column, digits) if pd.api.types.is_float_dtype(column) else column.tolist()
        for name, column in table.items()
    }


def _rounded(values: Any, digits: int = 4) -> list[float | None]:
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]


def listed_edges(run: Run) -> dict[str, list]:
    """The top of the ranking and each gene's own best edges, so that a search finds any gene. Genes are positions.

    Each comes with its probability and its evidence, where the run has them.
    """
    genes = pd.Index(run.model.genes, dtype=object)
    edges = run.edges.assign(**{end: genes.get_indexer(run.edges[end]) for end in _PER_GENE})
    if not has_probabilities(edges):
        edges = edges.drop(columns="probability", errors="ignore")
    if "evidence" in run.tables:
        edges = edges.join(run.tables["evidence"])
    edges["rank"] = np.arange(1, len(edges) + 1)
    keep = edges["rank"] <= _LISTED
    for end, most in _PER_GENE.items():
        keep |= edges.groupby(end).cumcount() < most
    return columns(edges[keep], digits=3)


def top_regulators(run: Run, best: pd.DataFrame) -> list[dict[str, int]]:
    """The genes with the most targets in ``best``, and how many of them each activates and represses."""
    signs = {"activates": best["sign"] > 0, "represses": best["sign"] < 0}
    counts = pd.DataFrame(signs).groupby(best["source"], sort=False).sum()
    top = counts.loc[counts.sum(axis=1).nlargest(_REGULATORS).index]
    return top.assign(gene=[run.model.genes.index(gene) for gene in top.index]).to_dict("records")


@torch.no_grad()
def course_curves(run: Run) -> dict[str, Any] | None:
    """The ``points`` that all genes share, and for each of ``genes`` its ``tau`` and its levels at them."""
    if "courses" not in run.tables:
        return None
    table = run.tables["courses"]
    genes = pd.Index(run.model.genes, dtype=object).get_indexer(table["gene"].unique())
    points = table[["series", "time", "stimulus"]][: len(table) // len(genes)]
    levels = {name: table[name].to_numpy().reshape(len(genes), -1) for name in ("measured", "fitted")}
    return {
        "genes": genes.tolist(),
        "tau": _rounded(run.model.network.tau.cpu()[genes]),
        "points": columns(points, digits=10),
    } | {name: [_rounded(row) for row in rows] for name, rows in levels.items()}


@torch.no_grad()
def response_curves(run: Run) -> dict[str, Any]:
    """h on levels from 0 to 1, for genes at a few percentiles of its area: b may have several entries, or none."""
    network = run.model.network
    b = network.b[: 1 if network.shares_curve else run.model.measured]
    levels = torch.linspace(0, 1, 61).to(b).square()

    def at(x: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return network.response(x[None], b[:, None]).expand(len(b), -1)

    order = at(levels[::10], b).sum(1).argsort().tolist()
    curves: dict[tuple[float | None, ...], dict[str, Any]] = {}
    for percentile in sorted(_PERCENTILES, key=lambda percentile: abs(percentile - 50)):
        own = b[order[round(percentile / 100 * (len(b) - 1))]]
        curve = {"percentile": percentile, "b": _rounded(own), "h": _rounded(at(levels, own[None])[0])}
        curves.setdefault(tuple(_rounded(own)), curve)
    return {"levels": _rounded(levels), "curves": sorted(curves.values(), key=lambda curve: -curve["percentile"])}

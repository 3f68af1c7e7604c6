"""Compute the positions of genes in the report's network plot."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np

from rids_torch.output.run import Run, with_gene_indices

_EDGE_COUNTS = (25, 50, 100, 200)  # the choices in the plot's menu
_ASPECT_RATIO = 1.7  # about the plot's width over its height
_CENTRE_NODE = -1  # no gene has this index


def layouts(run: Run) -> list[dict[str, Any]]:
    """Lay out the top edges at a few sizes. Each layout has gene indices, and their x and y from 0 to 1."""
    edges = with_gene_indices(run.edges.iloc[: max(_EDGE_COUNTS)], run.model.genes)
    pairs = list(zip(edges["source"].tolist(), edges["target"].tolist(), strict=True))
    return [layout(pairs[:size]) for size in sorted({min(size, len(pairs)) for size in _EDGE_COUNTS} - {0})]


def layout(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    """Lay out a graph by the force-directed method of Fruchterman and Reingold (1991)."""
    graph = nx.Graph(pairs)
    genes, spacing = list(graph), len(graph) ** -0.5
    # A weak spring from every gene to an invisible centre keeps separate components from flying apart.
    graph.add_edges_from(((_CENTRE_NODE, gene) for gene in genes), weight=0.03)
    positions = nx.spring_layout(graph, k=spacing, iterations=60, seed=0)
    points = np.array([positions[gene] for gene in genes])
    points = (points - points.min(0)) / np.ptp(points, axis=0).clip(min=1e-9)
    x, y = _separate(points, 0.85 * spacing).round(3).T.tolist()
    return {"edges": len(pairs), "genes": genes, "x": x, "y": y}


def _separate(points: np.ndarray, spacing: float) -> np.ndarray:
    """Push apart genes that are closer than ``spacing``, inside the frame, to leave space for labels."""
    frame = np.array([_ASPECT_RATIO**0.5, _ASPECT_RATIO**-0.5])
    z = (points * frame) @ [1, 1j]
    for _ in range(40):
        offsets = z[:, None] - z
        distance = np.abs(offsets).clip(min=1e-9)
        z = z + 0.4 * (offsets * (spacing / distance - 1).clip(min=0)).sum(1)
        z = z.real.clip(0, frame[0]) + 1j * z.imag.clip(0, frame[1])
    return np.c_[z.real, z.imag] / frame

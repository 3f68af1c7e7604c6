"""Where each gene sits in the picture of the network."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from rids_torch.output.run import Run

_SIZES = (25, 50, 100, 200)
_ASPECT = 1.7
_CENTRE = -1


def layouts(run: Run) -> list[dict[str, Any]]:
    """For a few numbers of top edges: the genes that they join, as positions, and x and y from 0 to 1."""
    genes, edges = pd.Index(run.model.genes, dtype=object), run.edges.iloc[: max(_SIZES)]
    pairs = list(zip(*(genes.get_indexer(edges[end]).tolist() for end in ("source", "target")), strict=True))
    return [_layout(pairs[:size]) for size in sorted({min(size, len(pairs)) for size in _SIZES} - {0})]


def _layout(pairs: list[tuple[int, int]]) -> dict[str, Any]:
    graph = nx.Graph(pairs)
    genes, room = list(graph), len(graph) ** -0.5
    # A weak spring from every gene to an unseen centre keeps separate components from flying apart.
    graph.add_edges_from(((_CENTRE, gene) for gene in genes), weight=0.03)
    found = nx.spring_layout(graph, k=room, iterations=60, seed=0)
    points = np.array([found[gene] for gene in genes])
    x, y = _spread((points - points.min(0)) / np.ptp(points, axis=0).clip(min=1e-9), 0.85 * room).round(3).T.tolist()
    return {"edges": len(pairs), "genes": genes, "x": x, "y": y}


def _spread(points: np.ndarray, room: float) -> np.ndarray:
    """Push apart, inside the frame, genes that are closer than ``room``: springs leave no space for labels."""
    frame = np.array([_ASPECT**0.5, _ASPECT**-0.5])
    z = (points * frame) @ [1, 1j]
    for _ in range(40):
        apart = z[:, None] - z
        distance = np.abs(apart).clip(min=1e-9)
        z = z + 0.4 * (apart * (room / distance - 1).clip(min=0)).sum(1)
        z = z.real.clip(0, frame[0]) + 1j * z.imag.clip(0, frame[1])
    return np.c_[z.real, z.imag] / frame

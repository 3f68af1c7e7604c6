"""The short lists as a graph: ways from one edge to its neighbours. An edge is its place in the flattened lists."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.features.edge_features import EdgeFeatures

_LIKELIEST = 8  # regulators of each gene that may stand in between; few genes have more


class Triangles(NamedTuple):
    """Each j → k → i whose shortcut j → i is listed too, as three edges."""

    shortcut: Tensor
    first: Tensor
    last: Tensor


class Graph:
    """Attributes:
    source: [edges], each one's place among the regulators.
    reverse: [edges], the edge that runs the other way; ``absent`` where none is listed.
    column: [genes], each one's place among the regulators; their number for a gene that is none.
    """

    def __init__(self, evidence: EdgeFeatures) -> None:
        self.regulators, self.candidates = evidence.regulators, evidence.candidates
        (genes, self.length), count, device = self.candidates.shape, len(self.regulators), self.candidates.device
        self.absent, self.source = genes * self.length, self.candidates.flatten()
        self.column = torch.full((genes,), count, device=device)
        self.column[self.regulators] = torch.arange(count, device=device)
        self._stride = count + 1
        in_order, places = self.candidates.sort(dim=1)
        targets = torch.arange(genes, device=device)[:, None]
        self._pairs = (targets * self._stride + in_order).flatten()  # rising, so that any pair can be looked up
        self._edges = torch.where(evidence.allowed.gather(1, places), targets * self.length + places, self.absent)
        self.reverse = self.edge(self.regulators[self.candidates], self.column[:, None]).flatten()

    def edge(self, target: Tensor, column: Tensor) -> Tensor:
        pair = target * self._stride + column
        found = torch.searchsorted(self._pairs, pair).clamp_(max=self.absent - 1)
        return torch.where(self._pairs[found] == pair, self._edges.flatten()[found], self.absent)

    def triangles(self, log_odds: Tensor) -> Triangles:
        """Through the likeliest regulators by ``log_odds`` [genes, list], which is −∞ where no edge is allowed."""
        best, places = log_odds.topk(min(_LIKELIEST, self.length))
        genes = torch.arange(len(log_odds), device=log_odds.device)
        last, columns = genes[:, None] * self.length + places, self.candidates.gather(1, places)
        between = self.regulators[columns]
        shortcut = self.edge(genes[:, None, None], columns[between])
        real = (shortcut != self.absent) & best.isfinite()[:, :, None] & best.isfinite()[between]
        return Triangles(shortcut[real], last[between][real], last[:, :, None].expand_as(real)[real])

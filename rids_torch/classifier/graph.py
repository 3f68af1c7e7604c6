"""The candidate lists as a graph, with look-ups from an edge to its neighbours."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.nn.sparse_matmul import SparsityPattern
from rids_torch.ranking import Ranking

_TOP_REGULATORS = 8  # of each gene, through which triangles may run; a rule of thumb, as few genes have more


class Triangles(NamedTuple):
    """Feed-forward loops: each path j → k → i whose shortcut j → i is listed too, as three edges."""

    shortcut: Tensor
    first: Tensor
    last: Tensor


class Graph:
    """The graph of the candidate edges. An edge is its index in the flattened [genes, list] tensors.

    Attributes:
        absent: the number of edges, which stands for an edge that is not listed or not allowed.
        source: [edges], the index of each one's source among the regulators.
        reverse: [edges], the edge that runs the other way, or ``absent``.
        column: [genes], each one's index among the regulators; their number for a gene that is none.
        pattern: the edges as the entries of a sparse matrix [genes, regulators].
    """

    def __init__(self, features: EdgeFeatures | Ranking) -> None:
        allowed = features.allowed
        self.regulators, self.candidates = features.regulators, features.candidates
        (genes, self.length), count, device = self.candidates.shape, len(self.regulators), self.candidates.device
        self.absent, self.source = genes * self.length, self.candidates.flatten()
        self.column = torch.full((genes,), count, device=device)
        self.column[self.regulators] = torch.arange(count, device=device)
        self._stride = count + 1
        sorted_columns, indices = self.candidates.sort(dim=1)
        targets = torch.arange(genes, device=device)[:, None]
        self.pattern = SparsityPattern(targets.expand_as(self.candidates).flatten(), self.source, genes)
        self._pairs = (targets * self._stride + sorted_columns).flatten()  # rising, so that any pair can be looked up
        self._edges = torch.where(allowed.gather(1, indices), targets * self.length + indices, self.absent)
        self.reverse = self.edge(self.regulators[self.candidates], self.column[:, None]).flatten()

    def edge(self, target: Tensor, column: Tensor) -> Tensor:
        """Look up the edges from the regulators in ``column`` to the genes in ``target``, or give ``absent``."""
        pair = target * self._stride + column
        found = torch.searchsorted(self._pairs, pair).clamp_(max=self.absent - 1)
        return torch.where(self._pairs[found] == pair, self._edges.flatten()[found], self.absent)

    def triangles(self, logits: Tensor) -> Triangles:
        """Find the triangles through each gene's top regulators by ``logits`` [genes, list], −∞ where not allowed."""
        best, indices = logits.topk(min(_TOP_REGULATORS, self.length))
        genes = torch.arange(len(logits), device=logits.device)
        last, columns = genes[:, None] * self.length + indices, self.candidates.gather(1, indices)
        between = self.regulators[columns]
        shortcut = self.edge(genes[:, None, None], columns[between])
        valid = (shortcut != self.absent) & best.isfinite()[:, :, None] & best.isfinite()[between]
        return Triangles(shortcut[valid], last[between][valid], last[:, :, None].expand_as(valid)[valid])

"""One round in which every edge looks at its neighbours."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rids_torch.classifier.graph import Graph, Triangles

_LEG = 4  # gates of an edge as each of a triangle's three sides; half of them also weigh whether the signs agree
_COUNTS = 4  # gates that count a gene's likely edges
_BACK = 6  # features that an edge shows to its reverse
_POOLED = 12  # features that a gene gathers from its edges
_SHUT = 3.0  # gates start at sigmoid(−3), about the share of listed edges that are real
_BLOCK = 1024  # targets whose pairs with all regulators are held at once


class Round(nn.Module):
    """Every sum is over gates, so that a longer list of hopeless candidates changes next to nothing."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.show = nn.Linear(width, 3 * _LEG + _COUNTS + _BACK + _POOLED)
        as_target, as_source = 2 * _POOLED + _COUNTS, _POOLED + 2 * _COUNTS
        self.gene = nn.Sequential(nn.Linear(as_target + as_source + width, hidden), nn.ReLU())
        self.to_targets, self.to_sources, self.to_all = (nn.Linear(hidden, hidden, bias=False) for _ in range(3))
        self.own = nn.Linear(width + 3 * _LEG + _BACK + 2, hidden)
        self.out = nn.Linear(hidden, width)

    def forward(
        self,
        x: Tensor,
        genes: Tensor,
        graph: Graph,
        triangles: Triangles,
        allowed: Tensor,
        sign: Tensor,
        profiles: Tensor,
    ) -> Tensor:
        """``x`` is [edges, width], ``genes`` [genes, width], and ``allowed`` and ``sign`` are [edges, 1]."""
        hidden, state = self._look(self.norm(x), genes, graph, triangles, allowed, sign, profiles)
        hidden = self.own(hidden)
        hidden += self.to_sources(state[graph.regulators]).index_select(0, graph.source)
        by_target = self.to_targets(state) + self.to_all(state.mean(0))
        hidden = hidden.view(len(state), graph.length, -1) + by_target[:, None]
        return self.out(hidden.relu_().flatten(0, 1)).add_(x)

    def _look(
        self,
        seen: Tensor,
        genes: Tensor,
        graph: Graph,
        triangles: Triangles,
        allowed: Tensor,
        sign: Tensor,
        profiles: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Each edge beside what its neighbours show it, and each gene's state. The rest is freed on return."""
        gates, back, pooled = self.show(seen).split([3 * _LEG + _COUNTS, _BACK, _POOLED], dim=1)
        legs, counts = (torch.sigmoid(gates - _SHUT) * allowed).split([3 * _LEG, _COUNTS], dim=1)
        neighbours = [
            _around_triangles(legs, sign, triangles),
            nn.functional.pad(back, (0, 0, 0, 1)).index_select(0, graph.reverse),
            _like_other_targets(counts[:, 0], sign[:, 0], profiles, graph),
        ]
        state = self.gene(torch.cat([*_summaries(pooled * allowed, counts, graph), genes], dim=1))
        return torch.cat([seen, *neighbours], dim=1), state


def _around_triangles(legs: Tensor, sign: Tensor, triangles: Triangles) -> Tensor:
    """[edges, 3 · _LEG]: for an edge as each side, the sum over its triangles of the other two sides' gates."""
    sides = [gates.index_select(0, edges) for gates, edges in zip(legs.split(_LEG, dim=1), triangles, strict=True)]
    coherent = sign[triangles.shortcut] * sign[triangles.first] * sign[triangles.last]
    weight = torch.cat([torch.ones_like(coherent), (1 + coherent) / 2], dim=1).repeat(1, _LEG // 2)
    sums = [
        legs.new_zeros(len(legs), _LEG).index_add(0, edges, weight * sides[side - 1] * sides[side - 2])
        for side, edges in enumerate(triangles)
    ]
    return torch.log1p(8 * torch.cat(sums, dim=1))


def _like_other_targets(gate: Tensor, sign: Tensor, profiles: Tensor, graph: Graph) -> Tensor:
    """[edges, 2]: how the target follows the regulator's activity as its other targets tell it; and its size."""
    votes, regulators = (gate * sign).view_as(graph.candidates), len(graph.regulators)
    blocks = list(zip(votes.split(_BLOCK), graph.candidates.split(_BLOCK), profiles.split(_BLOCK), strict=True))
    activity = profiles.new_zeros(regulators, profiles.shape[1])
    for own, columns, profile in blocks:
        activity = activity.addmm(own.new_zeros(len(own), regulators).scatter(1, columns, own).T, profile)
    size = (activity.square().sum(1) + 1).sqrt()
    alike = torch.empty_like(votes)
    for first, (own, columns, profile) in zip(range(0, len(votes), _BLOCK), blocks, strict=True):
        alike[first : first + _BLOCK] = (profile @ activity.T).gather(1, columns) - own
    alike = alike.flatten() / size[graph.source]
    alike = torch.asinh(alike * profiles.shape[1] ** 0.5 / 2)
    return torch.stack([alike * sign, alike.abs()], dim=1)


def _summaries(pooled: Tensor, counts: Tensor, graph: Graph) -> list[Tensor]:
    """For each gene: what its likely regulators are like and how many, and the same of its likely targets."""
    genes, regulators = len(graph.candidates), len(graph.regulators)
    weighted = torch.cat([pooled * counts[:, 1:2], counts], dim=1)
    incoming, in_degree = weighted.view(genes, graph.length, -1).sum(1).split([_POOLED, _COUNTS], dim=1)
    strongest = pooled.view(genes, graph.length, -1).amax(1).clamp(min=0)
    by_source = weighted.new_zeros(regulators + 1, weighted.shape[1]).index_add(0, graph.source, weighted)
    outgoing, out_degree = by_source.index_select(0, graph.column).split([_POOLED, _COUNTS], dim=1)
    return [
        incoming / (in_degree[:, 1:2] + 0.5),
        strongest,
        torch.log1p(2 * in_degree),
        outgoing / (out_degree[:, 1:2] + 0.5),
        torch.log1p(out_degree.clamp(max=200)) / 2,  # the largest hubs in training have about so many
        torch.log1p(100 * out_degree / genes) / 2,
    ]

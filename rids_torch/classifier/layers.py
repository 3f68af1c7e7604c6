"""The classifier's message-passing layer, in which every candidate edge is updated from its neighbours."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rids_torch import compat
from rids_torch.classifier.graph import Graph, Triangles
from rids_torch.features.regression.candidate_lists import CandidateLists

# The widths of an edge's messages are rules of thumb, which the shipped weights fix.
_SIDE_GATES = 4  # for an edge as each of a triangle's three sides; half of them also weigh whether the signs agree
_DEGREE_GATES = 4  # summed, they count a gene's likely edges
_TO_REVERSE = 6  # values that an edge sends to its reverse
_TO_GENES = 12  # values that a gene pools from its edges
_GATE_BIAS = 3.0  # gates start at sigmoid(−3), about the share of listed edges that are real


class Context(NamedTuple):
    """What every layer reads and none changes."""

    graph: Graph
    genes: Tensor  # [genes, width], the embedding of each gene's features
    allowed: Tensor  # [edges, 1], 0 or 1
    sign: Tensor  # [edges, 1], from −1 to 1
    profiles: Tensor  # [genes, components]


@compat.old_attributes(compat.LAYER_ATTRIBUTES)
class MessagePassingLayer(nn.Module):
    """A residual update of each edge from its reverse, its triangles, its two genes and the whole graph.

    Every sum is gated, so that a longer list of unlikely candidates changes next to nothing.
    """

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.messages = nn.Linear(width, 3 * _SIDE_GATES + _DEGREE_GATES + _TO_REVERSE + _TO_GENES)
        as_target, as_source = 2 * _TO_GENES + _DEGREE_GATES, _TO_GENES + 2 * _DEGREE_GATES
        self.gene = nn.Sequential(nn.Linear(as_target + as_source + width, hidden), nn.ReLU())
        self.to_targets, self.to_sources, self.to_all = (nn.Linear(hidden, hidden, bias=False) for _ in range(3))
        self.edge = nn.Linear(width + 3 * _SIDE_GATES + _TO_REVERSE + 2, hidden)
        self.out = nn.Linear(hidden, width)

    def forward(self, x: Tensor, triangles: Triangles, context: Context) -> Tensor:
        """Update the edges' embeddings ``x``, [edges, width]."""
        graph = context.graph
        hidden, gene_state = self._aggregate(self.norm(x), triangles, context)
        hidden = self.edge(hidden)
        hidden += self.to_sources(gene_state[graph.regulators]).index_select(0, graph.source)
        by_target = self.to_targets(gene_state) + self.to_all(gene_state.mean(0))
        hidden.view(len(gene_state), graph.length, -1).add_(by_target[:, None])
        return self.out(hidden.relu_()).add_(x)

    def _aggregate(self, x: Tensor, triangles: Triangles, context: Context) -> tuple[Tensor, Tensor]:
        """Return each edge joined to its neighbours' messages, and each gene's state. The rest is freed on return."""
        graph, genes, allowed, sign, profiles = context
        widths = [3 * _SIDE_GATES + _DEGREE_GATES, _TO_REVERSE, _TO_GENES]
        gates, to_reverse, to_genes = self.messages(x).split(widths, dim=1)
        gates = torch.sigmoid(gates - _GATE_BIAS) * allowed
        side_gates, degree_gates = gates.split([3 * _SIDE_GATES, _DEGREE_GATES], dim=1)
        neighbours = [
            _triangle_messages(side_gates, sign, triangles),
            nn.functional.pad(to_reverse, (0, 0, 0, 1)).index_select(0, graph.reverse),
            _target_similarity(degree_gates[:, 0], sign[:, 0], profiles, graph),
        ]
        gene_state = self.gene(torch.cat([*_pool_by_gene(to_genes * allowed, degree_gates, graph), genes], dim=1))
        return torch.cat([x, *neighbours], dim=1), gene_state


def _triangle_messages(gates: Tensor, sign: Tensor, triangles: Triangles) -> Tensor:
    """Sum the product of the other two sides' gates over an edge's triangles, as each side: [edges, 3 · gates]."""
    by_side = zip(gates.split(_SIDE_GATES, dim=1), triangles, strict=True)
    sides = [side_gates.index_select(0, edges) for side_gates, edges in by_side]
    coherent = sign[triangles.shortcut] * sign[triangles.first] * sign[triangles.last]
    weight = torch.cat([torch.ones_like(coherent), (1 + coherent) / 2], dim=1).repeat(1, _SIDE_GATES // 2)
    sums = [
        gates.new_zeros(len(gates), _SIDE_GATES).index_add(0, edges, weight * sides[side - 1] * sides[side - 2])
        for side, edges in enumerate(triangles)
    ]
    return torch.log1p(8 * torch.cat(sums, dim=1))


def _target_similarity(gate: Tensor, sign: Tensor, profiles: Tensor, graph: Graph) -> Tensor:
    """Return the target's similarity to the regulator's other targets, times the sign and absolute: [edges, 2]."""
    votes, regulators = (gate * sign).view_as(graph.candidates), len(graph.regulators)
    activity = graph.pattern.multiply_transposed(votes.flatten(), profiles, regulators)
    norm = (activity.square().sum(1) + 1).sqrt()
    similarity = CandidateLists(graph.candidates, regulators).sampled_matmul(profiles, activity) - votes
    similarity = similarity.flatten() / norm[graph.source]
    similarity = torch.asinh(similarity * profiles.shape[1] ** 0.5 / 2)
    return torch.stack([similarity * sign, similarity.abs()], dim=1)


def _pool_by_gene(messages: Tensor, gates: Tensor, graph: Graph) -> list[Tensor]:
    """Pool each gene's incoming and outgoing edges into gated means, a maximum and soft degrees."""
    genes, regulators = len(graph.candidates), len(graph.regulators)
    weighted = torch.cat([messages * gates[:, 1:2], gates], dim=1)
    incoming, in_degree = weighted.view(genes, graph.length, -1).sum(1).split([_TO_GENES, _DEGREE_GATES], dim=1)
    strongest = messages.view(genes, graph.length, -1).amax(1).clamp(min=0)
    by_source = weighted.new_zeros(regulators + 1, weighted.shape[1]).index_add(0, graph.source, weighted)
    outgoing, out_degree = by_source.index_select(0, graph.column).split([_TO_GENES, _DEGREE_GATES], dim=1)
    return [
        incoming / (in_degree[:, 1:2] + 0.5),
        strongest,
        torch.log1p(2 * in_degree),
        outgoing / (out_degree[:, 1:2] + 0.5),
        torch.log1p(out_degree.clamp(max=200)) / 2,  # the largest hubs in training have about so many
        torch.log1p(100 * out_degree / genes) / 2,
    ]

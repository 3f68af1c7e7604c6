"""The graph's look-ups, against loops over every pair and triple."""

from itertools import product
from types import SimpleNamespace

import pytest
import torch

from rids_torch.classifier.graph import Graph


@pytest.fixture(params=[(6, 6, 6), (20, 9, 4), (30, 30, 14), (5, 1, 1)], ids=str)
def lists(request):
    """Draw lists for so many genes, regulators and candidates. ``edges`` indexes each allowed (source, target)."""
    (genes, count, length), generator = request.param, torch.Generator().manual_seed(0)
    regulators = torch.randperm(genes, generator=generator)[:count]
    candidates = torch.rand(genes, count, generator=generator).argsort()[:, :length]
    sources = regulators[candidates]
    allowed = (torch.rand(genes, length, generator=generator) < 0.85) & (sources != torch.arange(genes)[:, None])
    logits = torch.randn(genes, length, generator=generator).masked_fill(~allowed, -torch.inf)
    edges = {(int(sources[gene, index]), gene): gene * length + index for gene, index in allowed.nonzero().tolist()}
    features = {"regulators": regulators, "candidates": candidates, "allowed": allowed}
    return SimpleNamespace(**features, logits=logits, edges=edges)


def test_each_edge_finds_its_reverse(lists):
    graph = Graph(lists)
    for (source, target), edge in lists.edges.items():
        assert graph.reverse[edge] == lists.edges.get((target, source), graph.absent)


def test_triangles_run_through_each_genes_eight_likeliest_regulators(lists):
    edges, logits = lists.edges, lists.logits
    likely = [pair for pair, edge in edges.items() if (logits[pair[1]] > logits.flatten()[edge]).sum() < 8]
    expected = [
        (edges[source, target], edges[source, between], edges[between, target])
        for (source, between), (onward, target) in product(likely, likely)
        if between == onward and (source, target) in edges
    ]
    found = torch.stack(Graph(lists).triangles(logits), dim=1).tolist()
    assert sorted(map(tuple, found)) == sorted(expected)
    assert expected or len(lists.regulators) == 1

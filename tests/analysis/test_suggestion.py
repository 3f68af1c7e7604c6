"""The choice of the next experiments."""

import numpy as np
import pytest

import rids_torch as rt
from rids_torch.analysis.fitted import Fitted
from rids_torch.analysis.suggestion import suggest
from rids_torch.study.units import Units


def model(control, edges=()):
    """A linear system at rest, with no experiment yet."""
    network, one = rt.Network(4, rt.Linear()).double(), np.ones(4)
    for target, source in edges:
        network.A.data[target, source] = 1
    singles = np.zeros(0, int), np.zeros((0, 4)), np.zeros(0)
    return Fitted(
        network, tuple("ABCD"), 4, Units(1, 0 * one, one, False), np.array(control), one / 100, one < 0, *singles
    )


def test_without_edges_the_gain_has_a_closed_form():
    control = np.array([1.0, 3, 2, 0.5])
    table = suggest(model(control), 4)
    assert table["gene"].tolist() == list("BCAD")
    assert table["score"].to_numpy() == pytest.approx(np.log2(1 + np.sort(control**2 / np.mean(control**2))[::-1]) / 2)


def test_a_gene_that_an_earlier_pick_moves_is_passed_over():
    control = [1, 1, 0.98, 0.1]
    assert suggest(model(control), 2)["gene"].tolist() == ["A", "B"]
    table = suggest(model(control, [(1, 0)]), 3)
    assert table["gene"].tolist() == ["A", "C", "B"]
    assert "predicted to move 1 gene;" in table["reason"][0] and "100% of what" not in table["reason"][2]


def test_only_untried_genes_are_suggested_and_a_longer_batch_extends_a_shorter(study, result):
    table = result.suggest(100)
    assert set(table["gene"]) == set(study.genes) - set(study.expression["perturbation"])
    assert table["score"].is_monotonic_decreasing
    assert result.suggest(3)["gene"].tolist() == table["gene"][:3].tolist()

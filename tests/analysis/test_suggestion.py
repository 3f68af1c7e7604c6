"""The choice of the next experiments."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import rids_torch as rt
from rids_torch.analysis.expected_gain import expected_gains
from rids_torch.analysis.model import NOTICEABLE, FittedModel
from rids_torch.analysis.suggestion import suggest
from rids_torch.data.scaling import Units


def model(control, edges=()):
    """Build a linear system at steady state, with no experiment yet."""
    network, one = rt.Network(4, rt.Linear()).double(), np.ones(4)
    for target, source in edges:
        network.A.data[target, source] = 1
    singles = np.zeros(0, int), np.zeros((0, 4)), np.zeros(0)
    return FittedModel(
        network, tuple("ABCD"), 4, Units(1, 0 * one, one, False), np.array(control), one / 100, one < 0, *singles
    )


def test_without_edges_the_gain_has_a_closed_form():
    control = np.array([1.0, 3, 2, 0.5])
    table = suggest(model(control), None, 4)
    assert table["gene"].tolist() == list("BCAD")
    assert table["score"].to_numpy() == pytest.approx(np.log2(1 + np.sort(control**2 / np.mean(control**2))[::-1]) / 2)


def test_a_gene_that_an_earlier_pick_moves_is_passed_over():
    control = [1, 1, 0.98, 0.1]
    assert suggest(model(control), None, 2)["gene"].tolist() == ["A", "B"]
    table = suggest(model(control, [(1, 0)]), None, 3)
    assert table["gene"].tolist() == ["A", "C", "B"]
    assert "predicted to move 1 gene;" in table["reason"][0] and "100% of what" not in table["reason"][2]


def test_only_untried_genes_are_suggested_and_a_longer_batch_extends_a_shorter(study, result):
    table = result.suggest(100)
    assert set(table["gene"]) == set(study.genes) - set(study.expression["perturbation"])
    assert table["score"].is_monotonic_decreasing
    assert result.suggest(3)["gene"].tolist() == table["gene"][:3].tolist()


def test_the_gain_is_the_variance_of_a_genes_edges_and_a_repeat_is_named_when_it_beats_that():
    probability = torch.tensor([[0, 0.5, 0.1], [0.5, 0, 0], [0.5, 0, 0], [0.5, 0.5, 0.1]])
    one_perturbed = replace(model([1.0, 1, 1, 1]), perturbed=np.array([True, False, False, False]))

    def suggested(response):
        candidates, signed = torch.arange(3).expand(4, 3), {"response": torch.full((4, 3), response)}
        ranking = SimpleNamespace(
            regulators=torch.arange(3), candidates=candidates, reasons=signed, logits=probability.logit()
        )
        return suggest(one_perturbed, expected_gains(one_perturbed, ranking), 3)

    borderline, clear = suggested(NOTICEABLE), suggested(20.0)
    assert borderline["gene"].tolist() == ["B", "C"] and borderline["score"].tolist() == pytest.approx([0.25, 0.09])
    assert borderline.attrs["repeat"] == ["A"] and clear.attrs["repeat"] == []

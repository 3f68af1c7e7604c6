"""Candidate lists: their products against dense matrices, and what screening costs."""

import pytest
import torch

import rids_torch as rt
from rids_torch.features import screening
from rids_torch.features.regression.candidate_lists import CandidateLists


@pytest.mark.parametrize("regulators", [10, 200], ids=["by a dense product", "by a sampled one"])
def test_products_with_lists_are_those_of_the_dense_matrix(regulators):
    torch.manual_seed(0)
    lists = CandidateLists(torch.rand(7, regulators).argsort(1)[:, :4].sort().values, regulators)
    values, matrix, left = torch.randn(7, 4), torch.randn(regulators, 5), torch.randn(7, 5)
    dense = torch.zeros(7, regulators).scatter_(1, lists.columns, values)
    torch.testing.assert_close(lists.matmul(values, matrix), dense @ matrix)
    torch.testing.assert_close(lists.sampled_matmul(left, matrix), (left @ matrix.T).gather(1, lists.columns))
    torch.testing.assert_close(lists.sum_by_regulator(values), dense.sum(0))


def test_rankings_merge_round_robin_and_skip_forbidden_columns():
    first, second, unranked = torch.tensor([[[9.0, 8, 7, 6, 1, 0]], [[0, 0, 0, 0, 0, 0.1]], [[0, 0, 0, 0, 0, 0]]])
    allowed = torch.arange(6)[None] > 0
    assert screening.merge_rankings([first, second, unranked], allowed, 3).tolist() == [[1, 5, 2]]


@pytest.mark.filterwarnings("ignore:training did not converge")
def test_screening_costs_the_ranking_little(monkeypatch):
    study = rt.simulate(300, 150, graph="scale-free", degree=2, noise=0.02, signed=True)
    dense = rt.fit(study.expression, device="cpu", steps=1).edges
    monkeypatch.setattr(screening, "_FEW_PAIRS", 0)
    screened = rt.fit(study.expression, device="cpu", steps=1).edges
    assert not screened.equals(dense)
    assert rt.evaluate(screened, study.gold)["aupr"] > rt.evaluate(dense, study.gold)["aupr"] - 0.01 > 0.2

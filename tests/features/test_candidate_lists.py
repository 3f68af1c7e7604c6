"""Short lists of regulators: their sums against whole matrices, and what the first pass costs."""

import pytest
import torch

import rids_torch as rt
from rids_torch.features import screening
from rids_torch.features.regression.candidate_lists import Lists


@pytest.mark.parametrize("regulators", [10, 200], ids=["by a whole product", "by a sampled one"])
def test_sums_over_lists_are_those_of_the_whole_matrix(regulators):
    torch.manual_seed(0)
    lists = Lists(torch.rand(7, regulators).argsort(1)[:, :4].sort().values, regulators)
    values, table, wide = torch.randn(7, 4), torch.randn(regulators, 5), torch.randn(7, 5)
    whole = torch.zeros(7, regulators).scatter_(1, lists.columns, values)
    torch.testing.assert_close(lists.times(values, table), whole @ table)
    torch.testing.assert_close(lists.against(wide, table), (wide @ table.T).gather(1, lists.columns))
    torch.testing.assert_close(lists.by_regulator(values), whole.sum(0))


def test_each_claim_names_its_best_in_turn_and_never_a_forbidden_one():
    first, second, silent = torch.tensor([[[9.0, 8, 7, 6, 1, 0]], [[0, 0, 0, 0, 0, 0.1]], [[0, 0, 0, 0, 0, 0]]])
    allowed = torch.arange(6)[None] > 0
    assert screening.in_turn([first, second, silent], allowed, 3).tolist() == [[1, 5, 2]]


@pytest.mark.filterwarnings("ignore:training did not converge")
def test_the_first_pass_costs_the_ranking_little(monkeypatch):
    study = rt.simulate(300, 150, graph="scale-free", degree=2, noise=0.02, signed=True)
    whole = rt.fit(study.expression, device="cpu", steps=1).edges
    monkeypatch.setattr(screening, "_FEW_PAIRS", 0)
    screened = rt.fit(study.expression, device="cpu", steps=1).edges
    assert not screened.equals(whole)
    assert rt.evaluate(screened, study.gold)["aupr"] > rt.evaluate(whole, study.gold)["aupr"] - 0.01 > 0.2

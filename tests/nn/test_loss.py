import math

import pytest
import torch
from torch.testing import assert_close

import rids_torch as rt


@pytest.mark.parametrize("centre", [False, True])
def test_terms_follow_the_equation(like, centre):
    predicted, observed, A = torch.randn(9, 4, **like), torch.randn(9, 4, **like), torch.randn(4, 3, **like)
    perturbed = torch.rand(9, 4, **like) < 0.3
    observed[2, 1] = torch.nan
    terms = rt.RobustLoss(0.1, 0.7, centre=centre)(predicted, observed, A, perturbed)
    for gene, row in enumerate(A.tolist()):
        errors = (observed - predicted)[~perturbed[:, gene], gene].tolist()
        errors = [error for error in errors if not math.isnan(error)]
        mean = sum(errors) / len(errors) if centre else 0
        expected = [math.hypot(*(e - mean for e in errors)), 0.1 * sum(map(abs, row)), 0.7 * math.hypot(*row)]
        found = [float(term[gene]) for term in (*terms, terms.total)]
        assert found == pytest.approx([*expected, sum(expected)], rel=20 * torch.finfo(like["dtype"]).eps)


def test_penalties_may_differ_by_edge_and_by_gene(like):
    A, y = torch.tensor([[3.0, -4.0], [0.0, 2.0]], **like), torch.zeros(1, 2, **like)
    terms = rt.RobustLoss(torch.tensor([[1.0, 2.0], [5.0, 0.5]]), torch.tensor([[1.0], [3.0]]))(y, y, A)
    assert_close(torch.stack([terms.l1, terms.l2]), torch.tensor([[11.0, 1.0], [5.0, 6.0]], **like))


@pytest.mark.parametrize("centre", [False, True])
def test_perturbed_and_missing_entries_get_no_gradient(like, centre):
    predicted, observed = torch.randn(6, 3, **like, requires_grad=True), torch.randn(6, 3, **like)
    perturbed = torch.eye(6, 3, **like).bool()
    observed[5, 0] = torch.nan
    rt.RobustLoss(centre=centre)(predicted, observed, torch.ones(3, 2, **like), perturbed).total.sum().backward()
    assert torch.equal(predicted.grad == 0, perturbed | observed.isnan())


@pytest.mark.parametrize("centre", [False, True])
def test_gradients_are_zero_at_a_perfect_fit_and_for_a_gene_without_data(like, centre):
    predicted, A = torch.ones(4, 2, **like, requires_grad=True), torch.zeros(2, 2, **like, requires_grad=True)
    observed = torch.tensor([[1.0, torch.nan]] * 4, **like)
    total = rt.RobustLoss(0.1, 0.1, centre=centre)(predicted, observed, A).total.sum()
    total.backward()
    assert total == 0 and not predicted.grad.any() and not A.grad.any()


def test_gradients_match_finite_differences():
    predicted, observed, A = (torch.randn(3, 3, dtype=torch.float64, requires_grad=True) for _ in range(3))
    loss, perturbed = rt.RobustLoss(0.2, 0.4, centre=True), torch.eye(3, dtype=torch.bool)
    assert torch.autograd.gradcheck(lambda *args: loss(*args, perturbed).total, (predicted, observed, A))


def test_mismatched_shapes_are_named():
    with pytest.raises(rt.InputError, match=r"\(3, 5\).*3 targets"):
        rt.RobustLoss()(torch.zeros(5, 3), torch.zeros(3, 5), torch.zeros(3, 3))


@pytest.mark.parametrize(
    ("penalties", "message"),
    [({"gamma": torch.ones(3)}, r"\[rows, 1\]"), ({"rho": -1}, "rho must be"), ({"gamma": math.nan}, "gamma must")],
)
def test_bad_penalties_are_refused(penalties, message):
    with pytest.raises(rt.InputError, match=message):
        rt.RobustLoss(**penalties)

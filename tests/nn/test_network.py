import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import rids_torch as rt
from rids_torch.nn import network as network_module
from rids_torch.nn.response import RESPONSES

OPTIMISERS = {
    "sgd": lambda network: torch.optim.SGD(network.parameters(), 0.05, momentum=0.9, weight_decay=0.1),
    "adamw": lambda network: torch.optim.AdamW(network.parameters(), 0.05),
    "rmsprop": lambda network: torch.optim.RMSprop(network.parameters(), 0.02),
    "lbfgs": lambda network: torch.optim.LBFGS(network.parameters(), 0.05, max_iter=2),
    "proximal": lambda network: rt.ProximalAdam(network.parameter_groups(1e-4, 1e-4)),
}


def train(network, optimiser, steps=8):
    x = torch.rand(12, network.n_genes).to(network.A)
    y = torch.randn(12, len(network.targets)).to(x)

    def closure():
        optimiser.zero_grad()
        loss = (network(x) - y).square().mean()
        loss.backward()
        return loss

    for _ in range(steps):
        optimiser.step(closure)


def saturating_by_loops(network, x, allowed):
    """The model's equation on Python floats."""
    A, b, gain = network.A.tolist(), network.b.tolist(), network.gain.tolist()
    production = network.basal_rate.tolist()
    for i, target in enumerate(network.targets.tolist()):
        for j, source in enumerate(network.regulators.tolist()):
            if source != target and allowed[i][j]:
                activity = x[source] ** b[i][1]
                weight = max(A[i][j], 0) if network.nonnegative else A[i][j]
                production[i] += weight * gain[j] * 0.75 * activity / (1 + b[i][0] * activity)
    return production


@pytest.mark.parametrize("b", ["gene", "shared", "fixed"])
def test_production_follows_the_equation(like, random_network, b):
    mask = torch.rand(4, 3) < 0.7
    network = random_network(6, rt.Saturating(), regulators=[4, 0, 2], targets=[2, 5, 1, 0], mask=mask, b=b).to(**like)
    network.gain.uniform_(0.5, 2)
    x = 2 * torch.rand(5, 6, **like)
    x[0, 4] = 0
    expected = [saturating_by_loops(network, row, mask.tolist()) for row in x.tolist()]
    assert_close(network(x), torch.tensor(expected, **like))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.data(), st.integers(1, 6), st.sampled_from(["gene", "shared"]), st.booleans())
def test_any_choice_of_regulators_and_targets_follows_the_equation(data, genes, b, nonnegative):
    subset = st.lists(st.integers(0, genes - 1), min_size=1, unique=True)
    regulators, targets = data.draw(subset), data.draw(subset)
    mask = torch.rand(len(targets), len(regulators)) < 0.8
    options = {"regulators": regulators, "targets": targets, "mask": mask, "b": b, "nonnegative": nonnegative}
    network = rt.Network(genes, rt.Saturating(), **options).double()
    for parameter in network.parameters():
        torch.nn.init.uniform_(parameter, -1, 1)
    x = data.draw(st.lists(st.just(0.0) | st.floats(1e-6, 50), min_size=genes, max_size=genes))
    produced = network(torch.tensor(x, dtype=torch.float64))
    assert produced.tolist() == pytest.approx(saturating_by_loops(network, x, mask.tolist()), abs=1e-10)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_masked_entries_stay_exactly_zero(like, optimiser):
    mask = torch.rand(6, 6) < 0.6
    network = rt.Network(6, rt.Hill(), mask=mask).to(**like)
    train(network, OPTIMISERS[optimiser](network))
    allowed = mask & ~torch.eye(6, dtype=torch.bool)
    assert not network.A.cpu()[~allowed].any()
    assert network.weight.cpu()[allowed].count_nonzero() > allowed.sum() / 2


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_nonnegative_weights_leave_zero_but_only_upward(like, optimiser):
    network = rt.Network(8, rt.Hill(), nonnegative=True).to(**like)
    train(network, OPTIMISERS[optimiser](network), steps=3)
    allowed = network.weight[network.mask]  # the masked entries are zero whatever the constraint does
    assert allowed.min() == 0 < allowed.max()


def test_only_regulators_have_columns_and_effects(random_network):
    network = random_network(50, rt.Hill(), regulators=[7, 3])
    x = torch.rand(4, 50, requires_grad=True)
    network(x).sum().backward()
    assert network.A.shape == (50, 2)
    assert x.grad.any(0).nonzero().flatten().tolist() == [3, 7]


@pytest.mark.parametrize(("b", "distinct", "moves"), [("gene", 5, True), ("shared", 1, True), ("fixed", 1, False)])
def test_b_is_per_gene_shared_or_fixed(like, b, distinct, moves):
    network = rt.Network(5, rt.Saturating(), b=b, initial_b=(0.2, 1.5)).to(**like)
    start = network.b.detach().clone()
    assert start.flatten().tolist() == pytest.approx([0.2, 1.5] * 5)
    train(network, OPTIMISERS["proximal"](network))
    assert len(network.b.detach().cpu().unique(dim=0)) == distinct
    assert (network.b != start).any() == moves
    assert (network.b > 0).all()


def test_without_a_basal_rate_it_stays_zero():
    network = rt.Network(5, rt.Linear(), basal_rate=False)
    train(network, OPTIMISERS["adamw"](network))
    assert network.A.any() and not network.basal_rate.any()


@pytest.mark.parametrize("response", ["power", "hill", "saturating", "spline"])
def test_interpolation_matches_direct_evaluation(like, random_network, response):
    network = random_network(70, RESPONSES[response](), regulators=range(8)).to(**like)
    x = 2 * torch.rand(9, 70, **like)
    x[0, :4] = 0

    def value_and_gradients():
        value = network(x)
        return value, *torch.autograd.grad(value.square().sum(), [network.A, network.log_b])

    direct = value_and_gradients()
    network.interpolate(x, 1e-4)
    assert network.order is not None
    for found, exact, tolerance in zip(value_and_gradients(), direct, (1e-4, 1e-3, 1e-2), strict=True):
        assert (found - exact).norm() <= tolerance * exact.norm()


def test_interpolation_is_declined_where_it_would_be_inexact(random_network):
    network, x = random_network(20, rt.Hill()), 2 * torch.rand(5, 20)
    network.log_b.data = torch.linspace(-4, 4, 20)[:, None]
    network.interpolate(x, 1e-7)
    assert network.order is None


def test_evaluating_in_blocks_changes_nothing(random_network, monkeypatch):
    network, x = random_network(9, rt.MonotoneSpline()).double(), torch.rand(4, 9).double()

    def gradients():
        return torch.autograd.grad(network(x).square().sum(), list(network.parameters()))

    whole = gradients()
    monkeypatch.setattr(network_module, "_BLOCK_ENTRIES", 2 * x.numel())
    curves_at_once = set()
    network.response.register_forward_pre_hook(lambda _, given: curves_at_once.add(len(given[1])))
    assert_close(gradients(), whole)
    assert curves_at_once == {2, 1}


@pytest.mark.parametrize("batch", [(), (3,), (2, 3), (0,)])
def test_leading_axes_are_kept(random_network, batch):
    network, x = random_network(5, rt.Hill(), targets=[0, 3]), torch.rand(*batch, 5)
    assert network(x).shape == (*batch, 2)
    assert_close(network(x).view(-1, 2), network(x.view(-1, 5)))


def test_state_dict_carries_the_structure(random_network):
    network = random_network(5, rt.MonotoneSpline(), regulators=[3, 1], mask=torch.rand(5, 2) < 0.5)
    other, x = rt.Network(5, rt.MonotoneSpline(), regulators=[0, 2]), torch.rand(3, 5)
    other.load_state_dict(network.state_dict())
    assert torch.equal(other(x), network(x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": "each"}, "b must be"),
        ({"regulators": []}, "regulators must list"),
        ({"regulators": [1, 1]}, "distinct"),
        ({"regulators": [4]}, "from 0 to 3"),
        ({"regulators": ["G1"]}, "gene positions"),
        ({"regulators": [True, False, True, True]}, "gene positions"),
        ({"targets": [-1]}, "targets must list"),
        ({"mask": torch.ones(3, 4)}, r"\(3, 4\), not \(4, 4\)"),
        ({"initial_b": (1.0, 2.0)}, "takes 1 positive"),
        ({"initial_b": (0.0,)}, "takes 1 positive"),
        ({"response": rt.Hill}, "instance of torch.nn.Module"),
        ({"response": "hill"}, "instance of torch.nn.Module"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.Network(**{"n_genes": 4, "response": rt.Hill()} | options)


def test_a_state_of_the_wrong_length_is_refused():
    with pytest.raises(rt.InputError, match=r"\(4, 7\).*4 genes"):
        rt.Network(4, rt.Hill())(torch.rand(4, 7))


@pytest.mark.parametrize("optimiser", [torch.optim.SGD, torch.optim.Adam, rt.ProximalAdam])
def test_b_stays_within_its_bounds_and_comes_back_from_one(optimiser):
    network = rt.Network(3, rt.PowerLaw(), b_bounds=(0.5, 2.0))
    optimizer, seen = optimiser([network.log_b], lr=0.05), []
    for wanted in [500.0] * 60 + [0.8] * 150:
        optimizer.zero_grad()
        (network.b.log() - torch.tensor(wanted).log()).abs().sum().backward()
        optimizer.step()
        seen.append(network.b[0].item())
    assert min(seen) >= 0.5 and max(seen) <= 2
    assert seen[59] == pytest.approx(2, rel=0.1) and seen[-1] == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize("b", ["gene", "shared"])
def test_the_production_uses_the_bounded_b(b):
    network, x = rt.Network(30, rt.PowerLaw(), b=b, b_bounds=(0.25, 4)), torch.rand(4, 30)
    network.A.data.fill_(0.1)
    network.log_b.data.fill_(8.0).log_()  # which is mirrored to 2
    network.interpolate(x)
    torch.testing.assert_close(network(x), x**2 @ network.weight.T, atol=1e-3, rtol=0)


@pytest.mark.parametrize("bounds", [(2, 1), (0, 1), (2, 3), (1,)])
def test_bounds_that_cannot_hold_are_refused(bounds):
    with pytest.raises(rt.InputError, match="b_bounds"):
        rt.Network(3, rt.PowerLaw(), b_bounds=bounds)

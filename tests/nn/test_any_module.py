"""The solvers integrate and differentiate the module that they are given."""

import pytest
import torch
from torch import nn
from torch.func import functional_call

import rids_torch as rt
from rids_torch.nn import sparse_matmul
from rids_torch.nn.sparse_network import SparseNetwork

NAN, START = torch.nan, torch.ones(3, dtype=torch.float64)


class Gated(rt.Network):
    """x₀ = 2, x₁ = 3 and x₂ = gate · x₀ · x₁."""

    def __init__(self):
        super().__init__(3, rt.Linear())
        self.gate = nn.Parameter(torch.tensor(0.5))
        self.basal_rate.data = torch.tensor([2.0, 3.0, 0.0])

    def forward(self, x):
        return super().forward(x) + nn.functional.pad(self.gate * x[:, :1] * x[:, 1:2], (2, 0))


class Toggle(nn.Module):
    """Two genes that repress each other. The faster one wins from an even start."""

    def __init__(self, tau):
        super().__init__()
        self.register_buffer("tau", torch.tensor(tau))

    def forward(self, x):
        return 4 / (1 + x.flip(1) ** 2)


class Settled(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self):
        return rt.steady_state(self.network, START, tolerance=1e-12).x.square().sum()


def loop(sparse=False):
    options = {"columns": torch.arange(3).repeat(3, 1)} if sparse else {}
    network = (SparseNetwork if sparse else rt.Network)(3, rt.Hill(), initial_b=[1.5], **options).double()
    network.A.data = torch.tensor([[0, 0.5, -0.3], [0.8, 0, 0.2], [-0.4, 0.6, 0]], dtype=torch.float64)
    network.basal_rate.data += 1
    return network


def test_a_subclass_settles_by_its_own_forward_and_its_parameter_gets_a_gradient():
    network = Gated().double()
    state = rt.steady_state(network, START)
    torch.testing.assert_close(state.x[0], START.new_tensor([2, 3, 3]))
    state.x[0, 2].backward()
    assert state.settled.all() and network.gate.grad.item() == pytest.approx(6)
    assert rt.trajectory(network, START, [0, 30])[-1, 0, 2].item() == pytest.approx(3, abs=1e-3)


def test_a_hook_is_part_of_the_module():
    network = rt.Network(3, rt.Linear())
    network.register_forward_hook(lambda _, x, produced: produced + 2)
    torch.testing.assert_close(rt.steady_state(network, START).x, torch.full((1, 3), 2.0), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("tau", "winner"), [([1.0, 5.0], 0), ([5.0, 1.0], 1)])
def test_tau_decides_which_steady_state_is_reached(tau, winner):
    x = rt.steady_state(Toggle(tau), torch.zeros(2)).x[0]
    assert x[winner].item() == pytest.approx(2 + 3**0.5, abs=1e-2)
    torch.testing.assert_close(x, rt.trajectory(Toggle(tau), torch.zeros(2), [0, 200])[-1, 0], atol=1e-2, rtol=0)


@pytest.mark.parametrize("sparse", [False, True])
def test_first_and_second_derivatives_hold_under_functional_call(sparse):
    module = Settled(loop(sparse))

    def loss(weights):
        return functional_call(module, {"network.A": weights}, ())

    weights = (1.3 * module.network.A).detach().requires_grad_()
    assert torch.autograd.gradcheck(loss, weights, fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, weights, fast_mode=True)
    torch.testing.assert_close(torch.func.grad(loss)(weights), torch.autograd.grad(loss(weights), weights)[0])


def test_a_knockout_has_a_gradient_in_its_level():
    network, clamp = rt.Network(2, rt.Linear()), torch.tensor([0.0, NAN], requires_grad=True)
    network.A.data[1, 0] = 0.7
    rt.steady_state(network, torch.ones(2), clamp).x[0, 1].backward()
    assert clamp.grad[0].item() == pytest.approx(0.7)


def test_a_module_that_returns_another_shape_is_refused():
    with pytest.raises(rt.InputError, match="must match"):
        rt.steady_state(nn.Linear(3, 2), torch.ones(3))


def test_a_device_without_embedding_bag_gets_the_same_product(monkeypatch):
    network, x = loop(sparse=True), torch.rand(4, 3, dtype=torch.float64)
    monkeypatch.setattr(sparse_matmul, "has_embedding_bag", lambda _: False)
    monkeypatch.delattr(nn.functional, "embedding_bag")
    torch.testing.assert_close(network(x), loop()(x))


class Formula(nn.Module):
    """production(x, k), with the one parameter k = 1."""

    def __init__(self, production):
        super().__init__()
        self.production, self.k = production, nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.production(x, self.k)


@pytest.mark.parametrize("start", [0.0, 0.02])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 2e4, 1e9])
def test_the_solvers_agree_with_the_closed_form_in_any_unit(unit, start):
    """dx/dt = unit − x / 2, which rests at 2 · unit."""
    model, x = Formula(lambda x, k: k * unit + x / 2), torch.full((2,), start * unit)
    state = rt.steady_state(model, x)
    assert state.settled.all() and state.x[0, 0].item() == pytest.approx(2 * unit, rel=1e-3)
    expected = 2 + (start - 2) * torch.tensor(-1.5).exp().item()
    assert rt.trajectory(model, x, [0, 3])[1, 0, 0].item() == pytest.approx(expected * unit, rel=1e-4)


def test_euler_steps_reach_the_same_state_with_the_same_gradient():
    model = Formula(lambda x, k: 1 - 0.8 * k * x.flip(1))  # which rests at 1 / (1 + 0.8 k)
    state = rt.steady_state(model, torch.tensor([1.0, 0.0]), step=0.5)
    assert state.settled.all() and state.x[0, 0].item() == pytest.approx(1 / 1.8, abs=1e-3)
    assert torch.autograd.grad(state.x[0, 0], model.k)[0].item() == pytest.approx(-0.8 / 1.8**2, abs=1e-2)


def test_rows_in_different_units_share_a_batch():
    units = torch.tensor([[1e-6], [1e6]])
    state = rt.steady_state(Formula(lambda x, k: x / 2), 0 * units, offset=units)
    torch.testing.assert_close(state.x / units, torch.full((2, 1), 2.0), rtol=1e-3, atol=0)


def test_a_cascade_that_amplifies_a_hundred_thousand_times_has_not_diverged():
    model = Formula(lambda x, k: torch.stack([k.expand(len(x)), 1e5 * x[:, 0]], dim=1))
    state = rt.steady_state(model, torch.zeros(2))
    assert state.settled.all() and state.x[0, 1].item() == pytest.approx(1e5, rel=1e-3)
    assert rt.trajectory(model, torch.zeros(2), [20]).isfinite().all()


def test_a_start_of_whole_numbers_is_converted():
    assert rt.steady_state(nn.Sigmoid(), torch.tensor([1, 1])).x[0, 0].item() == pytest.approx(0.659, abs=1e-3)


@pytest.mark.parametrize(
    "solve", [lambda *given: rt.steady_state(*given).x, lambda m, x, c: rt.trajectory(m, x, [1], c)[0]]
)
def test_a_row_that_diverges_leaves_the_gradient_of_the_others_as_it_was(solve):
    model, clamp = Formula(lambda x, k: 2 + 0.3 * k * x.flip(1).log()), torch.tensor([[NAN, NAN], [0, NAN]])
    together, alone = (
        torch.autograd.grad(solve(model, torch.ones(2), c)[0].sum(), model.k) for c in (clamp, clamp[:1])
    )
    torch.testing.assert_close(together, alone, rtol=1e-3, atol=0)  # the states are steady to 1e-4
    assert alone[0] > 0


def test_a_loop_goes_on_when_every_row_diverges():
    model = Formula(lambda x, k: 3 * k * x)
    state = rt.steady_state(model, torch.ones(2))
    state.x.sum().backward()
    assert state.diverged.all() and model.k.grad == 0


def test_a_knockout_under_a_root_has_a_gradient_along_a_trajectory():
    model = Formula(lambda x, k: 0.1 * k + k * x.flip(1).sqrt())
    path = rt.trajectory(model, torch.ones(2), [1], torch.tensor([0, NAN]))
    assert torch.autograd.grad(path.sum(), model.k)[0].item() == pytest.approx(0.1 * 0.63212, rel=1e-3)  # 1 − 1/e


@pytest.mark.parametrize("wrap", [nn.DataParallel, nn.Sequential, torch.optim.swa_utils.AveragedModel])
def test_a_wrapper_keeps_the_time_constants(wrap):
    path = rt.trajectory(wrap(rt.Network(2, rt.Linear(), tau=5.0)), torch.ones(2), [5])
    assert path[0, 0, 0].item() == pytest.approx(0.36788, rel=1e-3)  # 1/e


def test_two_sets_of_time_constants_are_refused():
    both = nn.Sequential(rt.Network(2, rt.Linear(), tau=5.0), rt.Network(2, rt.Linear(), tau=1.0))
    with pytest.raises(rt.InputError, match="tau"):
        rt.trajectory(both, torch.ones(2), [5])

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

import pytest
import torch
from torch import nan, nn
from torch.testing import assert_close
from torchdiffeq import odeint

import rids_torch as rt

pytestmark = pytest.mark.filterwarnings("error:the gradients of")

CLAMP = [[nan] * 5, [0.0, nan, nan, nan, nan], [nan, 2.0, nan, nan, 0.3]]


class Root(nn.Module):
    """Its slope at zero is infinite."""

    def forward(self, x, b):
        return x.sqrt()


def network_from(response, A, basal_rate, **options):
    network = rt.Network(len(A), response, **options)
    network.A.data, network.basal_rate.data = torch.tensor(A), torch.tensor(basal_rate)
    return network


def integrate(network, clamp, **options):
    """The whole system by torchdiffeq alone, from levels of one."""
    held = ~clamp.isnan()
    start, times = torch.where(held, clamp.nan_to_num(), 1.0), clamp.new_tensor([0, 40])
    return odeint(lambda _, x: (network(x) - x) * ~held, start, times, **options)[-1]


def assert_near(found, expected):
    assert_close(found, expected, rtol=0, atol=1e-7 if found.dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize("regulators", [None, [3, 0, 1]])
def test_a_linear_network_has_the_closed_form_steady_state(like, random_network, regulators):
    network = random_network(5, rt.Linear(), regulators=regulators).to(**like)
    clamp, offset = torch.tensor(CLAMP, **like), torch.rand(3, 5, **like)
    rest = rt.steady_state(network, torch.ones(5, **like), clamp, offset=offset)
    A, free = torch.zeros(5, 5, **like).index_copy(1, network.regulators, network.weight), clamp.isnan()
    system = torch.eye(5, **like) - A * free[:, :, None]
    assert_near(rest.x, torch.linalg.solve(system, torch.where(free, network.basal_rate + offset, clamp)))
    assert torch.equal(rest.x[~free], clamp[~free])
    assert rest.settled.all() and not rest.diverged.any()


@pytest.mark.parametrize("response", [rt.Hill, rt.PowerLaw, rt.Saturating, rt.MonotoneSpline])
@torch.no_grad()
def test_states_match_torchdiffeq(like, random_network, response):
    network, clamp = random_network(5, response(), regulators=[0, 1, 3]).to(**like), torch.tensor(CLAMP, **like)
    rest = rt.steady_state(network, torch.ones(5, **like), clamp)
    assert_near(rest.x, integrate(network, clamp, method="rk4", options={"step_size": 0.5}))
    speed = ((network(rest.x) - rest.x) * clamp.isnan()).abs().amax(1)
    assert_close(rest.residual, speed, rtol=0, atol=10 * torch.finfo(speed.dtype).eps)


def test_the_start_decides_between_two_stable_states(like):
    switch = network_from(rt.Hill(), [[0, -3.0], [-3.0, 0]], [3.1, 3.1], initial_b=(4,)).to(**like)
    rest = rt.steady_state(switch, torch.tensor([[1.5, 1.0], [1.0, 1.5]], **like))
    assert rest.settled.all()
    assert (rest.x > 3).tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize("exponent", [1.0, 3.0, 8.0])
def test_divergence_is_reported_and_spares_the_other_rows(like, exponent):
    network = network_from(rt.PowerLaw(), [[0, 2.0], [2.0, 0]], [0.5, 0.5], initial_b=(exponent,)).to(**like)
    rest = rt.steady_state(network, torch.ones(2, **like), torch.tensor([[nan, nan], [1.0, nan]], **like))
    assert (rest.diverged.tolist(), rest.settled.tolist()) == ([True, False], [False, True])
    assert_near(rest.x[1], torch.tensor([1.0, 2.5], **like))
    rest.x[rest.settled].sum().backward()
    assert_near(network.A.grad, torch.tensor([[0, 0], [1.0, 0]], **like))
    assert network.log_b.grad.isfinite().all()


def test_a_repressilator_neither_settles_nor_diverges(like):
    ring = network_from(rt.Hill(), [[0, 0, -5.0], [-5.0, 0, 0], [0, -5.0, 0]], [5.0] * 3, initial_b=(4,)).to(**like)
    clamp = torch.tensor([[nan] * 3, [0, nan, nan]], **like)
    rest = rt.steady_state(ring, torch.tensor([1.0, 2.0, 3.0], **like), clamp, max_time=40, tolerance=1e-4)
    assert (rest.settled.tolist(), rest.diverged.tolist()) == ([False, True], [False, False])
    assert rest.residual[0] > 0.1


def test_a_slow_system_settles_when_it_is_given_time():
    slow, start = network_from(rt.Linear(), [[0, 0.95], [0.95, 0]], [0.1, 0.1]), torch.ones(2)
    assert not rt.steady_state(slow, start, max_time=20).settled
    assert rt.steady_state(slow, start, max_time=500).x[0].tolist() == pytest.approx([2, 2], abs=3e-3)


@pytest.mark.parametrize("wrt", ["A", "log_b", "basal_rate", "clamp", "offset"])
def test_gradcheck(random_network, wrt):
    network = random_network(3, rt.Hill(), regulators=[2, 0]).double()
    held = torch.tensor([[False, False, False], [True, True, False]])
    tensors = {"clamp": 0.5 + torch.rand(2, 3).double(), "offset": torch.rand(2, 3).double()}
    tensors |= dict(network.named_parameters())

    def state(_):  # gradcheck nudges the tensor in place
        clamp = torch.where(held, tensors["clamp"], nan)
        return rt.steady_state(network, torch.ones(3).double(), clamp, offset=tensors["offset"], tolerance=1e-10).x

    assert torch.autograd.gradcheck(state, tensors[wrt].requires_grad_(), eps=1e-4, fast_mode=True)


@pytest.mark.parametrize("response", [rt.Saturating, rt.MonotoneSpline])
def test_implicit_gradients_match_backpropagation_through_torchdiffeq(like, random_network, response):
    network = random_network(5, response(), regulators=[0, 1, 3]).to(**like)
    clamp, direction = torch.tensor(CLAMP, **like, requires_grad=True), torch.randn(3, 5, **like)
    implicit = rt.steady_state(network, torch.ones(5, **like), clamp).x
    unrolled = integrate(network, clamp, method="rk4", options={"step_size": 0.5})
    gradients = (torch.autograd.grad(x, [clamp, *network.parameters()], direction) for x in (implicit, unrolled))
    for found, expected in zip(*gradients, strict=True):
        assert_near(found, expected)


@pytest.mark.parametrize("gain", [0.9, 0.99, 0.999, -0.999])
def test_the_gradient_of_a_slow_loop_is_its_closed_form(like, gain):
    network = network_from(rt.Linear(), [[0, gain], [gain, 0]], [1 - gain] * 2).to(**like)
    rest = rt.steady_state(network, torch.ones(2, **like), tolerance=1e-4)
    assert rest.settled.all()
    rest.x[0, 0].backward()
    g = network.A[0, 1].item()
    assert network.basal_rate.grad.tolist() == pytest.approx([1 / (1 - g * g), g / (1 - g * g)], rel=1e-3)


def slow_weights(kind, n=70):
    ring = torch.eye(n).roll(1, 0)
    dense = torch.rand(n, n).fill_diagonal_(0)
    return {
        "ring": 0.999 * ring,
        "cascade": 1.05 * ring.tril(),
        "dense": 0.999 * dense / dense.sum(1, keepdim=True),
        "negative feedback": 3 * (dense.triu() - dense.triu().T),
    }[kind]


@pytest.mark.parametrize("kind", ["ring", "cascade", "dense", "negative feedback"])
def test_gradients_of_a_batch_match_a_dense_solve(like, kind):
    A = slow_weights(kind).to(**like)
    network, ones = rt.Network(len(A), rt.Linear()).to(**like), torch.ones(len(A), **like)
    network.A.data, network.basal_rate.data = A, 1 - A.sum(1)
    clamp = torch.full((4, len(A)), nan, **like)
    clamp[1, 5] = clamp[2, ::2] = 1
    offset, direction = torch.zeros_like(clamp).requires_grad_(), torch.randn_like(clamp)
    direction *= direction.new_tensor([[1.0], [1e-25], [1e25], [0.0]])
    rest = rt.steady_state(network, ones, clamp, offset=offset)
    assert rest.settled.all()
    (found,) = torch.autograd.grad(rest.x, offset, direction)
    free = clamp.isnan().cpu()
    system = torch.eye(len(A)) - A.cpu().double() * free[:, :, None]
    expected = torch.linalg.solve(system.mT, direction.cpu().double()) * free
    error = (found.cpu() - expected).norm(dim=1)
    assert (error <= (1e-8 if A.dtype == torch.float64 else 1e-3) * expected.norm(dim=1)).all()


def test_a_singular_adjoint_system_warns_and_spares_the_other_rows(like):
    network = network_from(rt.Linear(), [[0, 1.0], [1.0, 0]], [0.0, 0.0]).to(**like)  # every x₁ = x₂ is at rest
    offset = torch.zeros(2, 2, **like, requires_grad=True)
    rest = rt.steady_state(network, torch.ones(2, **like), torch.tensor([[nan, nan], [1, nan]]), offset=offset)
    with pytest.warns(UserWarning, match="1 of 2 steady states are not accurate"):
        rest.x[:, 1].sum().backward()
    assert offset.grad[1].tolist() == pytest.approx([0, 1])


@pytest.mark.parametrize("overflow", [torch.inf, nan])
def test_a_gradient_that_overflowed_is_not_hidden_from_a_loss_scaler(random_network, overflow):
    network = random_network(3, rt.Hill())
    (rt.steady_state(network, torch.ones(3)).x.sum() * overflow).backward()
    assert not network.basal_rate.grad.isfinite().any()


def test_an_infinite_slope_at_a_knockout_does_not_spoil_the_gradients(random_network):
    custom, built_in = random_network(5, Root()).double(), rt.Network(5, rt.PowerLaw(), initial_b=(0.5,)).double()
    built_in.A, built_in.basal_rate = custom.A, custom.basal_rate
    start, clamp = torch.ones(5).double(), torch.tensor(CLAMP).double()
    states = (rt.steady_state(network, start, clamp).x for network in (custom, built_in))
    assert_near(*(torch.autograd.grad(x.sum(), custom.A)[0] for x in states))


def test_inputs_take_the_precision_of_the_network(like, random_network):
    network = random_network(5, rt.Hill()).to(**like)
    rest = rt.steady_state(network, torch.ones(5, dtype=torch.int64), torch.tensor(CLAMP, dtype=torch.float64))
    assert_close(rest.x, rt.steady_state(network, torch.ones(5, **like), torch.tensor(CLAMP, **like)).x)


@pytest.mark.parametrize("shapes", [[(4,)], [(5,), (2, 4)], [(2, 5), (3, 5)], [(1, 2, 5)], [()]])
def test_bad_shapes_are_named(shapes):
    with pytest.raises(rt.InputError, match=r"got shapes.*5 genes"):
        rt.steady_state(rt.Network(5, rt.Hill()), *map(torch.ones, shapes))


def test_a_network_of_some_targets_has_no_dynamics():
    with pytest.raises(rt.InputError, match="a row for every gene"):
        rt.steady_state(rt.Network(5, rt.Hill(), targets=[0, 1]), torch.ones(5))

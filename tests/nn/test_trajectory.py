"""Trajectories, against closed forms."""

import pytest
import torch

import rids_torch as rt

A = torch.tensor([[0, 0, -0.6], [0.8, 0, 0], [0.3, 0.5, 0]], dtype=torch.float64)
START = torch.tensor([[1.0, 0.5, 0.7], [0.4, 1.2, 0.9]], dtype=torch.float64)
NAN = torch.nan


def network(response=None, weights=A, tau=(0.5, 2.0, 4.0)):
    built = rt.Network(3, response or rt.Linear(), tau=tau).double()
    built.A.data.copy_(weights)
    built.basal_rate.data.fill_(1)
    return built


@pytest.mark.parametrize("tau", [None, (0.5, 2.0, 4.0)])
def test_a_linear_network_follows_the_matrix_exponential(tau):
    linear, times = network(tau=tau), [0, 0.3, 0.3, 2, 9]
    rates = (A - torch.eye(3)) / linear.tau.detach()[:, None]
    rest = torch.linalg.solve(torch.eye(3) - A, torch.ones(3).double())
    expected = torch.stack([rest + (START - rest) @ torch.matrix_exp(rates * time).T for time in times])
    torch.testing.assert_close(rt.trajectory(linear, START, times), expected, atol=1e-7, rtol=0)


def test_a_clamp_holds_from_the_start_and_an_offset_adds_to_the_production():
    linear, times = network(), torch.tensor([0, 1, 5.0]).double()
    path = rt.trajectory(linear, START[0], times, torch.tensor([2, NAN, NAN]), offset=torch.tensor([9, 0.25, 0]))
    goal = 1 + 0.8 * 2 + 0.25
    assert (path[:, 0, 0] == 2).all()
    torch.testing.assert_close(path[:, 0, 1], goal + (0.5 - goal) * torch.exp(-times / 2))


def test_each_row_may_have_its_own_times():
    times = torch.tensor([[0.0, 1], [0.5, 7]])
    alone = [rt.trajectory(network(), START[row], times[:, row]) for row in range(2)]
    torch.testing.assert_close(rt.trajectory(network(), START, times), torch.cat(alone, 1))


def test_it_ends_at_the_steady_state():
    hill, clamp = network(rt.Hill()).float(), torch.tensor([NAN, 0, NAN])
    (end,) = rt.trajectory(hill, START, [100], clamp)
    torch.testing.assert_close(end, rt.steady_state(hill, START, clamp).x, atol=1e-3, rtol=0)
    end.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in hill.parameters())


def test_gradients():
    hill, held = network(rt.Hill()), torch.tensor([False, True, False])

    def path(start, level, offset, *_):  # gradcheck moves the parameters in place
        return rt.trajectory(hill, start, [0, 0.2, 0.6], torch.where(held, level, NAN), offset=offset)

    given = [tensor.clone().requires_grad_() for tensor in (START, START[0], 0.1 * START)]
    assert torch.autograd.gradcheck(path, (*given, *hill.parameters()), fast_mode=True)


def test_a_row_that_diverges_leaves_the_others_alone():
    loop = network(weights=3 * A.abs(), tau=None).float()
    path = rt.trajectory(loop, START, [1, 200], torch.tensor([[NAN, NAN, NAN], [0, NAN, NAN]]))
    assert path[0].isfinite().all()
    assert path[1, 0].isnan().all()
    torch.testing.assert_close(path[1, 1], torch.tensor([0, 1, 2.5]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("times", [[], [2, 1], [-1], [NAN], 3.0, ["soon"], torch.ones(2, 3)])
def test_bad_times_are_refused(times):
    with pytest.raises(rt.InputError, match="times"):
        rt.trajectory(network(), START, times)

import io
from copy import deepcopy

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.optim import lr_scheduler
from torch.testing import assert_close

import rids_torch as rt

on_each_device = pytest.mark.parametrize("device", ["cpu", *["cuda"] * torch.cuda.is_available()])
in_each_precision = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])

_RNG = np.random.default_rng(0)
H = _RNG.standard_normal((30, 10)) * _RNG.uniform(0.5, 2, 10)
Y = (_RNG.standard_normal((3, 10)) * (_RNG.random((3, 10)) < 0.4)) @ H.T + 0.3 * _RNG.standard_normal((3, 30))


def descend(A, optimiser, steps, scheduler=None):
    features, observed = A.new_tensor(H), A.new_tensor(Y)
    for _ in range(steps):
        optimiser.zero_grad()
        (observed - A @ features.T).norm(dim=1).sum().backward()
        optimiser.step()
        if scheduler:
            scheduler.step()


def zeros(**like):
    return torch.zeros(3, 10, requires_grad=True, **like)


@on_each_device
@in_each_precision
def test_without_penalties_it_is_adam(device, dtype):
    ours, theirs = zeros(device=device, dtype=dtype), zeros(device=device, dtype=dtype)
    options = {"lr": 0.02, "betas": (0.9, 0.999), "eps": 1e-8}
    descend(ours, rt.ProximalAdam([ours], **options), 20)
    descend(theirs, torch.optim.Adam([theirs], **options), 20)
    assert_close(ours, theirs)


@on_each_device
@in_each_precision
def test_one_step_is_the_closed_form_prox(device, dtype):
    A = torch.tensor([[4.6, -4.2, 0.5], [1.0, 1.0, 1.2]], device=device, dtype=dtype, requires_grad=True)
    A.grad = A.new_tensor([[0.6, 0.8, 0.0], [0.0, 0.0, 1.0]])
    rt.ProximalAdam([A], lr=1, rho=1, gamma=2.5, rowwise=True, guarded=False).step()
    # Row 1 steps to (4, −5, 0.5), is thresholded to (3, −4, 0), and shrinks from a norm of 5 to 2.5.
    assert_close(A.detach(), A.new_tensor([[1.5, -2.0, 0.0], [0.0, 0.0, 0.0]]))
    assert A.count_nonzero() == 2


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.floats(0, 2), st.floats(0, 2), st.booleans(), st.booleans())
def test_any_step_meets_the_optimality_conditions_of_its_prox(seed, rho, gamma, rowwise, nonnegative):
    start, gradient = np.random.default_rng(seed).standard_normal((2, 6))
    a, gamma = torch.tensor(start, requires_grad=True), gamma * rowwise
    a.grad = torch.tensor(gradient)
    rt.ProximalAdam([a], lr=0.7, rho=rho, gamma=gamma, rowwise=rowwise, nonnegative=nonnegative).step()
    size = max(np.linalg.norm(gradient), np.hypot(rho * 6**0.5, gamma)) if rowwise else np.maximum(abs(gradient), rho)
    found, metric = a.detach().numpy(), size / 0.7
    subgradient_sum, active = metric * (start - found) - gradient, found != 0
    excess = ((subgradient_sum if nonnegative else abs(subgradient_sum)) - rho).clip(min=0)
    subgradient = rho * np.sign(found[active]) + gamma * found[active] / np.linalg.norm(found)
    assert subgradient_sum[active] == pytest.approx(subgradient, abs=1e-7)
    assert np.linalg.norm(excess[~active]) <= gamma * (not active.any()) + 1e-7
    assert not nonnegative or found.min() >= 0


@on_each_device
@in_each_precision
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("rowwise", "gamma"), [(False, 0.0), (True, 0.0), (True, 0.8)])
def test_it_reaches_the_optimum_of_cvxpy_with_the_same_zeros(device, dtype, nonnegative, rowwise, gamma):
    A, rho = zeros(device=device, dtype=dtype), np.linspace(0.6, 1.2, 10)
    options = {"rho": A.new_tensor(rho), "gamma": gamma, "rowwise": rowwise, "nonnegative": nonnegative}
    optimiser = rt.ProximalAdam([A], **options)
    descend(A, optimiser, 400, lr_scheduler.CosineAnnealingLR(optimiser, 400))
    best = cp.Variable((3, 10), nonneg=nonnegative)
    objective = cp.norm(Y - best @ H.T, axis=1) + cp.abs(best) @ rho + gamma * cp.norm(best, axis=1)
    cp.Problem(cp.Minimize(cp.sum(objective))).solve(solver=cp.CLARABEL)
    optimum, support, found = objective.value, abs(best.value) > 1e-5, A.detach().cpu().double().numpy()
    best.value = found
    assert objective.value == pytest.approx(optimum, rel=1e-5)
    assert np.array_equal(found != 0, support) and 0 < support.sum() < support.size


@on_each_device
@in_each_precision
def test_training_goes_on_unchanged_from_a_saved_state(device, dtype):
    A, file = zeros(device=device, dtype=dtype), io.BytesIO()
    optimiser = rt.ProximalAdam([A], rho=torch.full_like(A, 0.3), gamma=0.2, rowwise=True)
    descend(A, optimiser, 7)
    torch.save(optimiser.state_dict(), file)
    copy = A.detach().clone().requires_grad_()
    resumed = rt.ProximalAdam([copy])
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    descend(A, optimiser, 7)
    descend(copy, resumed, 7)
    assert A.any() and torch.equal(A, copy)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimiser: lr_scheduler.StepLR(optimiser, 3, 0.3),
        lambda optimiser: lr_scheduler.OneCycleLR(optimiser, 0.2, total_steps=12),  # also cycles betas
    ],
)
def test_schedulers_drive_it_as_they_drive_adam(schedule):
    ours, theirs = zeros(dtype=torch.float64), zeros(dtype=torch.float64)
    for A, kind in ((ours, rt.ProximalAdam), (theirs, torch.optim.Adam)):
        optimiser = kind([A], lr=0.05, betas=(0.8, 0.99), eps=1e-12)
        descend(A, optimiser, 10, schedule(optimiser))
    assert_close(ours, theirs)


PENALTIES = [
    {"rho": 0.8},
    {"rho": 0.8, "nonnegative": True},
    {"rho": 0.8, "rowwise": True},
    {"gamma": 0.8, "rowwise": True},
    {"rho": 0.8, "gamma": 0.8, "rowwise": True},
]


def step_on(rows, A, optimiser):
    optimiser.zero_grad()
    (A.new_tensor(Y) - A @ A.new_tensor(H).T)[rows].norm(dim=1).sum().backward()
    optimiser.step()


@pytest.mark.parametrize("options", PENALTIES, ids=str)
def test_a_row_outside_the_batch_is_frozen_and_then_trains_as_in_the_full_batch(options):
    batched, whole = (torch.ones(3, 10, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimiser = rt.ProximalAdam([batched], **options)
    for step in range(200):
        step_on([0, 1] if step % 40 == 39 else [0], batched, optimiser)
    descend(whole, rt.ProximalAdam([whole], **options), 5)
    assert_close(batched[1], whole[1])
    assert (batched[1] != 1).all() and (batched[2] == 1).all()


@in_each_precision
@pytest.mark.parametrize("options", PENALTIES, ids=str)
@pytest.mark.parametrize("size", [1e-30, 1e-10, 1e-3])
def test_under_a_tiny_gradient_the_penalties_take_steps_of_about_lr(dtype, options, size):
    A = torch.ones(2, 4, dtype=dtype, requires_grad=True)
    A.grad = size * A.new_tensor([[1, 1, 1, 1], [1, 0, 0, 0]])
    optimiser = rt.ProximalAdam([A], lr=0.01, **options)
    optimiser.step()
    assert (1 - A).min() > 0.004 and (1 - A).max() < 0.0102
    for _ in range(250):
        optimiser.step()
    assert not A.any()


@on_each_device
@pytest.mark.parametrize("options", PENALTIES, ids=str)
def test_mini_batches_over_genes_reach_the_optimum_of_the_full_batch(device, options):
    A = zeros(device=device)
    optimiser = rt.ProximalAdam([A], **options)
    scheduler = lr_scheduler.CosineAnnealingLR(optimiser, 1200)
    for row in np.random.default_rng(1).integers(3, size=1200).tolist():
        step_on([row], A, optimiser)
        scheduler.step()
    best = cp.Variable((3, 10), nonneg=options.get("nonnegative", False))
    penalties = options.get("rho", 0) * cp.norm(best, 1, axis=1) + options.get("gamma", 0) * cp.norm(best, axis=1)
    objective = cp.norm(Y - best @ H.T, axis=1) + penalties
    cp.Problem(cp.Minimize(cp.sum(objective))).solve(solver=cp.CLARABEL)
    optimum, best.value = objective.value, A.detach().cpu().double().numpy()
    assert objective.value == pytest.approx(optimum, rel=1e-4)


def test_an_infinite_rho_forbids_its_entry_and_spares_the_rest():
    A, rho = torch.ones(3, 10, requires_grad=True), torch.tensor([torch.inf] + [0.1] * 9)
    step_on([0], A, rt.ProximalAdam([A], rho=rho, rowwise=True))
    assert A[0, 0] == 0 and (A[0, 1:] - 1).abs().max() < 0.05 and (A[1:] == 1).all()


def test_a_state_with_one_count_of_steps_and_no_guards_loads_and_gains_them():
    A = zeros(dtype=torch.float64)
    earlier = rt.ProximalAdam([A], rho=0.1, gamma=0.1, rowwise=True, guarded=False)
    descend(A, earlier, 7)
    saved = deepcopy(earlier.state_dict())
    del saved["param_groups"][0]["guarded"]
    assert saved["state"][0]["step"] == 7
    copy, before = A.detach().clone().requires_grad_(), A.detach().clone()
    resumed = rt.ProximalAdam([copy])
    resumed.load_state_dict(saved)
    step_on([0], A, earlier)
    step_on([0], copy, resumed)
    assert_close(copy[0], A[0])
    assert torch.equal(copy[1:], before[1:])


def test_a_schedule_may_take_the_penalties_to_zero():
    A = zeros()
    optimiser = rt.ProximalAdam([A], rho=0.1)
    descend(A, optimiser, 2)
    optimiser.param_groups[0]["rho"], before = 0.0, A.detach().clone()
    descend(A, optimiser, 1)
    assert 0 < (A - before).abs().max() < 0.1


def test_a_row_scaled_to_zero_is_frozen():
    A = torch.ones(3, 10, requires_grad=True)
    descend(A, rt.ProximalAdam([A], rho=0.5, gamma=0.5, rowwise=True, scale=torch.tensor([[1.0], [0.0], [2.0]])), 3)
    assert (A == 1).all(1).tolist() == [False, True, False]


def test_a_closure_is_called_and_a_parameter_without_gradient_is_left_alone():
    used, idle = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)

    def closure():
        used.sum().backward()
        return "the loss"

    assert rt.ProximalAdam([used, idle], lr=0.1, rho=1).step(closure) == "the loss"
    assert (used.tolist(), idle.tolist()) == (pytest.approx([0.8, 0.8]), [1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr must be"),
        ({"rho": float("nan")}, "rho must be"),
        ({"betas": (0.9, 1.0)}, "betas must be"),
        ({"gamma": 0.1}, "needs rowwise"),
        ({"gamma": torch.ones(3), "rowwise": True}, r"\[rows, 1\]"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(rt.InputError, match=message):
        rt.ProximalAdam([{"params": [zeros()]} | options])


def test_the_sparse_gradient_of_an_embedding_trains_as_the_dense_one():
    trained = []
    for sparse in (False, True):
        torch.manual_seed(0)
        table = torch.nn.Embedding(6, 3, sparse=sparse)
        optimizer = rt.ProximalAdam(table.parameters(), rho=0.05)
        for rows in torch.randint(6, (30, 3)):
            optimizer.zero_grad()
            (table(rows) - 1).square().sum().backward()
            optimizer.step()
        trained.append(table.weight.detach())
    torch.testing.assert_close(*trained)

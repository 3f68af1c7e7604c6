"""Proximal Adam and the duality gap, against cvxpy."""

from copy import deepcopy

import cvxpy as cp
import numpy as np
import pytest

import rids_torch as rt
from rids_torch.paper.solvers import dispatch
from rids_torch.training.adam import solve_adam


def reached_and_optimum(problem, written_out, row):
    a, residual, constraints = written_out(problem, row)
    objective = cp.norm(residual) + problem.rho * cp.norm1(a) + problem.gamma * cp.norm(a)
    return objective.value, cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "options", [{}, {"samples": 40}, {"nonnegative": True}, {"duplicate": True}, {"noise": 0}, {"rho": 50}], ids=str
)
def test_adam_reaches_the_optimum(random_problem, written_out, options):
    problem = random_problem(1, basal_rate=True, **options)
    assert solve_adam(problem).converged.all()
    for row in range(3):
        reached, optimum = reached_and_optimum(problem, written_out, row)
        assert reached == pytest.approx(optimum, rel=1e-4)
    assert not problem.network.A[~problem.network.mask].any()


@pytest.mark.parametrize(("rough", "bound"), [(False, 1.0001), (True, 1.001)])
@pytest.mark.parametrize(("knockouts", "noise"), [(30, 0.05), (10, 0.001)])
def test_the_default_objective_in_float32_is_near_the_optimum_on_every_gene(
    knockouts, noise, rough, bound, monkeypatch
):
    """A fit's warm start is ``rough`` on purpose, since the joint stage goes on from it."""
    data = rt.read(rt.simulate(30, knockouts, degree=3, noise=noise, signed=True).expression)
    solved = []

    def recorded(problem, **options):
        solution = solve_adam(problem, **options | {"rough": rough})
        solved.append(deepcopy(problem))  # later stages may change it
        return solution

    monkeypatch.setattr(dispatch, "solve_adam", recorded)
    assert rt.fit(data, b="fixed", device="cpu").info["convergence"]["converged"]
    (problem,) = solved
    network = problem.network
    H, y, w, rho, A, mask = (
        tensor.detach().double().numpy()
        for tensor in (
            problem.inputs * network.gain,
            problem.observed,
            problem.weights,
            problem.rho,
            network.A,
            network.mask,
        )
    )
    assert 0 < np.count_nonzero(A) < A.size / 2
    for row in range(30):
        a, basal_rate = cp.Variable(30), cp.Variable()
        a.value, basal_rate.value = A[row], network.basal_rate[row].item()
        residual = cp.multiply(w[row], y[row] - basal_rate - H[:, network.columns[row]] @ a)
        objective = cp.norm(residual) + rho[row] @ cp.abs(a) + problem.gamma * cp.norm(a)
        reached = objective.value
        assert reached <= bound * cp.Problem(cp.Minimize(objective), [a[mask[row] == 0] == 0]).solve(cp.CLARABEL)


@pytest.mark.parametrize("steps", [1, 10, 30])
def test_the_gap_bounds_the_distance_to_the_optimum(random_problem, written_out, steps):
    problem = random_problem(2, samples=30, basal_rate=True)
    solution = solve_adam(problem, max_steps=steps)
    assert solution.steps == steps and not solution.converged.all()
    for row in range(3):
        reached, optimum = reached_and_optimum(problem, written_out, row)
        assert 1 - optimum / reached <= solution.gap[row] + 1e-7


def test_b_trains_with_a_and_lowers_the_objective(random_problem):
    fixed, learned = (random_problem(3, samples=60, noise=0.01, basal_rate=True, b=b) for b in ("fixed", "gene"))
    for problem in (fixed, learned):
        problem.observed = learned.observed
        problem.network.log_b.data.fill_(-1.5)
    before = solve_adam(fixed).objective
    assert (solve_adam(learned, response_steps=200).objective < before).all()
    assert (fixed.network.log_b == -1.5).all() and learned.network.log_b[:, 1].std() > 0

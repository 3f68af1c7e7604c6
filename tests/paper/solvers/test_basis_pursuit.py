import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

from rids_torch.nn.network import Network
from rids_torch.nn.response import Linear
from rids_torch.paper.solvers.basis_pursuit import solve_basis_pursuit
from rids_torch.training.problem import Problem

TRUTH = np.r_[0.8, 0.05, 0.5, np.zeros(27)]


def planted(samples=14, soft_zeros=None, **options):
    """One target with three regulators among thirty."""
    inputs = torch.tensor(np.random.default_rng(0).uniform(0, 2, (samples, 30)))
    network = Network(31, Linear(), regulators=range(30), targets=[30], basal_rate=False, **options).double()
    observed = (inputs @ torch.tensor(TRUTH))[None]
    return Problem(network, inputs, observed, torch.ones_like(observed), 0.0, 0.0, soft_zeros)


@pytest.mark.parametrize(
    ("nonnegative", "basal_rate", "b"), list(itertools.product(*[[False, True]] * 2, ["fixed", "gene"]))
)
def test_agrees_with_cvxpy(nonnegative, basal_rate, b, random_problem, written_out):
    options = {"nonnegative": nonnegative, "basal_rate": basal_rate, "b": b}
    problem = random_problem(samples=6, targets=5, noise=0.0, uneven=True, **options)
    solution = solve_basis_pursuit(problem)
    assert not solution.infeasible.all()
    for row, rho in enumerate(problem.rho.numpy()):
        a, residual, constraints = written_out(problem, row)
        ours, misfit = rho @ np.abs(a.value), np.abs(residual.value).max()
        optimum = cp.Problem(cp.Minimize(rho @ cp.abs(a)), [residual == 0, *constraints]).solve(cp.CLARABEL)
        assert solution.infeasible[row] == np.isinf(optimum)
        if not solution.infeasible[row]:
            assert ours == pytest.approx(optimum, rel=1e-6, abs=1e-8) and misfit < 1e-8 and solution.gap[row] < 1e-8


@pytest.mark.parametrize("samples", [14, 50])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_recovers_a_sparse_row(nonnegative, samples):
    problem = planted(samples, nonnegative=nonnegative)
    solution = solve_basis_pursuit(problem)
    np.testing.assert_allclose(problem.network.A.detach()[0], TRUTH, atol=1e-9)
    assert problem.network.A.count_nonzero() == 3 and solution.objective.item() == pytest.approx(1.35)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_wrong_zero_is_fatal_as_a_mask_and_harmless_as_a_cost(nonnegative):
    zeros = torch.tensor(TRUTH == 0)[None]
    zeros[0, 1], zeros[0, 3:8] = True, False
    hard, soft = planted(mask=~zeros, nonnegative=nonnegative), planted(soft_zeros=zeros, nonnegative=nonnegative)
    failed = solve_basis_pursuit(hard)
    assert failed.infeasible.all() and not failed.converged.any() and not hard.network.A.any()
    assert solve_basis_pursuit(soft).converged.all()
    np.testing.assert_allclose(soft.network.A.detach()[0], TRUTH, atol=1e-9)


def test_noise_is_infeasible_with_more_samples_than_regulators():
    problem = planted(50)
    problem.observed[0, 0] += 0.01
    assert solve_basis_pursuit(problem).infeasible.all()


def test_rows_with_nothing_to_fit(random_problem):
    problem, reported = random_problem(samples=6, targets=4, basal_rate=True), []
    problem.network.mask[0] = False
    problem.observed[1] = 7.3
    problem.weights[2] = 0
    solution = solve_basis_pursuit(problem, callback=lambda _, sums: reported.append(sums["edges"]))
    assert solution.infeasible.tolist() == [True, False, False, False] and not problem.network.A[:3].any()
    assert reported == [problem.network.A[3].count_nonzero()]

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

from rids_torch.nn.network import Network
from rids_torch.nn.response import Linear
from rids_torch.paper.solvers import row_problems
from rids_torch.paper.solvers.exact import solve_exact
from rids_torch.training.duality_gap import lower_bound
from rids_torch.training.problem import Problem

CASES = {
    "ordinary": {"gamma": 0.4},
    "zero weights": {"rho": 30.0},
    "zero residual": {"rho": 1e-3, "gamma": 1e-3, "samples": 4},
    "no rho": {"rho": 0.0},
    "no gamma": {"gamma": 0.0},
    "linear program": {"rho": 1e-3, "gamma": 0.0, "noise": 0.0},
    "least squares": {"rho": 0.0, "gamma": 0.0, "samples": 25},
    "duplicate regulators": {"duplicate": True},
    "duplicates without gamma": {"duplicate": True, "gamma": 0.0},
    "more samples than regulators": {"samples": 20},
    "many more samples": {"samples": 60, "regulators": 5},
    "one regulator": {"regulators": 1},
    "one sample": {"samples": 1},
    "nearly rank one": {"spread": 0.01, "noise": 0.01},
    "uneven penalties": {"uneven": True},
}
MODELS = list(itertools.product([False, True], [False, True], ["fixed", "gene"]))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_cvxpy(case, random_problem, written_out):
    for seed, (nonnegative, basal_rate, b) in enumerate(MODELS):
        problem = random_problem(seed, targets=2, nonnegative=nonnegative, basal_rate=basal_rate, b=b, **CASES[case])
        solution = solve_exact(problem)
        assert solution.converged.all() and solution.gap.max() <= 1e-6
        rho = np.broadcast_to(np.asarray(problem.rho), problem.network.A.shape)
        gamma = np.broadcast_to(np.asarray(problem.gamma), (len(rho), 1))
        for row, reported in enumerate(solution.objective.tolist()):
            a, residual, constraints = written_out(problem, row)
            objective = cp.norm(residual) + rho[row] @ cp.abs(a) + gamma[row, 0] * cp.norm(a)
            assert all(constraint.violation() == 0 for constraint in constraints)
            assert objective.value == pytest.approx(reported, rel=1e-9, abs=1e-12)
            program = cp.Problem(cp.Minimize(objective), constraints)
            optimum = program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
            assert reported == pytest.approx(optimum, rel=1e-6, abs=1e-9)


def test_the_corner_cases_are_what_their_names_say(random_problem):
    empty, perfect = (random_problem(**CASES[case]) for case in ("zero weights", "zero residual"))
    assert solve_exact(empty).steps == 0 and not empty.network.A.any()
    solve_exact(perfect)
    assert perfect.terms().residual.max() < 1e-7


def test_orthonormal_regulators_give_the_closed_form():
    # With γ = 0 and H = I, a = soft(y, ρσ), where σ² = 2ρ²σ² + (the squares of the two entries that are dropped).
    y, rho = torch.tensor([[3.0, -2.0, 0.3, 0.4]], dtype=torch.float64), 0.6
    network = Network(5, Linear(), regulators=range(4), targets=[4], basal_rate=False).double()
    solve_exact(Problem(network, torch.eye(4).double(), y, torch.ones_like(y), rho, 0.0), tolerance=1e-11)
    threshold = rho * ((0.3**2 + 0.4**2) / (1 - 2 * rho**2)) ** 0.5
    np.testing.assert_allclose(network.A.detach()[0], [3 - threshold, threshold - 2, 0, 0], atol=1e-5)


@pytest.mark.parametrize("gamma", [0.0, 0.3])
def test_dropped_edges_are_exact_zeros(gamma, random_problem):
    problem = random_problem(samples=30, rho=0.3, gamma=gamma, basal_rate=True)
    solve_exact(problem, tolerance=1e-10)
    sizes = problem.network.A.abs()[problem.network.mask]
    assert (sizes == 0).any() and sizes[sizes > 0].min() > 1e-5


def test_the_gap_bounds_the_error_of_an_unfinished_solve(random_problem):
    early = solve_exact(random_problem(gamma=0.0), max_steps=3)
    optimum = solve_exact(random_problem(gamma=0.0), tolerance=1e-9).objective
    assert early.steps == 3 and not early.converged.any()
    assert (early.objective > optimum).all() and (early.objective * (1 - early.gap) <= optimum).all()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_general_certificate_stays_below_the_optimum_along_any_direction(nonnegative, random_problem):
    problem = random_problem(samples=30, gamma=0.4, b="gene", basal_rate=True, nonnegative=nonnegative)
    optimum = solve_exact(problem, tolerance=1e-11).objective
    for fraction in (0.01, 0.1, 1.0):
        direction = problem.residual().lerp(problem.target(), fraction)
        assert (lower_bound(problem, direction) <= optimum * (1 + 1e-9)).all()


def test_the_general_certificate_accepts_the_answer(random_problem):
    problem = random_problem(samples=30, gamma=0.4, b="gene", basal_rate=True)
    solve_exact(problem, tolerance=1e-11)
    assert torch.allclose(lower_bound(problem, problem.residual()), problem.terms().total, rtol=1e-4)


@pytest.mark.parametrize("b", ["fixed", "gene"])
def test_rows_with_nothing_to_fit(b, random_problem):
    problem = random_problem(targets=4, rho=0.0, gamma=0.0, basal_rate=True, b=b)
    problem.network.mask[0] = False
    problem.observed[1] = 7.3
    problem.weights[2] = 0
    solution = solve_exact(problem)
    assert solution.converged.all() and not problem.network.A[:3].any() and problem.network.A[3].any()
    assert problem.network.basal_rate[1].item() == pytest.approx(7.3)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_units_of_the_target_do_not_matter(scale, random_problem):
    plain, scaled = random_problem(gamma=0.0), random_problem(gamma=0.0)
    scaled.observed *= scale
    torch.testing.assert_close(solve_exact(scaled).objective / scale, solve_exact(plain).objective, rtol=2e-6, atol=0)


def test_a_float32_network_stays_float32(random_problem):
    double, single = random_problem(b="gene"), random_problem(b="gene")
    tensors = (single.inputs, single.observed, single.weights)
    single = Problem(single.network.float(), *(t.float() for t in tensors), single.rho, single.gamma)
    solution = solve_exact(single)
    assert solution.converged.all() and single.network.A.dtype == solution.gap.dtype == torch.float32
    torch.testing.assert_close(single.terms().total, solve_exact(double).objective.float(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("b", ["fixed", "gene"])
def test_batches_do_not_change_the_answer(b, random_problem, monkeypatch):
    whole = solve_exact(random_problem(targets=7, b=b, uneven=True))
    monkeypatch.setattr(row_problems, "_BATCH", 300)
    problem = random_problem(targets=7, b=b, uneven=True)
    assert len(list(row_problems.batches(problem))) > 1
    split = solve_exact(problem)
    torch.testing.assert_close(split.objective, whole.objective, rtol=1e-6, atol=0)


def test_the_paper_kind_of_problem_takes_few_steps_and_fewer_from_its_answer(random_problem):
    problem = random_problem(samples=30, regulators=150, targets=40, rho=1.0, gamma=3.0, spread=0.05)
    reported = []
    cold = solve_exact(problem, callback=lambda step, sums: reported.append((step, sums)))
    assert cold.converged.all() and cold.steps <= 8
    ((step, sums),) = reported
    assert step == cold.steps and sums["edges"] == problem.network.A.count_nonzero()
    assert sums["residual"] + sums["l1"] + sums["l2"] == pytest.approx(cold.objective.sum().item())
    assert solve_exact(problem).steps <= 2

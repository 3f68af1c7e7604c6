import pytest
import torch

from rids_torch.paper.solvers.alternating import solve_alternating
from rids_torch.paper.solvers.exact import solve_exact

NOISY = {"samples": 25, "regulators": 8, "gamma": 0.3}


@pytest.mark.parametrize("b", ["gene", "shared"])
def test_a_round_steps_b_down_the_slope_of_the_optimum(b, random_problem):
    def optimum(change):
        problem = random_problem(b=b, **NOISY)
        problem.network.log_b.data = (problem.network.log_b.exp() + change).log().detach()
        return solve_exact(problem, tolerance=1e-11).objective

    slope = torch.stack([(optimum(d) - optimum(-d)) / 2e-4 for d in 1e-4 * torch.eye(2).double()], 1)
    problem = random_problem(b=b, **NOISY)
    before = problem.network.b.detach().clone()
    solve_alternating(problem, rounds=1, step=0.01, tolerance=1e-11)
    expected = slope if b == "gene" else slope.mean(0).expand_as(slope)
    torch.testing.assert_close((before - problem.network.b) / 0.01, expected, rtol=1e-3, atol=1e-4)


def test_the_objective_falls_and_the_answer_is_optimal_at_the_final_b(random_problem):
    problem, totals = random_problem(b="gene", targets=30, basal_rate=True, **NOISY), {}
    solution = solve_alternating(problem, callback=lambda n, s: totals.update({n: s["residual"] + s["l1"] + s["l2"]}))
    assert list(totals) == list(range(11)) and solution.steps == 10
    assert all(totals[n + 1] < totals[n] for n in range(10))
    torch.testing.assert_close(problem.terms().total, solution.objective)
    torch.testing.assert_close(solve_exact(problem, tolerance=1e-9).objective, solution.objective, rtol=1e-6, atol=0)


def test_b_is_projected_back_from_below_zero(random_problem):
    problem = random_problem(b="gene", **NOISY)
    solution = solve_alternating(problem, rounds=1, step=100.0)
    assert 0 < problem.network.b.min() < 1e-5 and solution.objective.isfinite().all()


@pytest.mark.parametrize("options", [{"b": "fixed"}, {"b": "gene", "samples": 4, "rho": 1e-3, "gamma": 1e-3}])
def test_b_stays_where_it_is_fixed_or_the_fit_is_perfect(options, random_problem):
    problem = random_problem(**options)
    before = problem.network.b.detach().clone()
    assert solve_alternating(problem, rounds=2).converged.all()
    torch.testing.assert_close(problem.network.b, before, rtol=1e-12, atol=0)

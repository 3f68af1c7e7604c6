"""The paper's procedure: solve for A exactly, take a projected gradient step on b, and repeat."""

from __future__ import annotations

import torch

from rids_torch.paper.solvers.exact import solve_exact
from rids_torch.paper.solvers.row_problems import in_float64
from rids_torch.training.problem import Callback, Problem, Solution

_MIN_B = 1e-6  # the paper projects on b ≥ 0, but the network holds log b
_INTERPOLATION_ERROR = 1e-5  # as a fraction of the curve's range; tight, because the gradient in b is less exact than h
_PERFECT = 10  # a residual within this many times the solver's tolerance is a perfect fit


def solve_alternating(
    problem: Problem,
    *,
    rounds: int = 10,
    step: float = 0.01,
    tolerance: float = 1e-6,
    callback: Callback | None = None,
) -> Solution:
    """Minimise by alternating A ← argmin J(A; b) and b ← max(b − step · ∇J, 0), ``rounds`` times.

    One more exact solve follows, so that A and the gap belong to the final b. A b that the targets share, and any
    parameter of the response, follows their mean gradient. ``callback`` is called after each solve.
    """
    network = problem.network
    if not any(parameter.requires_grad for parameter in (network.log_b, *network.response.parameters())):
        rounds = 0

    def solve(number: int) -> Solution:
        report = (lambda _, sums: callback(number, sums)) if callback else None
        return solve_exact(problem, tolerance=tolerance, callback=report)

    for number in range(rounds):
        solve(number)
        _gradient_step_on_b(problem, step, tolerance)
    return solve(rounds)._replace(steps=rounds)


@torch.enable_grad()
def _gradient_step_on_b(problem: Problem, step: float, tolerance: float) -> None:
    problem64 = in_float64(problem)
    network = problem64.network
    network.zero_grad()
    network.A.requires_grad_(False)
    network.interpolate(problem64.inputs, _INTERPOLATION_ERROR)
    residual_norm = problem64.residual().norm(dim=1)
    # The norm has a kink at a perfect fit, where the residual's direction is only the solver's error.
    target_norm = problem64.weigh(problem64.observed).norm(dim=1)
    imperfect = residual_norm > _PERFECT * tolerance * target_norm
    (residual_norm * imperfect).sum().backward()
    with torch.no_grad():
        for parameter in network.response.parameters():
            if parameter.grad is not None:
                parameter.sub_(step * parameter.grad / len(residual_norm))
        if network.log_b.grad is not None:
            b = network.log_b.exp()
            averaging = len(b) / len(residual_norm)  # one where each gene has its own b
            gradient = network.log_b.grad / b * averaging  # ∂J/∂b = ∂J/∂log b / b
            projected = (b - step * gradient).clamp(min=_MIN_B)
            network.log_b.copy_(projected.log())
    problem.network.load_state_dict(network.state_dict())
    problem.network.order = None  # any interpolation was checked for the old b

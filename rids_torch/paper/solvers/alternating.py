"""The paper's procedure: solve for A exactly, take a projected gradient step on b, and repeat."""

from __future__ import annotations

import torch

from rids_torch.paper.solvers.exact import solve_exact
from rids_torch.paper.solvers.row_problems import in_float64
from rids_torch.training.problem import Callback, Problem, Solution

_LEAST_B = 1e-6  # the paper projects on b ≥ 0, but the network holds log b
_INTERPOLATION_ERROR = 1e-5  # as a share of the curve's range; tight, because the gradient in b is less exact than h
_PERFECT = 10  # a residual within this many times the solver's tolerance is a perfect fit


def solve_alternating(
    problem: Problem,
    *,
    rounds: int = 10,
    step: float = 0.01,
    tolerance: float = 1e-6,
    callback: Callback | None = None,
) -> Solution:
    """A ← argmin J(A; b), then b ← max(b − step · ∇J, 0), ``rounds`` times.

    One more exact solve follows, so that A and the gap belong to the final b. A b that the targets share, and any
    parameter of the response, follows their mean gradient. ``callback`` is told after each solve.
    """
    network = problem.network
    if not any(parameter.requires_grad for parameter in (network.log_b, *network.response.parameters())):
        rounds = 0

    def solve(number: int) -> Solution:
        told = (lambda _, sums: callback(number, sums)) if callback else None
        return solve_exact(problem, tolerance=tolerance, callback=told)

    for number in range(rounds):
        solve(number)
        _descend(problem, step, tolerance)
    return solve(rounds)._replace(steps=rounds)


@torch.enable_grad()
def _descend(problem: Problem, step: float, tolerance: float) -> None:
    wide = in_float64(problem)
    network = wide.network
    network.zero_grad()
    network.A.requires_grad_(False)
    network.interpolate(wide.inputs, _INTERPOLATION_ERROR)
    misfit = wide.residual().norm(dim=1)
    # The norm has a kink at a perfect fit, where the residual's direction is only the solver's error.
    size = wide.weigh(wide.observed).norm(dim=1)
    imperfect = misfit > _PERFECT * tolerance * size
    (misfit * imperfect).sum().backward()
    with torch.no_grad():
        for parameter in network.response.parameters():
            if parameter.grad is not None:
                parameter.sub_(step * parameter.grad / len(misfit))
        if network.log_b.grad is not None:
            b = network.log_b.exp()
            averaging = len(b) / len(misfit)  # one where each gene has its own b
            gradient = network.log_b.grad / b * averaging  # ∂J/∂b = ∂J/∂log b / b
            projected = (b - step * gradient).clamp(min=_LEAST_B)
            network.log_b.copy_(projected.log())
    problem.network.load_state_dict(network.state_dict())
    problem.network.order = None  # any interpolation was checked for the old b

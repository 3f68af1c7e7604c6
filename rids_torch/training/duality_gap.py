"""The duality gap, which certifies the answer of any solver at its b.

The dual of a row is: maximise yᵀu subject to ‖u‖₂ ≤ 1 and ‖soft(Hᵀu, ρ)‖₂ ≤ γ. Any direction u, shortened until it
obeys both, bounds the optimum from below.
"""

from __future__ import annotations

import torch
from torch import Tensor

from rids_torch.training.problem import Problem

_NEWTON_STEPS = 4  # the bound is valid after any number of them; more only tighten it


@torch.enable_grad()
def inner_product(values: Tensor, dual: Tensor) -> Tensor:
    """Return the sum of the products. Given ``dual`` as a gradient, autograd would import SymPy, which is slow."""
    return values.flatten() @ dual.flatten()


def relative_gap(objective: Tensor, bound: Tensor) -> Tensor:
    """Return the duality gap as a fraction of the objective; zero where the objective is."""
    divisor = objective.clamp(min=torch.finfo(objective.dtype).tiny)
    return ((objective - bound) / divisor).clamp(min=0)


@torch.no_grad()
def lower_bound(problem: Problem, direction: Tensor) -> Tensor:
    """Return the best dual value along ``direction``, [targets]: a lower bound on each row's optimum."""
    network = problem.network
    tiny = torch.finfo(direction.dtype).tiny
    unit = direction / direction.norm(dim=1, keepdim=True).clamp(min=tiny)
    with torch.enable_grad():
        weight = torch.zeros_like(network.A).requires_grad_()
        predicted = problem.weigh(problem.regulation()(weight))
        (correlation,) = torch.autograd.grad(inner_product(predicted, unit), weight)  # Hᵀu
    correlation = correlation.clamp(min=0) if network.nonnegative else correlation.abs()
    length = longest_step(correlation * network.mask, problem.rho, problem.gamma)
    value = (problem.target() * unit).sum(1)  # yᵀu
    return (length[:, 0] * value).clamp(min=0)


def longest_step(correlation: Tensor, rho: float | Tensor, gamma: float | Tensor) -> Tensor:
    """Return the largest t ≤ 1 with f(t) = ‖(t · correlation − ρ)₊‖₂ ≤ γ, [targets, 1]."""
    tiny = torch.finfo(correlation.dtype).tiny
    length = torch.ones_like(correlation[:, :1])
    for _ in range(_NEWTON_STEPS):  # f is convex, so Newton's steps fall toward the root without passing it
        excess = (length * correlation - rho).clamp_(min=0)
        excess_norm = excess.norm(dim=1, keepdim=True)
        overshoot = (excess_norm - gamma).clamp(min=0)
        slope_times_norm = (excess * correlation).sum(1, keepdim=True).clamp(min=tiny)  # f′(t) · f(t)
        length = length - overshoot * excess_norm / slope_times_norm
    excess_norm = (length * correlation - rho).clamp_(min=0).norm(dim=1, keepdim=True)
    by_convexity = length * torch.where(excess_norm > gamma, gamma / excess_norm.clamp(min=tiny), 1.0)
    reaches_rho = torch.where(
        correlation > 0, rho / correlation.clamp(min=tiny), 1.0
    )  # the t at which each entry starts to count
    no_excess = reaches_rho.amin(1, keepdim=True).clamp(max=1)
    return torch.maximum(by_convexity, no_excess)

"""Semismooth Newton steps on the dual: a fast method for a row whose weights and residual are both non-zero.

There the optimum has a = τ · soft(Hᵀu, ρ) and residual σu, with ‖u‖₂ = 1 and ‖soft(Hᵀu, ρ)‖₂ = γ. Given the signs of a,
u is linear in y, which leaves two equations in σ and τ. Nothing here guarantees convergence: the duality gap checks
each guess, and a row that is not certified in a few steps goes to the interior-point method.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.paper.solvers.row_problems import RowProblems, dot, solve, unit

_MAX_FACTOR = 5.0  # rule of thumb: the factor by which σ and τ may change in a step


class Newton(NamedTuple):
    """The state of Newton's method: the signs of a [rows, regulators], and σ and τ [rows, 1]."""

    signs: Tensor
    sigma: Tensor
    tau: Tensor

    @classmethod
    def start(cls, rows: RowProblems, a: Tensor) -> Newton:
        """Start from ``a``, or for a row of zeros from the best multiple of its steepest direction."""
        steepest = _soft_threshold(rows, rows.correlate(unit(rows.y)))
        along = rows.predict(steepest)
        best_multiple = steepest * dot(along, rows.y) / dot(along, along)
        a = torch.where(a.any(1, keepdim=True), a, best_multiple)
        sigma = (rows.y - rows.predict(a)).norm(dim=1, keepdim=True)
        tau = a.norm(dim=1, keepdim=True) / rows.gamma
        return cls(a.sign(), sigma, tau)

    def step(self, rows: RowProblems) -> tuple[Newton, Tensor, Tensor]:
        """Return the next state, with a guess at a and at u."""
        signs, sigma, tau = self
        active, threshold = signs.abs(), signs * rows.rho
        cholesky = rows.factor(active * tau, sigma)
        (u,) = solve(cholesky, rows.y + tau * rows.predict(threshold))
        excess = (rows.correlate(u) - threshold) * active
        fitted = rows.predict(excess)
        by_sigma, by_tau = solve(cholesky, u, fitted)  # −∂u/∂σ and −∂u/∂τ
        # Newton's step on 1/‖u‖ = 1 and 1/‖excess‖ = 1/γ, which are nearly linear in σ and τ.
        u_norm, excess_norm = u.norm(dim=1, keepdim=True), excess.norm(dim=1, keepdim=True)
        first = u_norm**2 * (u_norm - 1)
        second = excess_norm**2 * (excess_norm / rows.gamma - 1)
        uu, uf, ff = dot(u, by_sigma), dot(u, by_tau), dot(fitted, by_tau)
        determinant = uu * ff - uf**2
        d_sigma = _limit_step((ff * first - uf * second) / determinant, sigma)
        d_tau = _limit_step((second - uf * d_sigma) / ff, tau)
        u = u - d_sigma * by_sigma - d_tau * by_tau
        correlation = rows.correlate(u)
        # The linearised a keeps Ha + σu = y, which τ · soft(Hᵀu, ρ) would miss by far more.
        a = tau * (correlation - threshold) + d_tau * excess
        moved = Newton(_soft_threshold(rows, correlation).sign(), sigma + d_sigma, tau + d_tau)
        a = signs * (a * signs).clamp(min=0)  # an entry that crossed zero stops there
        return moved, a, unit(u)


def _soft_threshold(rows: RowProblems, correlation: Tensor) -> Tensor:
    return (
        (correlation - rows.rho).clamp(min=0)
        if rows.nonnegative
        else correlation - correlation.clamp(-rows.rho, rows.rho)
    )


def _limit_step(change: Tensor, value: Tensor) -> Tensor:
    return change.clamp(value * (1 / _MAX_FACTOR - 1), value * (_MAX_FACTOR - 1))

"""Semismooth Newton steps on the dual: the quick way, for a row whose weights and residual are both non-zero.

There the optimum has a = τ · soft(Hᵀu, ρ) and residual σu, with ‖u‖₂ = 1 and ‖soft(Hᵀu, ρ)‖₂ = γ. Given the signs of a,
u is linear in y, which leaves two equations in σ and τ. Nothing here guarantees convergence: the duality gap judges
each guess, and a row that is not certified in a few steps goes to the interior-point method.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.paper.solvers.row_problems import Rows, dot, solve, unit

_TRUST = 5.0  # the factor by which σ and τ may change in a step


class Newton(NamedTuple):
    """The signs of a [rows, regulators], and σ and τ [rows, 1]."""

    signs: Tensor
    sigma: Tensor
    tau: Tensor

    @classmethod
    def start(cls, rows: Rows, a: Tensor) -> Newton:
        """From ``a``, or for a row of zeros from the best multiple of its steepest direction."""
        steepest = _soft(rows, rows.pull(unit(rows.y)))
        along = rows.predict(steepest)
        best_multiple = steepest * dot(along, rows.y) / dot(along, along)
        a = torch.where(a.any(1, keepdim=True), a, best_multiple)
        sigma = (rows.y - rows.predict(a)).norm(dim=1, keepdim=True)
        tau = a.norm(dim=1, keepdim=True) / rows.gamma
        return cls(a.sign(), sigma, tau)

    def step(self, rows: Rows) -> tuple[Newton, Tensor, Tensor]:
        """The next state, with a guess at a and at u."""
        signs, sigma, tau = self
        active, threshold = signs.abs(), signs * rows.rho
        lower = rows.factor(active * tau, sigma)
        (u,) = solve(lower, rows.y + tau * rows.predict(threshold))
        excess = (rows.pull(u) - threshold) * active
        fitted = rows.predict(excess)
        by_sigma, by_tau = solve(lower, u, fitted)  # −∂u/∂σ and −∂u/∂τ
        # Newton's step on 1/‖u‖ = 1 and 1/‖excess‖ = 1/γ, which are nearly linear in σ and τ.
        u_size, excess_size = u.norm(dim=1, keepdim=True), excess.norm(dim=1, keepdim=True)
        first = u_size**2 * (u_size - 1)
        second = excess_size**2 * (excess_size / rows.gamma - 1)
        uu, uf, ff = dot(u, by_sigma), dot(u, by_tau), dot(fitted, by_tau)
        determinant = uu * ff - uf**2
        d_sigma = _trusted((ff * first - uf * second) / determinant, sigma)
        d_tau = _trusted((second - uf * d_sigma) / ff, tau)
        u = u - d_sigma * by_sigma - d_tau * by_tau
        pull = rows.pull(u)
        # The linearised a keeps Ha + σu = y, which τ · soft(Hᵀu, ρ) would miss by far more.
        a = tau * (pull - threshold) + d_tau * excess
        moved = Newton(_soft(rows, pull).sign(), sigma + d_sigma, tau + d_tau)
        a = signs * (a * signs).clamp(min=0)  # an entry that crossed zero stops there
        return moved, a, unit(u)


def _soft(rows: Rows, pull: Tensor) -> Tensor:
    return (pull - rows.rho).clamp(min=0) if rows.nonnegative else pull - pull.clamp(-rows.rho, rows.rho)


def _trusted(change: Tensor, value: Tensor) -> Tensor:
    return change.clamp(value * (1 / _TRUST - 1), value * (_TRUST - 1))

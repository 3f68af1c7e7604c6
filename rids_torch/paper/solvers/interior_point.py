"""A primal–dual interior-point method with Mehrotra's (1992) predictor–corrector steps, which solves any row.

    minimise    t + γs + ρᵀ(p + q)
    subject to  H(p − q) + r = y,   a = p − q,   t ≥ ‖r‖₂,   s ≥ ‖a‖₂,   p, q ≥ 0      (no q for non-negative weights)

With u and v the multipliers of the two equations, the dual slacks are (1, −u), (γ, −v) and ρ ∓ (Hᵀu − v). Eliminating v
leaves one equation per sample. A zero residual, a zero penalty and repeated columns need no case of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.paper.solvers.cones import NonnegativeOrthant, SecondOrderCone
from rids_torch.paper.solvers.row_problems import RowProblems, dot, solve

_FRACTION_TO_BOUNDARY = 0.98  # the fraction of the way to a cone's boundary that a step may go
_START_INSIDE = 1e-2  # added to the starting penalties, as a fraction of H's longest column, so that none is zero
_MIN_CENTRING = 1e-4  # keeps a step from aiming at the boundary itself


class InteriorPoint(NamedTuple):
    """The primal points (t, r), (s, a) and (p, q), and the dual slack of each."""

    residual: Tensor
    weight: Tensor
    parts: Tensor
    residual_slack: Tensor
    weight_slack: Tensor
    parts_slack: Tensor

    @classmethod
    def start(cls, rows: RowProblems, a: Tensor) -> InteriorPoint:
        """Start on the axis of each cone. A point near the boundary would be worse, so ``a`` gives only its shape."""
        size, longest_column = rows.y.norm(dim=1, keepdim=True), rows.column_norms.amax(1, keepdim=True)
        floor = _START_INSIDE * longest_column
        gamma = rows.gamma + floor
        rho = _for_both_parts(rows, rows.rho + floor, 1)

        def axis(head: Tensor, like: Tensor) -> Tensor:
            return torch.cat([head, torch.zeros_like(like)], 1)

        primal = axis(size, rows.y), axis(size / gamma, a), size * _barrier_weight(rho) / rho
        dual = axis(torch.ones_like(size), rows.y), axis(gamma, a), rho
        return cls(*primal, *dual)

    def step(self, rows: RowProblems) -> tuple[InteriorPoint, Tensor, Tensor]:
        """Return the next state, with a guess at a and at u."""
        system, primal, dual = _NewtonSystem(rows, self), self[:3], self[3:]
        dx, dz = system.direction([-x for x in primal], 1.0)
        # Where the trial step shrinks an entry faster than its slack, the entry is heading for zero.
        kept = dx[2] * self.parts_slack > dz[2] * self.parts
        a = _net(rows, (self.parts + dx[2]) * kept)
        u = -(self.residual_slack + dz[0])[:, 1:]

        # Mehrotra's rule: the shorter the trial step had to be, the more the real one aims for the centre.
        shortfall = 1 - system.step_length(dx, dz)
        centring = shortfall.pow(2).clamp(min=_MIN_CENTRING)
        gap = sum(map(dot, primal, dual))
        target = centring * gap / len(system.cones)
        targets = target, target, target * _barrier_weight(self.parts)
        shifts = [cone.shift(*trial) for cone, *trial in zip(system.cones, targets, dx, dz, strict=True)]
        dx, dz = system.direction(shifts, 1 - centring)
        length = system.step_length(dx, dz)
        moved = InteriorPoint(*(point.addcmul(length, change) for point, change in zip(self, dx + dz, strict=True)))
        return moved, a.clamp(min=0) if rows.nonnegative else a, u


class _NewtonSystem:
    """Newton's equations at one point, factored once for the predictor and the corrector."""

    def __init__(self, rows: RowProblems, point: InteriorPoint) -> None:
        self.rows = rows
        residual, weight = (
            SecondOrderCone(point.residual, point.residual_slack),
            SecondOrderCone(point.weight, point.weight_slack),
        )
        parts = NonnegativeOrthant(point.parts, point.parts_slack)
        self.cones: list[SecondOrderCone | NonnegativeOrthant] = [residual, weight, parts]
        net = _net(rows, point.parts)
        u, v = -point.residual_slack[:, 1:], -point.weight_slack[:, 1:]
        self.fit_error = rows.y - rows.predict(net) - point.residual[:, 1:]
        self.split_error = net - point.weight[:, 1:]
        self.gamma_error = rows.gamma - point.weight_slack[:, :1]
        self.rho_error = (
            _for_both_parts(rows, rows.rho, 1) - _for_both_parts(rows, rows.correlate(u) - v, -1) - point.parts_slack
        )
        # The block of v is diag(total) + 2η²wwᵀ, whose inverse is diag(1 / total) − rank_one · rank_oneᵀ.
        self.parts_ratio = parts.ratio.unflatten(1, (-1, net.shape[1])).sum(1)
        self.total = self.parts_ratio + weight.ratio
        w = weight.w[:, 1:]
        self.rank_one = w / self.total / (0.5 / weight.ratio + dot(w, w / self.total)).sqrt()
        weight_rank_one = rows.predict(self.parts_ratio * self.rank_one)
        residual_rank_one = (2 * residual.ratio).sqrt() * residual.w[:, 1:]
        diagonal = self.parts_ratio * weight.ratio / self.total
        self.cholesky = rows.factor(diagonal, residual.ratio, weight_rank_one, residual_rank_one)

    def direction(self, shifts: Sequence[Tensor], fraction: float | Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Return each cone's steps dx and dz, which remove this ``fraction`` of the errors in the equations."""
        rows, weight = self.rows, self.cones[1]
        zero = torch.zeros_like(self.gamma_error)
        dz = [torch.zeros_like(shifts[0]), torch.zeros_like(shifts[1]), fraction * self.rho_error]
        dz[1][:, :1] = fraction * self.gamma_error
        dx = [shift - cone.scale(change) for cone, shift, change in zip(self.cones, shifts, dz, strict=True)]
        for _ in range(2):  # the second pass is iterative refinement
            net = _net(rows, dx[2])
            split_error = fraction * self.split_error + net - dx[1][:, 1:]
            carried = self.parts_ratio * (split_error / self.total - self.rank_one * dot(self.rank_one, split_error))
            fit_error = fraction * self.fit_error - dx[0][:, 1:] - rows.predict(net - carried)
            (du,) = solve(self.cholesky, fit_error)
            correlation = rows.correlate(du)
            rhs = split_error + self.parts_ratio * correlation
            along = self.rank_one * dot(self.rank_one, rhs)
            # dv and Hᵀdu − dv are each found directly, because either can be far smaller than Hᵀdu.
            dv = rhs / self.total - along
            rest = (weight.ratio * correlation - split_error) / self.total + along
            changes = torch.cat([zero, du], 1), torch.cat([zero, dv], 1), _for_both_parts(rows, rest, -1)
            dx = [x + cone.scale(change) for cone, x, change in zip(self.cones, dx, changes, strict=True)]
            dz = [z - change for z, change in zip(dz, changes, strict=True)]
        return dx, dz

    def step_length(self, dx: Sequence[Tensor], dz: Sequence[Tensor]) -> Tensor:
        inverse_max_step = torch.stack(
            [cone.inverse_max_step(x, z) for cone, x, z in zip(self.cones, dx, dz, strict=True)]
        )
        return _FRACTION_TO_BOUNDARY / inverse_max_step.amax(0).clamp(min=_FRACTION_TO_BOUNDARY)


def _barrier_weight(parts: Tensor) -> float:
    """Return each entry's weight in the barrier: together they count as much as one of the two norms."""
    return 1 / parts.shape[1]


def _for_both_parts(rows: RowProblems, values: Tensor, sign: int) -> Tensor:
    """Return the values for p and, times ``sign``, for q."""
    return values if rows.nonnegative else torch.cat([values, sign * values], 1)


def _net(rows: RowProblems, parts: Tensor) -> Tensor:
    """Return p − q."""
    return parts if rows.nonnegative else torch.sub(*parts.chunk(2, 1))

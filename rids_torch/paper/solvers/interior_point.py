"""A primal–dual interior-point method with Mehrotra's corrector: the sure way, for any row.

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

from rids_torch.paper.solvers.cones import Lorentz, Orthant
from rids_torch.paper.solvers.row_problems import Rows, dot, solve

_CAUTION = 0.98  # the share of the way to a cone's boundary that a step may go
_START_INSIDE = 1e-2  # added to the starting penalties, as a share of H's longest column, so that none is zero
_LEAST_CENTRING = 1e-4  # keeps a step from aiming at the boundary itself


class Interior(NamedTuple):
    """The primal points (t, r), (s, a) and (p, q), and the dual slack of each."""

    residual: Tensor
    weight: Tensor
    parts: Tensor
    residual_slack: Tensor
    weight_slack: Tensor
    parts_slack: Tensor

    @classmethod
    def start(cls, rows: Rows, a: Tensor) -> Interior:
        """On the axis of each cone. A point near the boundary would be a worse start, so ``a`` gives only its shape."""
        size, reach = rows.y.norm(dim=1, keepdim=True), rows.reach.amax(1, keepdim=True)
        floor = _START_INSIDE * reach
        gamma = rows.gamma + floor
        rho = _both(rows, rows.rho + floor, 1)

        def axis(head: Tensor, like: Tensor) -> Tensor:
            return torch.cat([head, torch.zeros_like(like)], 1)

        primal = axis(size, rows.y), axis(size / gamma, a), size * _weight(rho) / rho
        dual = axis(torch.ones_like(size), rows.y), axis(gamma, a), rho
        return cls(*primal, *dual)

    def step(self, rows: Rows) -> tuple[Interior, Tensor, Tensor]:
        """The next state, with a guess at a and at u."""
        system, primal, dual = _System(rows, self), self[:3], self[3:]
        dx, dz = system.direction([-x for x in primal], 1.0)
        # Where the trial step shrinks an entry faster than its slack, the entry is heading for zero.
        kept = dx[2] * self.parts_slack > dz[2] * self.parts
        a = _net(rows, (self.parts + dx[2]) * kept)
        u = -(self.residual_slack + dz[0])[:, 1:]

        # Mehrotra's rule: the shorter the trial step had to be, the more the real one aims for the centre.
        shortfall = 1 - system.length(dx, dz)
        centring = shortfall.pow(2).clamp(min=_LEAST_CENTRING)
        gap = sum(map(dot, primal, dual))
        target = centring * gap / len(system.cones)
        targets = target, target, target * _weight(self.parts)
        shifts = [cone.shift(*trial) for cone, *trial in zip(system.cones, targets, dx, dz, strict=True)]
        dx, dz = system.direction(shifts, 1 - centring)
        length = system.length(dx, dz)
        moved = Interior(*(point.addcmul(length, change) for point, change in zip(self, dx + dz, strict=True)))
        return moved, a.clamp(min=0) if rows.nonnegative else a, u


class _System:
    """Newton's equations at one point, factored once for the predictor and the corrector."""

    def __init__(self, rows: Rows, point: Interior) -> None:
        self.rows = rows
        residual, weight = Lorentz(point.residual, point.residual_slack), Lorentz(point.weight, point.weight_slack)
        parts = Orthant(point.parts, point.parts_slack)
        self.cones: list[Lorentz | Orthant] = [residual, weight, parts]
        net = _net(rows, point.parts)
        u, v = -point.residual_slack[:, 1:], -point.weight_slack[:, 1:]
        self.unfitted = rows.y - rows.predict(net) - point.residual[:, 1:]
        self.unmatched = net - point.weight[:, 1:]
        self.gamma_error = rows.gamma - point.weight_slack[:, :1]
        self.rho_error = _both(rows, rows.rho, 1) - _both(rows, rows.pull(u) - v, -1) - point.parts_slack
        # The block of v is diag(total) + 2η²wwᵀ, whose inverse is diag(1 / total) − spike · spikeᵀ.
        self.spread = parts.ratio.unflatten(1, (-1, net.shape[1])).sum(1)
        self.total = self.spread + weight.ratio
        w = weight.w[:, 1:]
        self.spike = w / self.total / (0.5 / weight.ratio + dot(w, w / self.total)).sqrt()
        weight_spike = rows.predict(self.spread * self.spike)
        residual_spike = (2 * residual.ratio).sqrt() * residual.w[:, 1:]
        diagonal = self.spread * weight.ratio / self.total
        self.lower = rows.factor(diagonal, residual.ratio, weight_spike, residual_spike)

    def direction(self, shifts: Sequence[Tensor], mend: float | Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The steps dx and dz of each cone that remove the share ``mend`` of the errors in the equations."""
        rows, weight = self.rows, self.cones[1]
        zero = torch.zeros_like(self.gamma_error)
        dz = [torch.zeros_like(shifts[0]), torch.zeros_like(shifts[1]), mend * self.rho_error]
        dz[1][:, :1] = mend * self.gamma_error
        dx = [shift - cone.scale(change) for cone, shift, change in zip(self.cones, shifts, dz, strict=True)]
        for _ in range(2):  # the second pass mends what rounding left of the first
            net = _net(rows, dx[2])
            unmatched = mend * self.unmatched + net - dx[1][:, 1:]
            carried = self.spread * (unmatched / self.total - self.spike * dot(self.spike, unmatched))
            unfitted = mend * self.unfitted - dx[0][:, 1:] - rows.predict(net - carried)
            (du,) = solve(self.lower, unfitted)
            pull = rows.pull(du)
            load = unmatched + self.spread * pull
            along = self.spike * dot(self.spike, load)
            # dv and Hᵀdu − dv are each found directly, because either can be far smaller than Hᵀdu.
            dv = load / self.total - along
            rest = (weight.ratio * pull - unmatched) / self.total + along
            changes = torch.cat([zero, du], 1), torch.cat([zero, dv], 1), _both(rows, rest, -1)
            dx = [x + cone.scale(change) for cone, x, change in zip(self.cones, dx, changes, strict=True)]
            dz = [z - change for z, change in zip(dz, changes, strict=True)]
        return dx, dz

    def length(self, dx: Sequence[Tensor], dz: Sequence[Tensor]) -> Tensor:
        crowding = torch.stack([cone.crowding(x, z) for cone, x, z in zip(self.cones, dx, dz, strict=True)])
        return _CAUTION / crowding.amax(0).clamp(min=_CAUTION)


def _weight(parts: Tensor) -> float:
    """Each entry's weight in the barrier: together they count as much as one of the two norms."""
    return 1 / parts.shape[1]


def _both(rows: Rows, values: Tensor, sign: int) -> Tensor:
    """Values for p and, times ``sign``, for q."""
    return values if rows.nonnegative else torch.cat([values, sign * values], 1)


def _net(rows: Rows, parts: Tensor) -> Tensor:
    """p − q."""
    return parts if rows.nonnegative else torch.sub(*parts.chunk(2, 1))

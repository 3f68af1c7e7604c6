"""The two cones of the interior-point method, each scaled at a primal point x and a dual point z.

Both have the same three methods. ``scale`` applies the W² that maps z to x, ``shift`` gives the right side of the
linearised centring condition dx + W² dz = shift, and ``inverse_max_step`` is 1 over the longest step that stays inside.
"""

from __future__ import annotations

import torch
from torch import Tensor

from rids_torch.paper.solvers.row_problems import dot


class NonnegativeOrthant:
    """The cone x ≥ 0, as [rows, entries]."""

    def __init__(self, x: Tensor, z: Tensor) -> None:
        self.x, self.z, self.ratio = x, z, x / z

    def scale(self, dz: Tensor) -> Tensor:
        return self.ratio * dz

    def shift(self, target: Tensor, dx: Tensor, dz: Tensor) -> Tensor:
        """Aim at x · z = target, allowing for the second-order term of the trial step dx, dz."""
        return (target - dx * dz) / self.z - self.x

    def inverse_max_step(self, dx: Tensor, dz: Tensor) -> Tensor:
        return -torch.minimum(dx / self.x, dz / self.z).amin(1, keepdim=True)


class SecondOrderCone:
    """The cone x₀ ≥ ‖x₁‖₂, as [rows, 1 + entries], with Nesterov–Todd scaling: W² = η²(2wwᵀ − diag(1, −I))."""

    def __init__(self, x: Tensor, z: Tensor) -> None:
        self.x, self.z = x, z
        self.x_norm, self.z_norm = _hyperbolic_norm(x), _hyperbolic_norm(z)
        self.x_unit, self.z_unit = x / self.x_norm, z / self.z_norm
        between = self.x_unit + _reflect(self.z_unit)
        between_norm = (2 + 2 * dot(self.x_unit, self.z_unit)).sqrt()
        self.w = between / between_norm
        self.ratio = self.x_norm / self.z_norm  # η²

    def scale(self, dz: Tensor) -> Tensor:
        return self.ratio * (2 * dot(self.w, dz) * self.w - _reflect(dz))

    def shift(self, target: Tensor, dx: Tensor, dz: Tensor) -> Tensor:
        """Aim at x ∘ z = target in the cone's Jordan algebra, allowing for the trial step's second-order term."""
        point = _boost(self.w, self.z)
        left, right = _boost(_reflect(self.w), dx), _boost(self.w, dz)
        # (head, tail) = target − left ∘ right
        head = target - dot(left, right)
        tail = -left[:, :1] * right[:, 1:] - right[:, :1] * left[:, 1:]
        # (first, rest) solves point ∘ (first, rest) = (head, tail)
        first = (point[:, :1] * head - dot(point[:, 1:], tail)) / self.z_norm**2
        rest = (tail - first * point[:, 1:]) / point[:, :1]
        return _boost(self.w, torch.cat([first, rest], 1)) - self.x

    def inverse_max_step(self, dx: Tensor, dz: Tensor) -> Tensor:
        def inverse_step(unit: Tensor, step: Tensor) -> Tensor:
            moved = _boost(_reflect(unit), step)
            return moved[:, 1:].norm(dim=1, keepdim=True) - moved[:, :1]

        return torch.maximum(inverse_step(self.x_unit, dx) / self.x_norm, inverse_step(self.z_unit, dz) / self.z_norm)


def _hyperbolic_norm(x: Tensor) -> Tensor:
    tail = x[:, 1:].norm(dim=1, keepdim=True)
    return ((x[:, :1] - tail) * (x[:, :1] + tail)).sqrt()


def _reflect(x: Tensor) -> Tensor:
    return torch.cat([x[:, :1], -x[:, 1:]], 1)


def _boost(w: Tensor, x: Tensor) -> Tensor:
    """Apply to x the hyperbolic rotation that takes (1, 0) to w."""
    head = dot(w, x)
    along = (x[:, :1] + head) / (1 + w[:, :1])
    tail = x[:, 1:] + along * w[:, 1:]
    return torch.cat([head, tail], 1)

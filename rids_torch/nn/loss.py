"""The robust loss."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.errors import InputError

_LEAST_PRECISION = 1e-30  # within the range of float32; gives a gene without data a mean of zero


class LossTerms(NamedTuple):
    """The three terms of the loss, each [targets]."""

    residual: Tensor
    l1: Tensor
    l2: Tensor

    @property
    def total(self) -> Tensor:
        return self.residual + self.l1 + self.l2


class RobustLoss(nn.Module):
    """J_i = ‖y_i − ŷ_i‖₂ + ρ‖a_i‖₁ + γ‖a_i‖₂ for each target i; the norms are not squared.

    With ``ProximalAdam``, back-propagate the residual term alone: the optimiser applies the two penalties exactly.

    Args:
        rho: a number, or a tensor that broadcasts against A.
        gamma: a number, or one per target as [targets, 1].
        centre: subtract each target's mean residual, which is the same as giving it its best basal rate.
    """

    def __init__(self, rho: float | Tensor = 0.0, gamma: float | Tensor = 0.0, *, centre: bool = False) -> None:
        super().__init__()
        check_penalties(rho, gamma)
        # A number stays one: as a buffer it would be rounded to float32.
        self.rho, self.gamma = (nn.Buffer(p) if isinstance(p, Tensor) else p for p in (rho, gamma))
        self.centre = centre

    def forward(
        self, predicted: Tensor, observed: Tensor, weight: Tensor, perturbed: Tensor | None = None
    ) -> LossTerms:
        """``predicted``, ``observed`` and ``perturbed`` are [samples, targets]; ``weight`` is A.

        Entries that are perturbed, or NaN in ``observed``, are left out.
        """
        shapes = {tuple(t.shape) for t in (predicted, observed, perturbed) if t is not None}
        if len(shapes) > 1 or predicted.shape[1:] != weight.shape[:1]:
            raise InputError(f"got shapes {sorted(shapes)}; each must be (samples, {len(weight)} targets)")
        keep = ~observed.isnan()
        if perturbed is not None:
            keep = keep & ~perturbed
        residual = torch.where(keep, observed - predicted, 0.0).T
        residual = weighted(residual, keep.T.to(residual.dtype), centre=self.centre)
        rho, gamma = (p.to(weight) if isinstance(p, Tensor) else p for p in (self.rho, self.gamma))
        return loss_terms(residual, weight, rho, gamma)


def check_penalties(rho: float | Tensor, gamma: float | Tensor) -> None:
    """Looks at no tensor's value, which would stall a GPU."""
    for name, penalty in (("rho", rho), ("gamma", gamma)):
        if not isinstance(penalty, Tensor) and not penalty >= 0:
            raise InputError(f"{name} must be zero or more, not {penalty}")
    if isinstance(gamma, Tensor) and gamma.shape[-1:] not in ((), (1,)):
        raise InputError(f"gamma has shape {tuple(gamma.shape)}; give one for each row of A as [rows, 1]")


def weighted(values: Tensor, weights: Tensor, *, centre: bool) -> Tensor:
    """Multiply by ``weights``; with ``centre``, also take out the best constant along the last axis (the samples)."""
    if centre:
        values = values - weighted_mean(values, weights)
    return values * weights


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """The constant c, along the last axis, that minimises ‖weights · (values − c)‖₂."""
    precision = weights.square()
    total = (values * precision).sum(-1, keepdim=True)
    return total / precision.sum(-1, keepdim=True).clamp(min=_LEAST_PRECISION)


def loss_terms(residual: Tensor, weight: Tensor, rho: float | Tensor, gamma: float | Tensor) -> LossTerms:
    """The terms from a residual [targets, samples] that is already weighted."""
    misfit = residual.norm(dim=1)
    l1 = (rho * weight.abs()).sum(1)
    l2 = (gamma * weight.norm(dim=1, keepdim=True))[:, 0]
    return LossTerms(misfit, l1, l2)

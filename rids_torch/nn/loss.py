"""The loss: the square-root lasso with a penalty on each row's norm."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.compat import public
from rids_torch.errors import InputError

_MIN_PRECISION = 1e-30  # within the range of float32; gives a gene without data a mean of zero


class LossTerms(NamedTuple):
    """The three terms of ``RobustLoss``, each [targets].

    Attributes:
        residual: ‖y_i − ŷ_i‖₂.
        l1: ρ‖a_i‖₁.
        l2: γ‖a_i‖₂.
    """

    residual: Tensor
    l1: Tensor
    l2: Tensor

    @property
    def total(self) -> Tensor:
        """The sum of the three terms, [targets]."""
        return self.residual + self.l1 + self.l2


@public
class RobustLoss(nn.Module):
    """The loss J_i = ‖y_i − ŷ_i‖₂ + ρ‖a_i‖₁ + γ‖a_i‖₂ of each target i, where a_i is its row of A.

    The norms are not squared. At γ = 0 this is the square-root lasso (Belloni, Chernozhukov and Wang, 2011). With
    ``ProximalAdam``, back-propagate the residual term alone: the optimiser applies the two penalties exactly.

    Args:
        rho: the weight of the L1 penalty: a number, or a tensor that broadcasts against A.
        gamma: the weight of the L2 penalty: a number, or one per target as [targets, 1].
        centre: subtract each target's mean residual, which is the same as giving it its best basal rate.

    Example:
        >>> loss = rt.RobustLoss(rho=0.5, gamma=2.0)
        >>> terms = loss(torch.zeros(4, 1), torch.ones(4, 1), torch.tensor([[3.0, -4.0]]))
        >>> terms.residual, terms.l1, terms.l2, terms.total
        (tensor([2.]), tensor([3.5000]), tensor([10.]), tensor([15.5000]))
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
        """Compute the three terms of each target's loss.

        Args:
            predicted: [samples, targets].
            observed: [samples, targets], in the same units. Entries that are NaN are left out.
            weight: A, [targets, regulators].
            perturbed: [samples, targets], true for further entries to leave out, such as a knocked-out gene.

        Returns:
            A named tuple of ``residual``, ``l1`` and ``l2``, each [targets], whose ``total`` is their sum.

        Example:
            >>> observed, perturbed = torch.tensor([[9.0], [2.0]]), torch.tensor([[True], [False]])
            >>> rt.RobustLoss()(torch.zeros(2, 1), observed, torch.zeros(1, 3), perturbed).residual
            tensor([2.])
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
    """Refuse a negative penalty weight, or a γ of the wrong shape. Tensors are not read, which would stall a GPU."""
    for name, penalty in (("rho", rho), ("gamma", gamma)):
        if not isinstance(penalty, Tensor) and not penalty >= 0:
            raise InputError(f"{name} must be zero or more, not {penalty}")
    if isinstance(gamma, Tensor) and gamma.shape[-1:] not in ((), (1,)):
        raise InputError(f"gamma has shape {tuple(gamma.shape)}; give one for each row of A as [rows, 1]")


def weighted(values: Tensor, weights: Tensor, *, centre: bool) -> Tensor:
    """Multiply by ``weights``. With ``centre``, first subtract the weighted mean along the last axis (the samples)."""
    if centre:
        values = values - weighted_mean(values, weights)
    return values * weights


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    """Return the constant c, along the last axis, that minimises ‖weights · (values − c)‖₂."""
    precision = weights.square()
    total = (values * precision).sum(-1, keepdim=True)
    return total / precision.sum(-1, keepdim=True).clamp(min=_MIN_PRECISION)


def loss_terms(residual: Tensor, weight: Tensor, rho: float | Tensor, gamma: float | Tensor) -> LossTerms:
    """Compute the terms of the loss from a residual [targets, samples] that is already weighted."""
    residual_norm = residual.norm(dim=1)
    l1 = (rho * weight.abs()).sum(1)
    l2 = (gamma * weight.norm(dim=1, keepdim=True))[:, 0]
    return LossTerms(residual_norm, l1, l2)

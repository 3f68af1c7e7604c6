"""Ridge regression of many genes on all regulators at once, worked out among the samples."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def profiles(levels: np.ndarray, weights: np.ndarray, groups: np.ndarray | None = None) -> Tensor:
    """From [samples, genes] to [genes, samples]: weighted, of unit norm, and of zero mean in each group of samples."""
    precision = np.broadcast_to(weights**2, levels.shape)
    member = np.ones((1, len(levels))) if groups is None else 1.0 * (np.unique(groups)[:, None] == groups)
    means = member @ (levels * precision) / (member @ precision).clip(min=1e-30)
    centred = (levels - member.T @ means) * weights
    return torch.nn.functional.normalize(torch.tensor(centred.T), dim=1, eps=1e-6)


class Ridge:
    """K = (XXᵀ + λ)⁻¹ for the regulators' profiles X, which come as [regulators, samples] in float64."""

    def __init__(self, acting: Tensor, penalty: float, like: Tensor) -> None:
        inverse = torch.linalg.inv(acting.T @ acting + penalty * torch.eye(acting.shape[1]))
        self.acting, self.inverse, self.solved = acting.to(like), inverse.to(like), (acting @ inverse).to(like)
        self.leverage = (self.solved * self.acting).sum(1).clamp(1e-6, 1 - 1e-4)

    def without(self, y: Tensor, own: Tensor) -> Tensor:
        """What to multiply by K, in place of ``y`` [targets, samples], to leave each target's ``own`` column out.

        By Sherman and Morrison, taking out a column x is the same as adding x · xᵀKy / (1 − xᵀKx) to y. A column of −1
        is none.
        """
        along = (self.solved[own] * y).sum(1) / (1 - self.leverage[own]) * (own >= 0)
        return y + along[:, None] * self.acting[own]

    def unexplained(self, y: Tensor, lifted: Tensor) -> Tensor:
        """[targets, 1], yᵀKy."""
        return ((lifted @ self.inverse) * y).sum(1, keepdim=True).clamp(min=1e-9)

    def statistic(self, y: Tensor, own: Tensor) -> Tensor:
        """[targets, regulators]: each coefficient over its standard error, given all other regulators."""
        lifted = self.without(y, own)
        variance = self.leverage * (1 - self.leverage) * self.unexplained(y, lifted) / y.shape[1]
        return lifted @ self.solved.T / variance.sqrt()


def own_columns(regulators: np.ndarray, genes: int, device: torch.device) -> Tensor:
    """[genes], each one's place among the regulators, or −1."""
    column = np.full(genes, -1)
    column[regulators] = np.arange(len(regulators))
    return torch.tensor(column, device=device)

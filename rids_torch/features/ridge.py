"""Ridge regression of many genes on all regulators at once."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rids_torch.features.regression.eigenbasis import in_double
from rids_torch.stats import group_sums, safe_divide


def profiles(levels: np.ndarray, weights: np.ndarray, like: Tensor, groups: np.ndarray | None = None) -> Tensor:
    """From [samples, genes] to [genes, samples]: weighted, of unit norm, and of zero mean in each group of samples.

    They get the device and the precision of ``like``.
    """
    groups = np.zeros(len(levels), int) if groups is None else np.unique(groups, return_inverse=True)[1]
    precision, count = weights**2, groups.max() + 1
    means = safe_divide(group_sums(levels * precision, groups, count), group_sums(precision, groups, count))
    centred = levels - (means[groups] if count > 1 else means)
    centred *= weights
    return torch.nn.functional.normalize(torch.from_numpy(centred).to(like).T.contiguous(), dim=1, eps=1e-6)


class Ridge:
    """K = (XXᵀ + λ)⁻¹ for the regulators' profiles X, which come as [regulators, samples].

    It is worked out among the samples or among the regulators, whichever are fewer.
    """

    def __init__(self, acting: Tensor, penalty: float) -> None:
        self.acting, self.penalty = acting, penalty
        among_samples = acting.shape[1] <= len(acting)
        gram = in_double(acting.T @ acting if among_samples else acting @ acting.T)
        gram.diagonal().add_(penalty)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram)).to(acting)
        self.solved = acting @ inverse if among_samples else inverse @ acting
        self._inverse = inverse if among_samples else None
        self.leverage = (self.solved * self.acting).sum(1).clamp(1e-6, 1 - 1e-4)

    def times_inverse(self, y: Tensor) -> Tensor:
        """yK, for [targets, samples]. Among the regulators it comes by Woodbury's identity."""
        if self._inverse is None:
            return (y - y @ self.solved.T @ self.acting) / self.penalty
        return y @ self._inverse

    def inverse_diagonal(self) -> Tensor:
        return (1 - (self.solved * self.acting).sum(0)) / self.penalty

    def without(self, y: Tensor, own: Tensor) -> Tensor:
        """What to multiply by K, in place of ``y`` [targets, samples], to leave each target's ``own`` column out.

        By Sherman and Morrison, taking out a column x is the same as adding x · xᵀKy / (1 − xᵀKx) to y. A column of −1
        is none.
        """
        along = (self.solved[own] * y).sum(1) / (1 - self.leverage[own]) * (own >= 0)
        return y + along[:, None] * self.acting[own]

    def unexplained(self, y: Tensor, lifted: Tensor) -> Tensor:
        """[targets, 1], yᵀKy."""
        return (self.times_inverse(lifted) * y).sum(1, keepdim=True).clamp(min=1e-9)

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

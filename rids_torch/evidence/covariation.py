"""How each gene varies with each regulator: plainly, given the other regulators, and given what moves all genes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rids_torch.evidence.frame import Frame

_RIDGES = {"partial": 1.0, "partial_tight": 0.1}  # beside regulators of unit norm; the judge learns which to trust
_WHITENING = 0.3  # directions with less than this share of the mean variance are mostly noise, and are not blown up
_DIRECTIONS = 512  # of the whitened profiles; more samples than this add little to a correlation


@dataclass(frozen=True, eq=False)
class Covariation:
    """Profiles have zero mean and unit norm over the samples.

    Attributes:
        free: [genes, samples], each gene where it was measured and not perturbed, and otherwise at its mean.
        acting: [regulators, samples], as their targets feel them.
        white, white_acting: the same, once every direction among the samples has been given like variance.
        ridges: for each penalty λ, (XXᵀ + λ)⁻¹ X as [regulators, samples], and that inverse itself.
        column: [genes], each one's place among the regulators, or −1.
        spectrum: the share of all variance that lies in each direction, largest first.
    """

    free: Tensor
    acting: Tensor
    white: Tensor
    white_acting: Tensor
    ridges: dict[str, tuple[Tensor, Tensor]]
    column: Tensor
    spectrum: Tensor

    def planes(self, rows: slice) -> dict[str, Tensor]:
        """Each [rows, regulators], in about the standard errors that independent samples would give."""
        planes = {
            "correlation": self.free[rows] @ self.acting.T,
            "whitened": self.white[rows] @ self.white_acting.T,
        }
        planes |= {name: self._partial(rows, *ridge) for name, ridge in self.ridges.items()}
        return {name: plane * self.free.shape[1] ** 0.5 for name, plane in planes.items()}

    def _partial(self, rows: slice, solved: Tensor, inverse: Tensor) -> Tensor:
        """The ridge coefficient over its error, from a regression that leaves the target's own column out."""
        y, own = self.free[rows], self.column[rows]
        leverage = (solved * self.acting).sum(1).clamp(1e-6, 1 - 1e-4)
        # By Sherman and Morrison, taking a column x out is the same as adding x · xᵀKy / (1 − xᵀKx) to y.
        along = (solved[own] * y).sum(1) / (1 - leverage[own]) * (own >= 0)
        lifted = y + along[:, None] * self.acting[own]
        unexplained = ((lifted @ inverse) * y).sum(1, keepdim=True).clamp(min=1e-9)
        return lifted @ solved.T / (leverage * (1 - leverage) * unexplained).sqrt()

    def resemblance(self, columns: Tensor, votes: Tensor) -> Callable[[slice], Tensor]:
        """How much each gene is like a regulator's other targets, which tell its activity better than its mRNA does.

        ``votes`` is [genes, few]: the signed chance that the regulator in ``columns`` acts on the gene.
        """
        activity = self.white_acting.new_zeros(self.white_acting.shape)
        for column, vote in zip(columns.T, votes.T, strict=True):
            activity.index_add_(0, column, vote[:, None] * self.white)
        size = activity.norm(dim=1) + 1

        def plane(rows: slice) -> Tensor:
            alike = (self.white[rows] @ activity.T).scatter_add_(1, columns[rows], -votes[rows])
            return alike / size * self.free.shape[1] ** 0.5

        return plane


def covariation(frame: Frame, regulators: np.ndarray, like: Tensor) -> Covariation:
    """The tensors get the device and precision of ``like``."""
    weights = np.sqrt(frame.precision)[:, None]
    free = _profiles(frame.levels, frame.known * weights)
    acting = _profiles(frame.levels[:, regulators], weights)
    samples = free.shape[1]
    variances, directions = torch.linalg.eigh(free.T @ free)
    spectrum = variances.clamp(min=0) / variances.sum().clamp(min=1e-30)
    whitening = (directions * (spectrum * samples + _WHITENING).rsqrt())[:, -_DIRECTIONS:]
    white, white_acting = (torch.nn.functional.normalize(own @ whitening, dim=1) for own in (free, acting))
    gram, ridges = acting.T @ acting, {}
    for name, penalty in _RIDGES.items():
        inverse = torch.linalg.inv(gram + penalty * torch.eye(samples))
        ridges[name] = ((acting @ inverse).to(like), inverse.to(like))
    column = torch.full((len(free),), -1).index_copy_(0, torch.tensor(regulators), torch.arange(len(regulators)))
    profiles = (own.to(like) for own in (free, acting, white, white_acting))
    return Covariation(*profiles, ridges, column.to(like.device), spectrum.flip(0))  # type: ignore[call-arg]


def _profiles(levels: np.ndarray, weights: np.ndarray) -> Tensor:
    precision = np.broadcast_to(weights**2, levels.shape)
    centred = (levels - (levels * precision).sum(0) / precision.sum(0).clip(min=1e-30)) * weights
    return torch.nn.functional.normalize(torch.tensor(centred.T), dim=1, eps=1e-6)

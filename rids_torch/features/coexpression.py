"""How each gene varies with each regulator: plainly, given the other regulators, and given what moves all genes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rids_torch.features.regression.eigenbasis import in_double
from rids_torch.features.ridge import Ridge, own_columns, profiles
from rids_torch.training.scaled_data import ScaledData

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
        resting: where there are time courses, a ridge and ``free`` without them, and the root of the share left.
        column: [genes], each one's place among the regulators, or −1.
        spectrum: the share of all variance that lies in each direction, largest first.
    """

    free: Tensor
    acting: Tensor
    white: Tensor
    white_acting: Tensor
    ridges: dict[str, Ridge]
    resting: tuple[Ridge, Tensor, float] | None
    column: Tensor
    spectrum: Tensor

    def planes(self, rows: slice) -> dict[str, Tensor]:
        """Each [rows, regulators], in about the standard errors that independent samples would give."""
        planes = {
            "correlation": self.free[rows] @ self.acting.T,
            "whitened": self.white[rows] @ self.white_acting.T,
        }
        planes = {name: plane * self.free.shape[1] ** 0.5 for name, plane in planes.items()}
        y, own = self.free[rows], self.column[rows]
        planes |= {name: ridge.statistic(y, own) for name, ridge in self.ridges.items()}
        if self.resting is None:
            return planes | {"partial_at_rest": planes["partial"]}
        ridge, free, share = self.resting
        return planes | {"partial_at_rest": ridge.statistic(free[rows], own) * share}

    def screening(self, rows: slice) -> list[Tensor]:
        """The two planes that miss the fewest edges between them, each [rows, regulators]."""
        partial = self.ridges["partial"].statistic(self.free[rows], self.column[rows])
        return [partial, self.white[rows] @ self.white_acting.T]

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


def covariation(scaled: ScaledData, regulators: np.ndarray, like: Tensor) -> Covariation:
    """The tensors get the device and precision of ``like``."""
    weights = np.sqrt(scaled.precision)[:, None]
    free = profiles(scaled.levels, scaled.known * weights, like)
    acting = profiles(scaled.levels[:, regulators], weights, like)
    spectrum, directions = _principal(free)
    whitening = (directions * (spectrum * free.shape[1] + _WHITENING).rsqrt())[:, -_DIRECTIONS:]
    white, white_acting = (torch.nn.functional.normalize(own @ whitening, dim=1) for own in (free, acting))
    ridges = {name: Ridge(acting, penalty) for name, penalty in _RIDGES.items()}
    resting = None
    if scaled.timed.any():
        steady = weights * ~scaled.timed[:, None]
        ridge = Ridge(profiles(scaled.levels[:, regulators], steady, like), _RIDGES["partial"])
        resting = ridge, profiles(scaled.levels, scaled.known * steady, like), float(1 - scaled.timed.mean()) ** 0.5
    column = own_columns(regulators, len(free), like.device)
    return Covariation(free, acting, white, white_acting, ridges, resting, column, spectrum.flip(0))


def _principal(free: Tensor) -> tuple[Tensor, Tensor]:
    """Each direction's share of the variance, rising, and the directions as [samples, directions]."""
    genes, samples = free.shape
    if samples > max(genes, _DIRECTIONS):  # nothing need be samples × samples
        directions, sizes, _ = torch.linalg.svd(in_double(free).T, full_matrices=False)
        variances, directions = sizes.square().flip(0), directions.flip(1)
    else:
        variances, directions = torch.linalg.eigh(in_double(free.T @ free))
    return (variances.clamp(min=0) / variances.sum().clamp(min=1e-30)).to(free), directions.to(free)

"""Co-expression of each gene with each regulator: correlation, partial correlation and whitened correlation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rids_torch.eigenvectors import EXACT_UP_TO, leading_eigenvectors
from rids_torch.features.regression.eigenbasis import to_float64
from rids_torch.features.ridge import Ridge, gram_matrix, ridges, self_columns, unit_profiles
from rids_torch.runtime.parallel import MATRIX_BAND, on_this_rank, parallel_map
from rids_torch.training.scaled_data import ScaledData

# Rules of thumb.
_RIDGE_PENALTIES = {"partial": 1.0, "partial_weak_ridge": 0.1}  # on profiles of unit norm; the classifier sees both
_WHITENING_RIDGE = 0.3  # components with less than this share of the mean variance are mostly noise, and not amplified
_MAX_COMPONENTS = 512  # of the whitened profiles; more samples than this add little to a correlation


@dataclass(frozen=True, eq=False)
class Profiles:
    """What is needed of the genes' expression profiles once all pairs have been screened.

    Attributes:
        whitened: [genes, components], of unit norm, after PCA whitening, which discounts what moves all genes.
        skew: [genes], the sum of the cubes of each profile.
        samples: the length of a profile before whitening.
        first_share: the first principal component's share of the variance.
        concentration: the sum of all components' squared shares, whose inverse is their effective number.
    """

    whitened: Tensor
    skew: Tensor
    samples: int
    first_share: float
    concentration: float

    def target_similarity(self, columns: Tensor, votes: Tensor, regulators: int) -> Callable[[slice], Tensor]:
        """Return a function from rows to their similarity to each regulator's other targets, [rows, regulators].

        A regulator's targets show its activity better than its mRNA does. ``votes`` is [genes, k]: the signed
        probability that the regulator in ``columns`` acts on the gene.
        """
        activity = self.whitened.new_zeros(regulators, self.whitened.shape[1])
        for column, vote in zip(columns.T, votes.T, strict=True):
            activity.index_add_(0, column, vote[:, None] * self.whitened)
        norm = activity.norm(dim=1) + 1

        def channel(rows: slice) -> Tensor:
            similarity = (self.whitened[rows] @ activity.T).scatter_add_(1, columns[rows], -votes[rows])
            return similarity / norm * self.samples**0.5

        return channel


@dataclass(frozen=True, eq=False)
class Coexpression:
    """Expression profiles, of zero mean and unit norm over the samples, and the ridge regressions on them.

    Attributes:
        targets: [genes, samples], each gene where it was measured and not perturbed, and otherwise at its mean.
        sources: [regulators, samples], with the perturbed samples, since targets respond to those too.
        whitened_sources: those after the whitening that the targets have in ``profiles``.
        steady_state: where there are time courses, a ridge and ``targets`` without them, and the square root of the
            share of samples that is left.
        self_column: [genes], each one's index among the regulators, or −1.
    """

    targets: Tensor
    sources: Tensor
    profiles: Profiles
    whitened_sources: Tensor
    ridges: dict[str, Ridge]
    steady_state: tuple[Ridge, Tensor, float] | None
    self_column: Tensor

    def channels(self, rows: slice) -> dict[str, Tensor]:
        """Return each channel as [rows, regulators], in about the standard errors of independent samples."""
        y, self_column = self.targets[rows], self.self_column[rows]
        products = y @ self.sources.T
        channels = {"correlation": products, "whitened": self.profiles.whitened[rows] @ self.whitened_sources.T}
        channels = {name: channel * self.targets.shape[1] ** 0.5 for name, channel in channels.items()}
        channels |= {name: ridge.t_statistic(y, self_column, products) for name, ridge in self.ridges.items()}
        if self.steady_state is None:
            return channels | {"partial_steady_state": channels["partial"]}
        ridge, targets, share = self.steady_state
        return channels | {"partial_steady_state": ridge.t_statistic(targets[rows], self_column) * share}


def covariation(scaled: ScaledData, regulators: np.ndarray, like: Tensor) -> Coexpression:
    """Compute the profiles and factorise their ridge regressions, on the device and in the dtype of ``like``."""
    weights = np.sqrt(scaled.precision)[:, None]
    targets = unit_profiles(scaled.levels, weights, like, known=scaled.known)
    sources = unit_profiles(scaled.levels.take(regulators, axis=1), weights, like)
    spectrum, components, concentration = _principal_components(targets)
    whitening = (components * (spectrum * targets.shape[1] + _WHITENING_RIDGE).rsqrt())[:, -_MAX_COMPONENTS:]
    with on_this_rank():
        whitened_targets, whitened_sources = (_whitened(profiles, whitening) for profiles in (targets, sources))
    steady_state = None
    if scaled.timed.any():
        steady = weights * ~scaled.timed[:, None]
        ridge = Ridge(unit_profiles(scaled.levels[:, regulators], steady, like), _RIDGE_PENALTIES["partial"])
        steady_state = (
            ridge,
            unit_profiles(scaled.levels, steady, like, known=scaled.known),
            float(1 - scaled.timed.mean()) ** 0.5,
        )
    self_column = self_columns(regulators, len(targets), like.device)
    skew = torch.cat([some.pow(3).sum(1) for some in targets.split(MATRIX_BAND)])  # with no second copy of them all
    profiles = Profiles(whitened_targets, skew, targets.shape[1], float(spectrum[-1]), concentration)
    fitted = ridges(sources, _RIDGE_PENALTIES)
    return Coexpression(targets, sources, profiles, whitened_sources, fitted, steady_state, self_column)


def _whitened(profiles: Tensor, whitening: Tensor) -> Tensor:
    bands = parallel_map(lambda band: band @ whitening, profiles.split(MATRIX_BAND))
    return torch.nn.functional.normalize(torch.cat(bands), dim=1)


def _principal_components(targets: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the leading components' shares of the variance, rising, and those components as [samples, components].

    The third result is the sum of the squared shares of all components.
    """
    genes, samples = targets.shape
    total = to_float64(targets.norm(dim=1)).square().sum().clamp(min=1e-30)
    if min(genes, samples) > EXACT_UP_TO:
        gram = gram_matrix(targets.T)
        variances, components = map(torch.from_numpy, leading_eigenvectors(gram.cpu().numpy(), _MAX_COMPONENTS))
        concentration = float(gram.div_(float(total)).square_().sum())
        return (variances / float(total)).to(targets), components.to(targets), concentration
    if samples > max(genes, _MAX_COMPONENTS):  # nothing need be samples × samples
        components, singular_values, _ = torch.linalg.svd(to_float64(targets).T, full_matrices=False)
        variances, components = singular_values.square().flip(0), components.flip(1)
    else:
        variances, components = torch.linalg.eigh(to_float64(targets.T @ targets))
    shares = (variances.clamp(min=0) / total).to(targets)
    return shares, components.to(targets), float(shares.square().sum())

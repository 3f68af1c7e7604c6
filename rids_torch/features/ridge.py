"""Ridge regression (Hoerl and Kennard 1970) of many genes on all regulators at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rids_torch.features.regression.eigenbasis import array_type, for_factorising
from rids_torch.runtime.parallel import MATRIX_BAND, column_runs, joined, parallel_map, parallel_results, runs_of
from rids_torch.stats import group_sums, safe_divide


def unit_profiles(
    levels: np.ndarray,
    weights: np.ndarray,
    like: Tensor,
    groups: np.ndarray | None = None,
    known: np.ndarray | None = None,
) -> Tensor:
    """Turn levels [samples, genes] into profiles [genes, samples] of unit norm, centred in each group.

    ``weights`` is [samples, 1]. The profiles get the device and the dtype of ``like``.
    A level that is not ``known`` has no weight.
    """
    groups = np.zeros(len(levels), int) if groups is None else np.unique(groups, return_inverse=True)[1]
    count, kind = groups.max() + 1, array_type(like)

    def centred(genes: slice) -> np.ndarray:
        own_levels, own_weights = levels[:, genes], weights if known is None else weights * known[:, genes]
        precision = own_weights**2
        means = safe_divide(group_sums(own_levels * precision, groups, count), group_sums(precision, groups, count))
        return ((own_levels - means[groups]) * own_weights).T.astype(kind)

    profiles = torch.from_numpy(joined(centred, column_runs(levels.shape), axis=0)).to(like).contiguous()
    return profiles.div_(profiles.norm(dim=1, keepdim=True).clamp(min=1e-6))


class Ridge:
    """Ridge regression on one design matrix, through K = (XXᵀ + λ)⁻¹ for X of [samples, regulators].

    The matrix that is inverted is among the samples (the dual form) or the regulators, whichever are fewer.

    Args:
        design: Xᵀ, the regulators' profiles.
        penalty: λ.
        inverse: the inverted matrix, where ``ridges`` has found it.
    """

    def __init__(self, design: Tensor, penalty: float, inverse: Tensor | None = None) -> None:
        self.design, self.penalty, self.dual = design, penalty, _is_dual(design)
        if inverse is None:
            inverse = _penalised_inverse(_smaller_gram(design), penalty)
        self._inverse = inverse.to(design)
        leverage = (self.solved * design).sum(1) if self.dual else (1 - penalty * inverse.diagonal()).to(design)
        self.leverage = leverage.clamp(1e-6, 1 - 1e-4)

    @cached_property
    def solved(self) -> Tensor:
        """XᵀK, [regulators, samples]."""
        return self.design @ self._inverse if self.dual else self._inverse @ self.design

    def times_inverse(self, y: Tensor) -> Tensor:
        """Return yK, for y of [targets, samples]. Outside the dual form it comes by Woodbury's identity."""
        if not self.dual:
            return (y - y @ self.solved.T @ self.design) / self.penalty
        return y @ self._inverse

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of K, [samples]."""
        return (1 - (self.solved * self.design).sum(0)) / self.penalty

    def leave_out(self, y: Tensor, self_column: Tensor) -> Tensor:
        """Adjust ``y`` [targets, samples] so that multiplying it by K leaves each target out of its own regressors.

        By the Sherman-Morrison formula, taking out a column x is the same as adding x · xᵀKy / (1 − xᵀKx) to y.
        A ``self_column`` of −1 leaves nothing out.
        """
        coefficient = (self.solved[self_column] * y).sum(1) / (1 - self.leverage[self_column]) * (self_column >= 0)
        return y + coefficient[:, None] * self.design[self_column]

    def residual_sum_of_squares(self, y: Tensor, adjusted: Tensor) -> Tensor:
        """Return yᵀKy, [targets, 1]: the penalised residual sum of squares, over λ."""
        return (self.times_inverse(adjusted) * y).sum(1, keepdim=True).clamp(min=1e-9)

    def t_statistic(self, y: Tensor, self_column: Tensor, products: Tensor | None = None) -> Tensor:
        """Return each coefficient over its standard error, given all other regulators: [targets, regulators].

        ``products`` is yX, if that is at hand.
        """
        if self.dual:
            adjusted = self.leave_out(y, self_column)
            coefficients, squares = adjusted @ self.solved.T, self.residual_sum_of_squares(y, adjusted)
        else:
            coefficients, squares = self._primal_fit(
                y, self_column, y @ self.design.T if products is None else products
            )
        return coefficients / (self.leverage * (1 - self.leverage) * squares.clamp(min=1e-9) / y.shape[1]).sqrt()

    def _primal_fit(self, y: Tensor, self_column: Tensor, products: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coefficients and yᵀKy with each target left out of its own regressors, from yX alone."""
        coefficients, own = products @ self._inverse, self_column.clamp(min=0)[:, None]
        added = coefficients.gather(1, own) / (1 - self.leverage[own]) * (self_column >= 0)[:, None]  # as in leave_out
        coefficients.addcmul_(added, self._inverse[own[:, 0]], value=-self.penalty)
        squares = y.square().sum(1, keepdim=True) - (coefficients * products).sum(1, keepdim=True)
        return coefficients.scatter_add_(1, own, added), squares / self.penalty


def ridges(design: Tensor, penalties: dict[str, float]) -> dict[str, Ridge]:
    """Return a ``Ridge`` for each named penalty, factorised in parallel."""
    gram = _smaller_gram(design)
    inverses = parallel_map(lambda name: {name: _penalised_inverse(gram.clone(), penalties[name])}, list(penalties))
    return {name: Ridge(design, penalties[name], inverse) for each in inverses for name, inverse in each.items()}


def _penalised_inverse(gram: Tensor, penalty: float) -> Tensor:
    """Return the inverse of ``gram`` + λ, in its place."""
    gram.diagonal().add_(penalty)
    return torch.cholesky_inverse(torch.linalg.cholesky(gram), out=gram.T).T  # transposed, it is in LAPACK's order


def gram_matrix(rows: Tensor) -> Tensor:
    """Return the inner products of the rows. One triangle is computed, in bands and in parallel."""
    bands = runs_of(len(rows), MATRIX_BAND)
    gram = rows.new_empty(len(rows), len(rows))
    results = parallel_results(lambda band: {"products": rows[band] @ rows[: band.stop].T}, bands)
    for band, result in zip(bands, results, strict=True):
        gram[band, : band.stop] = result["products"]
        gram[: band.start, band] = gram[band, : band.start].T
    return gram


def _smaller_gram(design: Tensor) -> Tensor:
    """Return the products among the samples or the regulators, whichever are fewer, in a dtype for factorising."""
    return for_factorising(gram_matrix(design.T if _is_dual(design) else design))


def _is_dual(design: Tensor) -> bool:
    return design.shape[1] <= len(design)


def self_columns(regulators: np.ndarray, genes: int, device: torch.device) -> Tensor:
    """Return each gene's index among the regulators, or −1: [genes]."""
    column = np.full(genes, -1)
    column[regulators] = np.arange(len(regulators))
    return torch.tensor(column, device=device)

"""A problem at fixed b, as batches of plain convex programs in float64."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from rids_torch.nn.loss import LossTerms, loss_terms, weighted
from rids_torch.training.problem import Problem

ROUNDING = 1e-12  # a smaller fraction of y, or of a column of H, counts as zero
_BATCH = 2**19  # entries in a batch's largest tensor; a few such tensors fit the processor's cache
_TABLE = 2**24  # entries in the table of outer products: 128 MB
_JITTER = 1e-14  # about 50 roundings, added to the diagonal so that a singular Gram matrix still has a factor
_CENTRING_ERROR = 4e-15  # about 20 roundings: what centring leaves of a constant, as a fraction of its level
_MIN_PRECISION = 1e-300  # gives the samples of a gene without data a weight of zero


@dataclass
class RowProblems(ABC):
    """Minimise ‖y − Ha‖₂ + Σ_j ρ_j |a_j| + γ‖a‖₂ for each row of a batch.

    The sample weights, the best basal rate and the mask are folded into y and H: a forbidden edge is a zero column.

    Attributes:
        y: [rows, samples].
        rounding: [rows], the length of residual that float64 cannot tell from zero.
        rho: [rows, regulators].
        gamma: [rows, 1].
        column_norms: [rows, regulators], the length of each column of H.
    """

    y: Tensor
    rounding: Tensor
    rho: Tensor
    gamma: Tensor
    column_norms: Tensor
    nonnegative: bool

    @abstractmethod
    def predict(self, a: Tensor) -> Tensor:
        """Return Ha, from [rows, regulators] to [rows, samples]."""

    @abstractmethod
    def correlate(self, u: Tensor) -> Tensor:
        """Return Hᵀu, from [rows, samples] to [rows, regulators]."""

    @abstractmethod
    def gram(self, d: Tensor) -> Tensor:
        """Return H diag(d) Hᵀ, from [rows, regulators] to [rows, samples, samples]."""

    def terms(self, a: Tensor) -> LossTerms:
        return loss_terms(self.y - self.predict(a), a, self.rho, self.gamma)

    def take(self, rows: Tensor) -> Self:
        tensors: dict[str, Any] = {name: value[rows] for name, value in vars(self).items() if torch.is_tensor(value)}
        return replace(self, **tensors)

    def factor(self, d: Tensor, ridge: Tensor, *rank_ones: Tensor) -> Tensor:
        """Return the Cholesky factor of H diag(d) Hᵀ + ridge · I + Σ vvᵀ over ``rank_ones``; NaN where it fails."""
        matrix = self.gram(d)
        for vector in rank_ones:
            matrix.addcmul_(vector[:, :, None], vector[:, None])
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal.mul_(1 + _JITTER).add_(ridge)
        cholesky, failed = torch.linalg.cholesky_ex(matrix)
        cholesky[:, 0, 0].masked_fill_(failed > 0, torch.nan)
        return cholesky


def solve(cholesky: Tensor, *right_sides: Tensor) -> tuple[Tensor, ...]:
    """Solve with a factor from ``RowProblems.factor`` for each right-hand side [rows, samples]."""
    half = torch.linalg.solve_triangular(cholesky, torch.stack(right_sides, 1).mT, upper=False)
    return torch.linalg.solve_triangular(cholesky.mT, half, upper=True).unbind(2)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Return the dot product of each pair of rows, [rows, 1]."""
    return (left * right).sum(1, keepdim=True)


def unit(values: Tensor) -> Tensor:
    return values / values.norm(dim=1, keepdim=True)


@dataclass
class _PerRowMatrix(RowProblems):
    """Rows that each hold their matrix H."""

    H: Tensor  # [rows, samples, regulators]

    def predict(self, a: Tensor) -> Tensor:
        return (a[:, None] @ self.H.mT)[:, 0]

    def correlate(self, u: Tensor) -> Tensor:
        return (u[:, None] @ self.H)[:, 0]

    def gram(self, d: Tensor) -> Tensor:
        return (self.H * d[:, None]) @ self.H.mT


class _SharedFeatures:
    """The features [samples, regulators] that all rows share, with the outer product of each column."""

    def __init__(self, features: Tensor) -> None:
        samples = len(features)
        first, second = torch.tril_indices(samples, samples, device=features.device)
        self.features, self.outer = features, (features[first] * features[second]).T
        packed_index = first.new_empty(samples, samples)
        packed_index[first, second] = packed_index[second, first] = torch.arange(len(first), device=features.device)
        self.packed_index = packed_index.flatten()


@dataclass
class _SharedMatrix(RowProblems):
    """H = (diag(w) − w · mean_weightsᵀ) · features · diag(mask), so that one matrix product serves the whole batch."""

    shared: _SharedFeatures
    mask: Tensor
    weights: Tensor
    mean_weights: Tensor | None  # each sample's weight in the mean that the basal rate absorbs

    def predict(self, a: Tensor) -> Tensor:
        values = (a * self.mask) @ self.shared.features.T
        if self.mean_weights is not None:
            values = values - dot(values, self.mean_weights)
        return self.weights * values

    def correlate(self, u: Tensor) -> Tensor:
        u = u * self.weights
        if self.mean_weights is not None:
            u = u - self.mean_weights * u.sum(1, keepdim=True)
        return (u @ self.shared.features).mul_(self.mask)

    def gram(self, d: Tensor) -> Tensor:
        packed = (d * self.mask) @ self.shared.outer
        matrix = packed.gather(1, self.shared.packed_index.expand(len(d), -1)).unflatten(1, (self.y.shape[1], -1))
        if self.mean_weights is not None:
            matrix -= matrix @ self.mean_weights[:, :, None]
            matrix -= self.mean_weights[:, None] @ matrix
        return matrix.mul_(self.weights[:, None]).mul_(self.weights[:, :, None])


def in_float64(problem: Problem) -> Problem:
    """Return a copy in float64 that evaluates h directly, on the CPU if the device has no float64."""
    device = torch.device("cpu") if problem.inputs.device.type == "mps" else problem.inputs.device
    network = copy.deepcopy(problem.network).to(device).double()
    network.order = None
    tensors = {name: value.detach().to(device) for name, value in vars(problem).items() if torch.is_tensor(value)}
    tensors64 = {name: value.double() if value.is_floating_point() else value for name, value in tensors.items()}
    return replace(problem, network=network, **tensors64)


@torch.no_grad()
def batches(problem: Problem) -> Iterator[tuple[slice, RowProblems]]:
    """Yield the rows of a float64 problem in batches of bounded size."""
    network, (samples, regulators) = problem.network, problem.inputs.shape
    centre = network.basal_rate.requires_grad
    rho = torch.as_tensor(problem.rho, dtype=torch.float64, device=network.A.device).expand_as(network.A)
    gamma = torch.as_tensor(problem.gamma, dtype=torch.float64, device=network.A.device).expand(len(rho), 1)

    def features(b: Tensor) -> Tensor:
        values = network.features(problem.inputs, b)
        return values - values[:, :1] if centre else values  # the basal rate absorbs it, and fewer digits cancel

    common = features(network.b[:1]) if network.shares_curve else None
    # The table holds one triangle of each outer product. With many samples, rotating them away is cheaper.
    few_samples = samples <= 2 * regulators
    table_fits = regulators * samples**2 <= 2 * _TABLE
    shared = _SharedFeatures(common[0]) if common is not None and few_samples and table_fits else None
    # A row's largest tensor is H or, with a table, its Gram matrix or the parts p and q with their slacks.
    entries_per_row = max(samples**2, 4 * regulators) if shared else samples * regulators
    size = max(1, _BATCH // entries_per_row)
    for start in range(0, len(rho), size):
        batch = slice(start, start + size)
        weights, mask = problem.weights[batch], network.mask[batch].double()
        y = problem.weigh(problem.observed[batch], batch)
        # Centring leaves an error in proportion to the level, which is all that remains of a constant target.
        level = (weights * problem.observed[batch]).norm(dim=1)
        rounding = ROUNDING * y.norm(dim=1) + _CENTRING_ERROR * level
        common_fields = rounding, rho[batch], gamma[batch]
        if shared:
            precision = weights.square()
            squares = precision @ shared.features.square()
            mean_weights = None
            if centre:
                mean_weights = precision / precision.sum(1, keepdim=True).clamp(min=_MIN_PRECISION)
                squares -= (precision @ shared.features) * (mean_weights @ shared.features)
            column_norms = squares.clamp(min=0).sqrt() * mask
            yield (
                batch,
                _SharedMatrix(
                    y, *common_fields, column_norms, network.nonnegative, shared, mask, weights, mean_weights
                ),
            )
            continue
        values = features(network.b[batch]) if common is None else common
        H = weighted(values.mT, weights[:, None], centre=centre).mT * mask[:, None]
        if samples > regulators + 1:  # a rotation keeps every norm and leaves one sample more than there are regulators
            rotated = torch.linalg.qr(torch.cat([H, y[:, :, None]], 2), mode="r").R
            H, y = rotated[:, :, :-1], rotated[:, :, -1]
        column_norms = H.square().sum(1).sqrt()
        yield batch, _PerRowMatrix(y, *common_fields, column_norms, network.nonnegative, H.contiguous())

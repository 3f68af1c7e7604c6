"""The design matrix H of regulator activities, rotated to the basis of samples in which it is uncorrelated."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rids_torch.eigenvectors import leading_directions
from rids_torch.features.regression.candidate_lists import CandidateLists

_FINITE_DIFFERENCE = 0.01  # the step in log b for H's derivative, whose error is then about 1 %, far above rounding
_FLOAT64_UP_TO = 1800  # rows and columns; only screens are larger, and their matrices are well conditioned
_TIE_BREAK = 1e-5  # of the mean eigenvalue; a rule of thumb
_SHARED_DIRECTIONS = 64  # of a truncated basis; a rule of thumb, above the number of programmes that a screen shows


class Basis(NamedTuple):
    """Directions among the samples, in which the regulators are uncorrelated.

    Attributes:
        vectors: [samples, directions], orthonormal, the leading one last.
        truncated: whether they are only the first few. What they leave of a profile then stays in the samples'
            coordinates, ahead of theirs. That keeps all inner products, as a rotation does (a Parseval frame).
    """

    vectors: Tensor
    truncated: bool = False

    def rotate(self, profiles: Tensor) -> Tensor:
        """Return the coordinates of ``profiles`` [rows, samples]."""
        along = profiles @ self.vectors
        return torch.cat([profiles.addmm(along, self.vectors.T, alpha=-1), along], dim=1) if self.truncated else along

    def restore(self, coordinates: Tensor, samples: Tensor | slice = slice(None)) -> Tensor:
        """Undo the rotation to a truncated basis, and return the profiles at some samples."""
        rest, along = coordinates.split(list(self.vectors.shape), dim=1)
        return rest[:, samples].addmm(along, self.vectors[samples].T)


class Design(NamedTuple):
    """The design matrix at one value of b, and its rotation.

    Attributes:
        matrix: H, [regulators, samples], weighted, centred and divided by ``scale``. With a truncated basis it is None,
            since it would take much memory and can be restored from ``rotated``.
        basis: the eigenvectors of HᵀH under the sample weights.
        rotated: H in that basis, [regulators, directions].
        squares: the entries of ``rotated``, squared.
        derivatives: for each shape parameter being learned, those of ``rotated`` and of half ``squares`` in log b.
    """

    matrix: Tensor | None
    basis: Basis
    rotated: Tensor
    squares: Tensor
    derivatives: list[tuple[Tensor, Tensor]]
    scale: float

    def product(self, lists: CandidateLists, values: Tensor, rotated: Tensor | None = None) -> Tensor:
        """Return ``values`` [targets, list] times H, as [targets, samples]. The caller may know it ``rotated``."""
        if self.matrix is not None:
            return lists.matmul(values, self.matrix)
        return self.basis.restore(lists.matmul(values, self.rotated) if rotated is None else rotated)

    def columns(self, samples: Tensor) -> Tensor:
        """Return H at some samples, which are given as indices."""
        return self.basis.restore(self.rotated, samples) if self.matrix is None else self.matrix[:, samples]


class DesignBuilder(NamedTuple):
    """Builds the ``Design`` for any value of b.

    Attributes:
        activities: maps log b to H, and to the norms that its rows had before denoising. H is [regulators, samples],
            weighted and centred, and may be overwritten.
        tie_break: [samples]. It picks a basis among equal eigenvalues, whatever the order of genes and samples.
        truncated: whether to find only the leading eigenvectors. b cannot then be learned.
    """

    activities: Callable[[Tensor], tuple[Tensor, Tensor]]
    tie_break: Tensor
    truncated: bool = False

    @torch.no_grad()
    def __call__(self, log_b: Tensor, basis: Basis | None, *, learning: bool) -> Design:
        """Return the design at ``log_b``, with derivatives if ``learning``. A given ``basis`` is used again."""
        centred, scale = self._centred(log_b)
        steps = _FINITE_DIFFERENCE * torch.eye(log_b.shape[1]).to(log_b) if learning else ()
        derivatives = [(self._centred(log_b + step)[0] - centred) / _FINITE_DIFFERENCE for step in steps]
        if basis is None:
            basis = _leading_basis(centred) if self.truncated else Basis(self._eigenvectors(centred, derivatives))
        rotated, derivatives = basis.rotate(centred), [basis.rotate(derivative) for derivative in derivatives]
        pairs = [(derivative, derivative * rotated) for derivative in derivatives]
        matrix = None if self.truncated else centred
        del centred
        return Design(matrix, basis, rotated, rotated.square(), pairs, scale)

    def _centred(self, log_b: Tensor) -> tuple[Tensor, float]:
        """Return the weighted, centred, scaled H, and the scale, which gives the raw H's rows unit norm on average."""
        matrix, raw_norms = self.activities(log_b)
        scale = float(raw_norms.square().mean().clamp(min=1e-24).sqrt())
        return matrix.div_(scale), scale

    def _eigenvectors(self, centred: Tensor, derivatives: list[Tensor]) -> Tensor:
        """Return the eigenvectors of HᵀH.

        With many samples, only those in the span of H and its derivatives, so that nothing is samples × samples.
        """
        centred = for_factorising(centred)
        tie_break = self.tie_break.to(centred)
        regulators, samples = centred.shape
        ties = tie_break * _TIE_BREAK * centred.square().sum() / samples
        if samples <= regulators * (1 + len(derivatives)):
            gram = centred.T @ centred
            gram.diagonal().add_(ties)
            return torch.linalg.eigh(gram).eigenvectors.to(self.tie_break)
        span = torch.linalg.qr(torch.cat([centred, *(own.to(centred) for own in derivatives)]).T).Q
        projected = centred @ span
        rotation = torch.linalg.eigh(projected.T @ projected + (span.T * ties) @ span).eigenvectors
        return (span @ rotation).to(self.tie_break)


def _leading_basis(centred: Tensor) -> Basis:
    """Find the directions that many regulators share. In a large screen the others are nearly uncorrelated already."""
    vectors = leading_directions(centred.cpu().numpy(), _SHARED_DIRECTIONS)[1]
    return Basis(torch.from_numpy(vectors).to(centred), truncated=True)


def for_factorising(matrix: Tensor) -> Tensor:
    """Cast to float64, unless the matrix is so large that this would take gigabytes and minutes more."""
    return matrix if min(matrix.shape) > _FLOAT64_UP_TO and matrix.device.type != "mps" else to_float64(matrix)


def array_type(like: Tensor) -> type:
    """Return NumPy's type for the precision of a tensor, in which a large array can be built without a copy."""
    return np.float64 if like.dtype == torch.float64 else np.float32


def to_float64(values: Tensor) -> Tensor:
    """Cast to float64, on the same device unless that is MPS, which has none."""
    return (values.cpu() if values.device.type == "mps" else values).double()

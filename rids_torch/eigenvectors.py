"""The leading eigenvectors of a matrix: exactly if it is small, and otherwise by subspace iteration."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg

from rids_torch.runtime.parallel import MATRIX_BAND, joined, runs_of

EXACT_UP_TO = 1500  # rows of a matrix whose eigenvectors are all found; that takes under a second
_OVERSAMPLING, _POWER_ITERATIONS = 16, 4  # as Halko et al. advise for a spectrum that decays slowly


def leading_eigenvectors(gram: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalues of a Gram matrix, rising, and their eigenvectors as columns."""
    if len(gram) <= EXACT_UP_TO:
        values, vectors = np.linalg.eigh(gram.astype(float))
        return values[-count:], vectors[:, -count:]
    return _subspace_iteration(
        partial(_product, gram), gram[:, np.argsort(-gram.diagonal())[: count + _OVERSAMPLING]], count
    )


def leading_directions(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ``leading_eigenvectors`` of MᵀM. That is not formed if it is large, as it would cost more than they do."""
    if matrix.shape[1] <= EXACT_UP_TO:
        return leading_eigenvectors(matrix.T @ matrix, count)
    largest = np.argsort(-np.einsum("ij,ij->j", matrix, matrix))[: count + _OVERSAMPLING]
    start = _product(matrix.T, matrix[:, largest])
    return _subspace_iteration(lambda basis: _product(matrix.T, _product(matrix, basis)), start, count)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply two matrices, a band of rows in each parallel task."""
    return joined(lambda rows: left[rows] @ right, runs_of(len(left), MATRIX_BAND), axis=0)


def _subspace_iteration(
    multiply: Callable[[np.ndarray], np.ndarray], basis: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the leading eigenvectors of the matrix that ``multiply`` applies (Halko, Martinsson and Tropp 2011).

    The first ``basis`` is its columns with the largest diagonal, so that their order does not matter.
    """
    for _ in range(_POWER_ITERATIONS):
        basis = linalg.qr(multiply(basis), mode="economic", check_finite=False)[0]  # NumPy's would work in float64
    values, vectors = np.linalg.eigh((basis.T @ multiply(basis)).astype(float))
    return values[-count:].clip(min=0), basis @ vectors[:, -count:]

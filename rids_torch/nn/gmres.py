"""Restarted GMRES (Saad and Schultz, 1986) for a batch of linear systems M v = g, from products with M alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# These are rules of thumb.
_INITIAL_RESTART = 32  # Krylov vectors before a restart; a network with a few slow loops needs fewer
_MAX_BASIS_ENTRIES = 2**25  # of all Krylov vectors together, 256 MB in float64; it bounds the restart length
_MAX_CYCLES = 50  # bounds the work on a system that converges very slowly
_GOOD_REDUCTION = 0.1  # a cycle that leaves more than this fraction of the residual doubles the restart length
_ROUNDING_EPSILONS = 8  # a product M v is trusted to this many machine epsilons of ‖v‖
_MAX_ROUNDING = 1e-2  # a larger fraction of ‖g‖ is not put down to rounding: M is then singular at this precision


class LinearSolution(NamedTuple):
    """The best solution that GMRES found for each system.

    Attributes:
        v: [batch, unknowns].
        error: [batch], the relative residual ‖g − M v‖₂ / ‖g‖₂.
        unconverged: [batch], whether that is more than the tolerance and rounding allow.
    """

    v: Tensor
    error: Tensor
    unconverged: Tensor


def gmres(multiply: Callable[[Tensor], Tensor], g: Tensor, *, tolerance: float) -> LinearSolution:
    """Solve M v = g for each row of ``g`` [batch, unknowns], until ‖g − M v‖₂ ≤ tolerance · ‖g‖₂.

    ``multiply`` maps [batch, unknowns] to the same, each row by a matrix of its own whose norm is about one.
    """
    unknowns = g.shape[1]
    affordable = max(_INITIAL_RESTART, _MAX_BASIS_ENTRIES // max(1, g.numel()))
    max_restart = min(unknowns, affordable)
    restart = min(_INITIAL_RESTART, max_restart)

    initial_norm = g.norm(dim=1)
    threshold = tolerance * initial_norm
    v, residual, residual_norm = torch.zeros_like(g), g, initial_norm
    unconverged = residual_norm > threshold
    for _ in range(_MAX_CYCLES):
        if not unconverged.any():
            break
        trial = v + _cycle(multiply, residual, threshold, unconverged, restart)
        trial_residual = g - multiply(trial)
        trial_norm = trial_residual.norm(dim=1)
        better = unconverged & (trial_norm < residual_norm)
        fast = trial_norm < _GOOD_REDUCTION * residual_norm
        v = torch.where(better[:, None], trial, v)
        residual = torch.where(better[:, None], trial_residual, residual)
        residual_norm = torch.where(better, trial_norm, residual_norm)

        rounding = _ROUNDING_EPSILONS * torch.finfo(g.dtype).eps * v.norm(dim=1)
        allowance = torch.minimum(rounding, _MAX_ROUNDING * initial_norm)
        unconverged = residual_norm > threshold + allowance
        if restart == max_restart and not (unconverged & better).any():
            break
        if (unconverged & ~fast).any():  # GMRES stalls on a ring or cascade longer than the restart length
            restart = min(2 * restart, max_restart)
    return LinearSolution(v, residual_norm / initial_norm.clamp(min=torch.finfo(g.dtype).tiny), unconverged)


def _cycle(
    multiply: Callable[[Tensor], Tensor], residual: Tensor, threshold: Tensor, active: Tensor, restart: int
) -> Tensor:
    """Run one GMRES cycle, and return the step in the Krylov space span(r, Mr, M²r, …) that minimises the residual.

    The step is zero for a row that is not ``active``. Arnoldi's process makes the basis orthonormal. Givens rotations
    keep M triangular in it, and so give the residual norm after each further vector.
    """
    batch, unknowns = residual.shape
    eps = torch.finfo(residual.dtype).eps
    initial_norm = residual.norm(dim=1)
    identity = torch.eye(restart + 1, dtype=residual.dtype, device=residual.device)
    rotation = identity.repeat(batch, 1, 1)  # [batch, depth + 1, depth + 1], the product of the rotations so far
    triangle = identity.repeat(batch, 1, 1)  # a direction that a row does not use keeps the identity's column
    rhs = residual.new_zeros(batch, restart)
    basis = residual.new_zeros(batch, restart + 1, unknowns)
    basis[:, 0] = torch.where(active[:, None], residual / initial_norm[:, None], 0.0)

    for k in range(restart):
        n_vectors = k + 1
        product = multiply(basis[:, k])
        coordinates, remainder = _orthogonalise(product, basis[:, :n_vectors])
        remainder_norm = remainder.norm(dim=1)
        column = (rotation[:, :n_vectors, :n_vectors] @ coordinates[:, :, None])[:, :, 0]
        pivot = torch.hypot(column[:, k], remainder_norm)
        active = active & (pivot > eps * product.norm(dim=1))  # otherwise M is singular along this direction

        cosine, sine = (column[:, k] / pivot)[:, None], (remainder_norm / pivot)[:, None]
        upper, lower = rotation[:, k], rotation[:, n_vectors]
        rotation[:, k], rotation[:, n_vectors] = cosine * upper + sine * lower, cosine * lower - sine * upper
        column[:, k] = pivot
        triangle[:, :n_vectors, k] = torch.where(active[:, None], column, identity[k, :n_vectors])
        rhs[:, k] = torch.where(active, initial_norm * rotation[:, k, 0], 0.0)

        residual_norm = initial_norm * rotation[:, n_vectors, 0].abs()
        active = active & (residual_norm > threshold)
        if not active.any():
            break
        basis[:, n_vectors] = torch.where(active[:, None], remainder / remainder_norm[:, None], 0.0)

    coefficients = torch.linalg.solve_triangular(
        triangle[:, :n_vectors, :n_vectors], rhs[:, :n_vectors, None], upper=True
    )
    return (coefficients * basis[:, :n_vectors]).sum(1)


def _orthogonalise(vector: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Orthogonalise ``vector`` [batch, unknowns] against ``basis`` [batch, vectors, unknowns], by Gram–Schmidt.

    Returns its coordinates in the basis, and the orthogonal remainder.
    """
    coordinates = vector.new_zeros(basis.shape[:2])
    for _ in range(2):  # the second pass of Gram–Schmidt mends what rounding left of the first
        overlap = (basis @ vector[:, :, None])[:, :, 0]
        vector = vector - (overlap[:, None] @ basis)[:, 0]
        coordinates = coordinates + overlap
    return coordinates, vector

"""Batched linear systems M v = g by restarted GMRES, from products with M alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_FIRST_DEPTH = 32  # directions before a restart; a network with a few slow loops needs fewer
_BASIS = 2**25  # entries of all directions together, 256 MB in float64; deeper searches stop growing there
_CYCLES = 50  # bounds the work on a system that creeps toward its answer
_GOOD_CYCLE = 0.1  # a cycle that leaves more than this share of the residual calls for a deeper search
_ROUNDINGS = 8  # a product M v is trusted to this many roundings of ‖v‖
_MOST_ROUNDING = 1e-2  # a larger share of ‖g‖ is not excused as rounding: M is then singular at this precision


class LinearSolution(NamedTuple):
    """The best answer found.

    Attributes:
        v: [batch, unknowns].
        error: [batch], ‖g − M v‖₂ as a share of ‖g‖₂.
        missed: [batch], whether that is more than the tolerance and rounding allow.
    """

    v: Tensor
    error: Tensor
    missed: Tensor


def gmres(multiply: Callable[[Tensor], Tensor], g: Tensor, *, tolerance: float) -> LinearSolution:
    """Solve M v = g for each row of ``g`` [batch, unknowns], until ‖g − M v‖₂ ≤ tolerance · ‖g‖₂.

    ``multiply`` maps [batch, unknowns] to the same, each row by a matrix of its own whose norm is about one.
    """
    unknowns = g.shape[1]
    affordable = max(_FIRST_DEPTH, _BASIS // max(1, g.numel()))
    deepest = min(unknowns, affordable)
    depth = min(_FIRST_DEPTH, deepest)

    size = g.norm(dim=1)
    goal = tolerance * size
    v, residual, left = torch.zeros_like(g), g, size
    missed = left > goal
    for _ in range(_CYCLES):
        if not missed.any():
            break
        trial = v + _cycle(multiply, residual, goal, missed, depth)
        trial_residual = g - multiply(trial)
        trial_left = trial_residual.norm(dim=1)
        better = missed & (trial_left < left)
        quick = trial_left < _GOOD_CYCLE * left
        v = torch.where(better[:, None], trial, v)
        residual = torch.where(better[:, None], trial_residual, residual)
        left = torch.where(better, trial_left, left)

        rounding = _ROUNDINGS * torch.finfo(g.dtype).eps * v.norm(dim=1)
        excused = torch.minimum(rounding, _MOST_ROUNDING * size)
        missed = left > goal + excused
        if depth == deepest and not (missed & better).any():
            break
        if (missed & ~quick).any():  # a ring or cascade longer than the search is deep makes no headway
            depth = min(2 * depth, deepest)
    return LinearSolution(v, left / _nonzero(size), missed)


def _cycle(multiply: Callable[[Tensor], Tensor], residual: Tensor, goal: Tensor, going: Tensor, depth: int) -> Tensor:
    """The step in the span of r, Mr, M²r, … that leaves the least residual; zero for a row that is not ``going``.

    Arnoldi's process makes that basis orthonormal. Givens rotations keep M triangular in it, and so tell the residual
    that each further direction would leave.
    """
    batch, unknowns = residual.shape
    eps = torch.finfo(residual.dtype).eps
    size = residual.norm(dim=1)
    identity = torch.eye(depth + 1, dtype=residual.dtype, device=residual.device)
    rotation = identity.repeat(batch, 1, 1)  # [batch, depth + 1, depth + 1], the product of the rotations so far
    triangle = identity.repeat(batch, 1, 1)  # a direction that a row does not use keeps the identity's column
    side = residual.new_zeros(batch, depth)
    basis = residual.new_zeros(batch, depth + 1, unknowns)
    basis[:, 0] = torch.where(going[:, None], residual / size[:, None], 0.0)

    for k in range(depth):
        known = k + 1
        product = multiply(basis[:, k])
        along, fresh = _split(product, basis[:, :known])
        beyond = fresh.norm(dim=1)
        column = (rotation[:, :known, :known] @ along[:, :, None])[:, :, 0]
        pivot = torch.hypot(column[:, k], beyond)
        going = going & (pivot > eps * product.norm(dim=1))  # otherwise M is singular along this direction

        cosine, sine = (column[:, k] / pivot)[:, None], (beyond / pivot)[:, None]
        upper, lower = rotation[:, k], rotation[:, known]
        rotation[:, k], rotation[:, known] = cosine * upper + sine * lower, cosine * lower - sine * upper
        column[:, k] = pivot
        triangle[:, :known, k] = torch.where(going[:, None], column, identity[k, :known])
        side[:, k] = torch.where(going, size * rotation[:, k, 0], 0.0)

        left = size * rotation[:, known, 0].abs()
        going = going & (left > goal)
        if not going.any():
            break
        basis[:, known] = torch.where(going[:, None], fresh / beyond[:, None], 0.0)

    amounts = torch.linalg.solve_triangular(triangle[:, :known, :known], side[:, :known, None], upper=True)
    return (amounts * basis[:, :known]).sum(1)


def _split(vector: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The coordinates of ``vector`` [batch, unknowns] in ``basis`` [batch, directions, unknowns], and what is left."""
    along = vector.new_zeros(basis.shape[:2])
    for _ in range(2):  # the second pass of Gram–Schmidt mends what rounding left of the first
        overlap = (basis @ vector[:, :, None])[:, :, 0]
        vector = vector - (overlap[:, None] @ basis)[:, 0]
        along = along + overlap
    return along, vector


def _nonzero(size: Tensor) -> Tensor:
    return size.clamp(min=torch.finfo(size.dtype).tiny)

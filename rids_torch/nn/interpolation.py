"""Chebyshev interpolation of h in log b, which allows a b per gene without a genes × samples × regulators tensor.

h(x; b) is smooth in log b, so each gene's curve is a weighted sum of the curves at a few Chebyshev nodes that span
the genes' b. Interpolating in b rather than in x is exact at knockouts and over any range of expression.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.nn.response import evaluate, per_regulator

MAX_CURVES = 64  # each curve costs one evaluation of h and one matrix product, so this bounds a step's work
_MARGIN = 0.05  # in log b, a rule of thumb; keeps the nodes apart while all genes still hold the same b


class CurveBasis(NamedTuple):
    """A few curves h(·; b), of which each gene's curve is a linear combination.

    Attributes:
        b: [curves, shape parameters].
        coefficients: [genes, curves]. None if there is one curve, which all genes share.
    """

    b: Tensor
    coefficients: Tensor | None = None

    def combine(self, values: Tensor) -> Tensor:
        """Combine values under the basis curves, [genes, curves × samples], into each gene's, [genes, samples]."""
        if self.coefficients is None:
            return values
        return (self.coefficients[:, :, None] * values.unflatten(1, (len(self.b), -1))).sum(1)


def chebyshev_nodes(log_b: Tensor, order: int, span: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return b at the Chebyshev nodes, [curves, shape parameters], and each gene's Lagrange weights, [genes, curves].

    There are ``order`` nodes on each axis of b. They cover the range of ``span``, which defaults to ``log_b``.
    """
    span = log_b.detach() if span is None else span
    low, high = span.amin(0) - _MARGIN, span.amax(0) + _MARGIN
    centre, radius = (high + low) / 2, (high - low) / 2
    index = torch.arange(order, dtype=log_b.dtype, device=log_b.device)
    angles = (index + 0.5) * (math.pi / order)
    unit = angles.cos()  # Chebyshev's nodes on [−1, 1]
    position = (log_b - centre) / radius

    # Lagrange's weight on node k is (2 · Σ_m T_m(node k) · T_m(position) − 1) / order, with Chebyshev's polynomials T.
    polynomials, doubled = [torch.ones_like(position), position], 2 * position
    while len(polynomials) < order:
        polynomials.append(doubled * polynomials[-1] - polynomials[-2])
    at_nodes = (index[:, None] * angles).cos()
    lagrange = (2 * torch.stack(polynomials[:order], -1) @ at_nodes - 1) / order  # [genes, shape, order]
    weights = lagrange[:, 0]
    for axis in range(1, log_b.shape[1]):
        weights = (weights[:, :, None] * lagrange[:, axis, None, :]).flatten(1)
    axes = torch.meshgrid([unit] * log_b.shape[1], indexing="ij")
    grid = torch.stack(axes, -1).flatten(0, -2)  # [curves, shape]
    return (centre + radius * grid).exp(), weights


@torch.no_grad()
def lowest_order(response: nn.Module, log_b: Tensor, levels: Tensor, tolerance: float) -> int | None:
    """Return the lowest order whose error at ``levels`` is within ``tolerance`` of each curve's range.

    Returns None if that takes more curves than ``MAX_CURVES``, or than there are genes.
    """
    if per_regulator(response):  # whose error one curve would not show
        return None
    exact = evaluate(response, levels, log_b.exp()[:, None])
    allowed = tolerance * (exact.amax(1) - exact.amin(1))[:, None]
    max_curves = min(MAX_CURVES, len(log_b))  # with a curve for each gene, h may as well be evaluated directly
    order = 2
    while order ** log_b.shape[1] <= max_curves:
        nodes, weights = chebyshev_nodes(log_b, order)
        interpolated = weights @ evaluate(response, levels, nodes[:, None])
        error = (interpolated - exact).abs()
        if (error <= allowed).all():
            return order
        order += 1
    return None

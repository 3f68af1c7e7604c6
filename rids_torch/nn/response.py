"""Response functions h(x; b).

A response is any ``nn.Module`` whose ``forward(x, b)`` works entry by entry. ``b`` has one more axis than ``x``, the
last, which lists the shape parameters; its other axes broadcast against ``x``. The attribute ``initial_b`` gives one
positive starting value per shape parameter, and may be left out where there is none.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from rids_torch.errors import InputError


def power(x: Tensor, exponent: Tensor) -> Tensor:
    """x^exponent for x > 0, else 0, with zero gradients where the true ones are infinite or 0·log 0."""
    least = torch.finfo(x.dtype).tiny ** 0.5  # above it, 1/x and its square are finite
    positive = x > least
    log_x = torch.where(positive, x, 1.0).log()
    return torch.exp(exponent * log_x) * positive


class Linear(nn.Module):
    """h(x) = x."""

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        return x


class PowerLaw(nn.Module):
    """h(x) = x^b: mass action with cooperativity b."""

    initial_b = (1.0,)

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        return power(x, b[..., 0])


class Hill(nn.Module):
    """h(x) = x^b / (1 + x^b): a switch at x = 1."""

    initial_b = (0.5,)

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        activity = power(x, b[..., 0])
        return activity / (1 + activity)


class Saturating(nn.Module):
    """h(x) = 0.75 · x^b₂ / (1 + b₁ x^b₂): the paper's template, from mass action (b₁ → 0) to a switch."""

    initial_b = (0.5, 0.5)

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        activity = power(x, b[..., 1])
        return 0.75 * activity / (1 + b[..., 0] * activity)


class MonotoneSpline(nn.Module):
    """h(x) = s(x^b), with s a learned, rising quadratic spline from (0, 0) to (1, 1), continued straight.

    All genes share s, which starts as a straight line; each gene's b bends the axis. With ``conditioned=False`` there
    is no b and h = s.
    """

    def __init__(self, pieces: int = 10, conditioned: bool = True) -> None:
        super().__init__()
        if pieces < 1:
            raise InputError(f"a spline needs 1 or more pieces, not {pieces}")
        self.initial_b = (1.0,) if conditioned else ()
        self.log_slopes = nn.Parameter(torch.zeros(pieces + 1))  # at the knots; the slope is linear between them

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        pieces = len(self.log_slopes) - 1
        slopes = self.log_slopes.exp()
        rises = (slopes[1:] + slopes[:-1]) / 2  # over each piece
        heights = nn.functional.pad(rises.cumsum(0), (1, 0))  # at the knots
        bent = power(x, b[..., 0]) if self.initial_b else x
        position = bent * pieces
        knot_below = position.detach().floor().nan_to_num()
        piece = knot_below.clamp(0, pieces - 1).long()
        along = position - piece
        inside = along.clamp(0, 1)  # beyond the end pieces the slope no longer changes
        bend = (slopes[piece + 1] - slopes[piece]) * inside * (along - inside / 2)
        return (heights[piece] + slopes[piece] * along + bend) / heights[-1]


class Normalised(nn.Module):
    """(h(x) − h(0)) / (h(1) − h(0)), so that b sets only the shape and cannot dodge the penalty by inflating h.

    With ``levels_off``, a level beyond 1, the highest that was measured, counts for less and less, and at most as
    1.5. The data say nothing of h there, and a bounded h lets no feedback run away.
    """

    levels_off = False

    def __init__(self, response: nn.Module, levels_off: bool = False) -> None:
        super().__init__()
        self.response, self.levels_off = response, levels_off
        self.initial_b = getattr(response, "initial_b", ())

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        if self.levels_off:
            x = x.clamp(max=1) + torch.tanh(2 * (x - 1).relu()) / 2
        zero = x.new_zeros(b.shape[:-1])
        low, high = self.response(zero, b), self.response(zero + 1, b)
        return (self.response(x, b) - low) / (high - low)


RESPONSES: dict[str, type[nn.Module]] = {
    "power": PowerLaw,
    "hill": Hill,
    "saturating": Saturating,
    "linear": Linear,
    "spline": MonotoneSpline,
}

"""Response functions h(x; b).

A response is any ``nn.Module`` whose ``forward(x, b)`` works entry by entry. ``b`` has the axes of ``x`` and one more,
the last, which lists the shape parameters. The attribute ``initial_b`` gives one positive starting value for each. A
response without any may leave out both. One that has a curve for each regulator takes a keyword ``regulator``: the
index, among all genes, of the gene that each entry of ``x`` belongs to.
"""

from __future__ import annotations

import inspect
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from rids_torch.compat import public
from rids_torch.errors import InputError

_HEADROOM = 0.5  # how far above the highest measured level a regulator still gains effect; a rule of thumb


def evaluate(response: nn.Module, x: Tensor, b: Tensor, regulator: Tensor | None = None) -> Tensor:
    """Call any response on ``x``, ``b`` and ``regulator`` [...], which need only broadcast against one another.

    Without a ``regulator``, a response that has a curve for each gives that of the first gene.
    """
    if per_regulator(response) and regulator is None:
        regulator = torch.zeros((), dtype=torch.long, device=x.device)
    genes = {"regulator": regulator} if regulator is not None and per_regulator(response) else {}
    if getattr(response, "broadcasts", False):  # as the package's own do, which saves work
        return response(x, b, **genes)
    shape = torch.broadcast_shapes(x.shape, b.shape[:-1], *(indices.shape for indices in genes.values()))
    takes_b = len(set(_arguments(_class_of(response))) - {"regulator"}) > 1
    arguments = [x.expand(shape).contiguous(), *[b.expand(*shape, b.shape[-1])] * takes_b]
    return response(*arguments, **{name: indices.expand(shape) for name, indices in genes.items()})


def per_regulator(response: nn.Module) -> bool:
    """Whether a response has a curve for each regulator."""
    if isinstance(response, ResponseWrapper):
        return response.per_regulator()
    return "regulator" in _arguments(_class_of(response))


def uncompiled(module: nn.Module) -> nn.Module:
    """Return the module inside any ``torch.compile`` wrapper, whose forward hides the module's signature."""
    while "_orig_mod" in module._modules:
        module = module.get_submodule("_orig_mod")
    return module


def _class_of(response: nn.Module) -> Any:
    return type(uncompiled(response))


@cache
def _arguments(kind: Any) -> tuple[str, ...]:
    """Name the arguments of a class's forward that can be given by position, and ``regulator``."""
    _, *given = inspect.signature(kind.forward).parameters.values()
    return tuple(p.name for p in given if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD) or p.name == "regulator")


class ResponseWrapper(nn.Module):
    """A response that stands for another, and takes ``regulator`` whether or not that one does."""

    broadcasts = True

    def per_regulator(self) -> bool:
        return any(map(per_regulator, self.children()))


def level_off(x: Tensor, headroom: float | Tensor) -> Tensor:
    """Cap x softly: unchanged up to 1, and from there rising along a tanh toward 1 + ``headroom``."""
    return x.clamp(max=1) + headroom * torch.tanh((x - 1).relu() / headroom)


def power(x: Tensor, exponent: Tensor) -> Tensor:
    """Return x^exponent for x > 0 and 0 elsewhere, with zero gradients where the true ones are infinite or 0·log 0."""
    smallest = torch.finfo(x.dtype).tiny ** 0.5  # above it, 1/x and its square are finite
    positive = x > smallest
    log_x = torch.where(positive, x, 1.0).log()
    value = torch.exp(exponent * log_x) * positive
    if not x.requires_grad:
        return value
    return torch.where((x == 0) & (exponent == 1), x, value)  # any other exponent has a slope of 0 or ∞ there


@public
class Linear(nn.Module):
    """The linear response, h(x) = x. It has no shape parameter.

    Example:
        >>> rt.Linear()(torch.tensor([0.0, 2.0]), torch.empty(0))
        tensor([0., 2.])
    """

    broadcasts = True

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        """Evaluate h, entry by entry.

        Args:
            x: levels, of any shape [...].
            b: ignored.

        Returns:
            h(x; b), [...].

        Example:
            >>> rt.Linear()(torch.tensor(2.0), torch.empty(0)).item()
            2.0
        """
        return x


@public
class PowerLaw(nn.Module):
    """The power-law response, h(x) = x^b: mass action with cooperativity b, which starts at 1.

    Example:
        >>> rt.PowerLaw()(torch.tensor([0.0, 0.5, 3.0]), torch.tensor([2.0]))
        tensor([0.0000, 0.2500, 9.0000])
    """

    initial_b, broadcasts = (1.0,), True

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        """Evaluate h, entry by entry.

        Args:
            x: levels, of any shape [...].
            b: the exponent, [..., 1], which broadcasts against ``x``.

        Returns:
            h(x; b), [...].

        Example:
            >>> rt.PowerLaw()(torch.tensor([-1.0, 3.0]), torch.tensor([2.0]))
            tensor([0., 9.])
        """
        return power(x, b[..., 0])


@public
class Hill(nn.Module):
    """The Hill function (Hill, 1910), h(x) = x^b / (1 + x^b): a switch that is half on at x = 1.

    The Hill coefficient b starts at 0.5.

    Example:
        >>> rt.Hill()(torch.tensor([0.0, 1.0, 3.0]), torch.tensor([2.0]))
        tensor([0.0000, 0.5000, 0.9000])
    """

    initial_b, broadcasts = (0.5,), True

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        """Evaluate h, entry by entry.

        Args:
            x: levels, of any shape [...].
            b: the Hill coefficient, [..., 1], which broadcasts against ``x``.

        Returns:
            h(x; b), [...].

        Example:
            >>> rt.Hill()(torch.tensor([-1.0, 1.0]), torch.tensor([2.0]))
            tensor([0.0000, 0.5000])
        """
        activity = power(x, b[..., 0])
        return activity / (1 + activity)


@public
class Saturating(nn.Module):
    """The paper's saturating response, h(x) = 0.75 · x^b₂ / (1 + b₁ x^b₂).

    It ranges from mass action (b₁ → 0) to a switch. Both shape parameters start at 0.5.

    Example:
        >>> rt.Saturating()(torch.tensor([0.0, 1.0]), torch.tensor([0.5, 2.0]))
        tensor([0.0000, 0.5000])
    """

    initial_b, broadcasts = (0.5, 0.5), True

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        """Evaluate h, entry by entry.

        Args:
            x: levels, of any shape [...].
            b: the saturation and the exponent, [..., 2], which broadcast against ``x``.

        Returns:
            h(x; b), [...].

        Example:
            >>> rt.Saturating()(torch.tensor([-1.0, 1.0]), torch.tensor([0.5, 2.0]))
            tensor([0.0000, 0.5000])
        """
        activity = power(x, b[..., 1])
        return 0.75 * activity / (1 + b[..., 0] * activity)


@public
class MonotoneSpline(nn.Module):
    """A learned response, h(x) = s(x^b), with s an increasing quadratic spline from (0, 0) to (1, 1).

    All genes share s, which starts as a straight line and is extrapolated linearly. Each gene's b warps the x axis.

    Args:
        pieces: the number of quadratic pieces, of equal width, between 0 and 1.
        conditioned: whether h depends on b. If not, there is no b and h = s.

    Example:
        >>> spline = rt.MonotoneSpline(pieces=4)
        >>> spline(torch.tensor([0.0, 0.5, 1.0]), torch.tensor([2.0])).detach()
        tensor([0.0000, 0.2500, 1.0000])
    """

    broadcasts = True

    def __init__(self, pieces: int = 10, conditioned: bool = True) -> None:
        super().__init__()
        if pieces < 1:
            raise InputError(f"a spline needs 1 or more pieces, not {pieces}")
        self.initial_b = (1.0,) if conditioned else ()
        self.log_slopes = nn.Parameter(torch.zeros(pieces + 1))  # at the knots; the slope is linear between them

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        """Evaluate h, entry by entry.

        Args:
            x: levels, of any shape [...].
            b: [..., 1], which is ignored unless the spline is conditioned on it.

        Returns:
            h(x; b), [...].

        Example:
            >>> rt.MonotoneSpline()(torch.rand(4), torch.ones(1)).shape
            torch.Size([4])
        """
        pieces = len(self.log_slopes) - 1
        slopes = self.log_slopes.exp()
        rises = (slopes[1:] + slopes[:-1]) / 2  # over each piece
        heights = nn.functional.pad(rises.cumsum(0), (1, 0))  # at the knots
        warped = power(x, b[..., 0]) if self.initial_b else x
        position = warped * pieces
        knot_below = position.detach().floor().nan_to_num()
        piece = knot_below.clamp(0, pieces - 1).long()
        fraction = position - piece
        inside = fraction.clamp(0, 1)  # beyond the end pieces the slope no longer changes
        quadratic = (slopes[piece + 1] - slopes[piece]) * inside * (fraction - inside / 2)
        return (heights[piece] + slopes[piece] * fraction + quadratic) / heights[-1]


class Normalised(ResponseWrapper):
    """A response rescaled to run from 0 to 1: (h(x) − h(0)) / (h(1) − h(0)).

    b then sets only the shape, and cannot evade the penalty on A by inflating h.

    With ``levels_off``, a level above 1, the highest that was measured, is softly capped at 1.5. The data say nothing
    of h there, and a bounded h keeps feedback loops from diverging.
    """

    levels_off = False

    def __init__(self, response: nn.Module, levels_off: bool = False) -> None:
        super().__init__()
        self.response, self.levels_off = response, levels_off
        self.initial_b = getattr(response, "initial_b", ())

    def forward(self, x: Tensor, b: Tensor, regulator: Tensor | None = None) -> Tensor:
        if self.levels_off:
            x = level_off(x, _HEADROOM)
        if type(self.response) is PowerLaw:  # which runs from 0 to 1 already
            return self.response(x, b)
        zero = x.new_zeros(b.shape[:-1])
        low, high = (evaluate(self.response, end, b, regulator) for end in (zero, zero + 1))
        return (evaluate(self.response, x, b, regulator) - low) / (high - low)


RESPONSES: dict[str, type[nn.Module]] = {
    "power": PowerLaw,
    "hill": Hill,
    "saturating": Saturating,
    "linear": Linear,
    "spline": MonotoneSpline,
}

"""Differentiate a fixed point x = F(x) by the implicit function theorem, to second order.

Let M = I − ∂F/∂x at the fixed point. The Newton step x + M⁻¹ (F(x) − x) leaves the value as it is, and has the fixed
point's first derivatives. A second step gives its second derivatives too. Everything that F depends on is captured in
the forward pass, so the gradients hold under ``torch.func`` and after the parameters have been swapped.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rids_torch.nn.gmres import gmres

_DIGITS = 0.75  # the fraction of the dtype's digits that the linear systems are solved to; rounding takes the rest


def differentiable(function: Callable[[Tensor], Tensor], x: Tensor, settled: Tensor) -> Tensor:
    """Return the fixed points ``x`` [batch, unknowns] of ``function``, with gradients in the rows that ``settled``."""
    change = _zero_with_gradient(function(x))
    if not change.requires_grad:
        return x
    system = _Linearised(function, x + change, settled)
    x = x + _Solve.apply(change, system, "first")
    return x + _Solve.apply(_zero_with_gradient(function(x) - x), system, "second")


def _zero_with_gradient(values: Tensor) -> Tensor:
    return values - values.detach()


def finite_at_zero(gradient: Tensor, at_zero: Tensor) -> Tensor:
    """Set an infinite slope at a knockout, as √x has, to zero, as the built-in responses do."""
    return torch.where(at_zero & ~gradient.isfinite(), 0.0, gradient)


class _Linearised:
    """The matrix M at the fixed points ``x``, which must require a gradient.

    Attributes:
        twice: whether a gradient is being built that will be differentiated again.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], x: Tensor, settled: Tensor) -> None:
        self.x, self.produced, self.settled, self.twice = x, function(x), settled, False

    def solve(self, g: Tensor, *, transposed: bool) -> Tensor:
        """Return M⁻¹ g or M⁻ᵀ g, row by row."""
        multiply = self._pull_back if transposed else self._push_forward()
        precision, at_zero = torch.finfo(g.dtype), self.x == 0
        g = torch.where(self.settled[:, None], finite_at_zero(g, at_zero), 0.0)
        # Scaled, so that no norm overflows or underflows. A gradient that is not finite stays so through ``size``.
        size = g.abs().amax(1, keepdim=True).clamp(min=precision.tiny)
        with torch.autocast(g.device.type, enabled=False):
            solved = gmres(
                lambda v: v - finite_at_zero(multiply(v), at_zero), g / size, tolerance=precision.eps**_DIGITS
            )
        if solved.unconverged.any():
            worst = float(solved.error[solved.unconverged].amax())
            warnings.warn(
                f"the gradients of {int(solved.unconverged.sum())} of {len(g)} steady states are not accurate: their "
                f"linear system was solved only to a relative residual of {worst:.2g}. A feedback loop whose gain is "
                "at or very near 1 does this; weaken it, or use float64",
                stacklevel=2,
            )
        return solved.v * size

    def _pull_back(self, v: Tensor, *, create_graph: bool = False) -> Tensor:
        options: dict[str, Any] = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
        return torch.autograd.grad(self.produced, self.x, v, **options)[0]

    @torch.enable_grad()
    def _push_forward(self) -> Callable[[Tensor], Tensor]:
        """Return the product with ∂F/∂x. That with its transpose is linear, so its gradient gives it."""
        probe = _zero_with_gradient(self.x)
        pulled = self._pull_back(probe, create_graph=True)
        return lambda v: torch.autograd.grad(pulled, probe, v, retain_graph=True, materialize_grads=True)[0]


class _Solve(torch.autograd.Function):
    """M⁻¹ times a tensor of zeros, as the "first" or the "second" Newton step."""

    @staticmethod
    def forward(zeros: Tensor, system: _Linearised, step: str) -> Tensor:
        return torch.zeros_like(zeros)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.system, ctx.step = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, None, None]:
        system = ctx.system
        system.twice |= torch.is_grad_enabled()
        if ctx.step == "first" and not system.twice:  # the second step leaves it nothing but rounding
            return None, None, None
        return _solved(gradient, system, transposed=True), None, None


def _solved(g: Tensor, system: _Linearised, *, transposed: bool) -> Tensor:
    """Solve with M or its transpose, differentiably in ``g``."""
    with torch.no_grad():
        solution = system.solve(g.detach(), transposed=transposed)
    return _Linear.apply(g, solution, system, transposed) if torch.is_grad_enabled() else solution


class _Linear(torch.autograd.Function):
    """Attach to a solution its gradient in the right-hand side, which is the solve with the transpose."""

    @staticmethod
    def forward(g: Tensor, solution: Tensor, system: _Linearised, transposed: bool) -> Tensor:
        return solution.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, _, ctx.system, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return _solved(gradient, ctx.system, transposed=not ctx.transposed), None, None, None

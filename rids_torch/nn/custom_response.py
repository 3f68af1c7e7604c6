"""Support for a user's response module: checking it, calling it, and saving it as a lookup table without code."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from rids_torch.errors import InputError
from rids_torch.nn.interpolation import MAX_CURVES, chebyshev_nodes, lowest_order
from rids_torch.nn.network import starting_b
from rids_torch.nn.response import ResponseWrapper, evaluate, per_regulator, uncompiled

_POINTS = 1025  # of a table; straight lines between them follow a smooth curve to well within 1e-3
_TABLE_ERROR = 1e-4  # of the interpolation between tables, as a fraction of the curve's range
_FALLBACK_ORDER = 8  # tables per axis of b where that error cannot be met; a rule of thumb
_CHECKED_LEVELS = slice(0, 2 * _POINTS // 3, 20)  # the error is checked at 35 levels from 0 to about 4
_MIN_LEVEL = 1e-20  # keeps the slope of √x finite at a knockout
_MIN_RISE = 1e-6  # from x = 0 to x = 1; less is the rounding of float32


class CustomResponse(ResponseWrapper):
    """A wrapper that calls ``module`` with non-negative levels.

    A module from ``torch.compile`` runs compiled, but ``module`` is the one that it wraps. So the saved weights have
    the same names either way.
    """

    _compiled: nn.Module | None = None  # which a pickle of release 1 lacks

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = uncompiled(module)
        compiled = None if module is self.module else module
        object.__setattr__(self, "_compiled", compiled)  # not as a child, which would list each weight twice
        self.initial_b = tuple(getattr(module, "initial_b", ()))

    def forward(self, x: Tensor, b: Tensor, regulator: Tensor | None = None) -> Tensor:
        return evaluate(self.module if self._compiled is None else self._compiled, x.clamp(min=0), b, regulator)


def split_state(module: nn.Module) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Split a module's state into its tensors, and the rest, which ``get_extra_state`` gave."""
    state = module.state_dict()
    tensors = {name: value for name, value in state.items() if isinstance(value, Tensor)}
    return tensors, {name: value for name, value in state.items() if name not in tensors}


@torch.inference_mode(False)
@torch.enable_grad()
def check_response(module: object) -> CustomResponse:
    """Test a user's response module on example input, and return it wrapped.

    A fault raises an ``InputError`` that names it now, rather than surfacing as NaN in the middle of training. The
    module comes back in eval mode, in which it was tested; ``train()`` on the result reaches it as usual.
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"response must be a name or an instance of torch.nn.Module, not {module!r}")
    name = f"the response {type(uncompiled(module)).__name__}"
    like = next((p for p in module.parameters() if p.is_floating_point()), torch.empty(0))
    x = torch.linspace(0, 1, 30).view(2, 3, 5).to(like)
    try:
        response = CustomResponse(module).eval()
        b = x.new_tensor(starting_b(response, None)).requires_grad_()
        h = response(x, b)
        single_entry = response(x[1, 1, 1:2], b)
        with torch.random.fork_rng([]):  # a batch norm passes the other checks, but fails this one
            deepcopy(response).train()(x[1, 1, 1:2], b)
    except Exception as error:
        raise InputError(
            f"{name} failed on x of shape {tuple(x.shape)}: {type(error).__name__}: {error}. Its forward(x, b) must "
            "take x of any shape, also in training; b has one more axis, with an entry for each positive value "
            "in its initial_b"
        ) from error
    if not isinstance(h, Tensor) or h.shape != x.shape:
        got = f"shape {tuple(h.shape)}" if isinstance(h, Tensor) else type(h).__name__
        raise InputError(f"{name} gave {got} for x of shape {tuple(x.shape)}; it must give a tensor of the same shape")
    if h.dtype != x.dtype:
        raise InputError(f"{name} gave {h.dtype} for x of {x.dtype}; it must keep the precision of x")
    inputs = [b, *(p for p in module.parameters() if p.requires_grad)]
    try:
        gradients = torch.autograd.grad(h.sum(), inputs, allow_unused=True) if h.requires_grad else ()
    except RuntimeError as error:
        raise InputError(f"{name} cannot be differentiated: {error}") from error
    if not all(t is None or t.isfinite().all() for t in (h, *gradients)):
        raise InputError(f"{name} or its gradient is not finite for some x from 0 to 1; a knockout gives x = 0")
    if not torch.allclose(single_entry, h[1, 1, 1:2], rtol=1e-3, atol=1e-5):
        raise InputError(f"{name} must work entry by entry, but its value at one x depends on the others")
    rise = h[-1, -1, -1] - h[0, 0, 0]
    if rise.abs() <= _MIN_RISE:
        raise InputError(f"{name} is the same at x = 0 and x = 1, so it cannot be scaled to run from 0 to 1")
    try:
        json.dumps(split_state(module)[1])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} has extra state that a run cannot hold; it must be a tensor or JSON") from error
    learns = len(b) > 0 or len(inputs) > 1
    if learns and not h.requires_grad:
        raise InputError(f"{name} passes no gradient to b or its parameters; keep it in torch, without detach or NumPy")
    return response


class Tabulated(ResponseWrapper):
    """A response as lookup tables over x, at a few values of b. It interpolates in both.

    Args:
        table: [curves, points], at x = t² / (1 − t)² for evenly spaced t, which covers every level. With a curve
            for each regulator it is [curves, regulators, points].
        span: [2, shape parameters], the range of log b that the curves cover.
        rows: [genes], each regulator's index in such a table.
    """

    table: Tensor
    span: Tensor
    rows: Tensor

    def __init__(self, table: Tensor, span: Tensor, rows: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("table", table)
        self.register_buffer("span", span)
        self.register_buffer("rows", rows)
        self.initial_b = (1.0,) * span.shape[1]

    def per_regulator(self) -> bool:
        return self.table.ndim == 3

    def forward(self, x: Tensor, b: Tensor, regulator: Tensor | None = None) -> Tensor:
        points = self.table.shape[-1]
        root = x.clamp(min=_MIN_LEVEL).sqrt()
        t = (root / (1 + root)).nan_to_num()
        position = t * points
        below = position.detach().floor().clamp(max=points - 2).long()  # beyond the table, its last line goes on
        at = below + points * self.rows[0 if regulator is None else regulator] if self.per_regulator() else below
        curves = [curve[at].lerp(curve[at + 1], position - below) for curve in self.table.flatten(1)]
        if not self.initial_b:
            return curves[0]
        order = round(len(curves) ** (1 / b.shape[-1]))
        log_b = b.log().reshape(-1, b.shape[-1])
        weights = chebyshev_nodes(log_b, order, self.span)[1].T  # [curves, entries of b]
        return sum((w.view(b.shape[:-1]) * curve for w, curve in zip(weights, curves, strict=True)), 0 * x)


@torch.no_grad()
def tabulate(response: nn.Module, log_b: Tensor, regulators: Tensor | None = None) -> Tabulated:
    """Tabulate a response in eval mode, over the range of ``log_b`` [genes, shape parameters].

    ``regulators`` are the genes whose curves are kept, if each has its own.
    """
    span = torch.stack([log_b.amin(0), log_b.amax(0)])
    t = torch.arange(_POINTS).to(log_b) / _POINTS
    x = (t / (1 - t)).square()
    with _in_eval_mode(response):
        nodes = _nodes(response, log_b, x[_CHECKED_LEVELS])
        if regulators is None or not per_regulator(response):
            return Tabulated(response(x[None], nodes[:, None]).nan_to_num().contiguous(), span)
        table = response(x[None, None], nodes[:, None, None], regulators[:, None])
    rows = regulators.new_zeros(int(regulators.max()) + 1)
    rows[regulators] = torch.arange(len(regulators), device=rows.device)
    return Tabulated(table.nan_to_num().contiguous(), span, rows)


def _nodes(response: nn.Module, log_b: Tensor, levels: Tensor) -> Tensor:
    """Return the values of b that get a table, [curves, shape parameters]."""
    axes = log_b.shape[1]
    if axes == 0:
        return log_b[:1].exp()
    order = lowest_order(response, log_b, levels, _TABLE_ERROR)
    if order is None:
        highest = int(MAX_CURVES ** (1 / axes) + 1e-9)  # the cube root of 64 rounds to just under 4
        order = min(highest, _FALLBACK_ORDER)
    return chebyshev_nodes(log_b, order)[0]


@contextmanager
def _in_eval_mode(module: nn.Module) -> Iterator[None]:
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training

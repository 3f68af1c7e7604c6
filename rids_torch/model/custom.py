"""A user's own response module: checking it, calling it, and a stand-in for it that holds no code."""

from __future__ import annotations

import inspect

import torch
from torch import Tensor, nn

from rids_torch.errors import InputError
from rids_torch.model.interpolation import MOST_CURVES, lowest_order, reference_curves
from rids_torch.model.network import starting_b

_POINTS = 1025


class Custom(nn.Module):
    """Hands ``module`` levels of zero or more and a b of matching shape, or the levels alone if it takes no b."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        self.initial_b = tuple(getattr(module, "initial_b", ()))
        self.takes_b = len(inspect.signature(module.forward).parameters) > 1

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(x.shape, b.shape[:-1])
        x = x.clamp(min=0).expand(shape).contiguous()
        return self.module(x, b.expand(*shape, b.shape[-1])) if self.takes_b else self.module(x)


@torch.inference_mode(False)
@torch.enable_grad()
def checked(module: object) -> Custom:
    """Try the module out, so that a fault is named now and does not surface as NaN in the middle of training."""
    if not isinstance(module, nn.Module):
        raise InputError(f"response must be a name or an instance of torch.nn.Module, not {module!r}")
    name = f"the response {type(module).__name__}"
    like = next((p for p in module.parameters() if p.is_floating_point()), torch.empty(0))
    x = torch.linspace(0, 1, 30).view(2, 3, 5).to(like)
    try:
        response = Custom(module).eval()
        b = x.new_tensor(starting_b(response, None)).requires_grad_()
        h, alone = response(x, b), response(x[1, 1, 1:2], b)
    except Exception as error:
        raise InputError(
            f"{name} failed on x of shape {tuple(x.shape)}: {type(error).__name__}: {error}. Its forward(x, b) must "
            "take x of any shape; b has one more axis, with an entry for each positive value in its initial_b"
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
    if not torch.allclose(alone, h[1, 1, 1:2], rtol=1e-3, atol=1e-5):
        raise InputError(f"{name} must work entry by entry, but its value at one x depends on the others")
    if (h[-1, -1, -1] - h[0, 0, 0]).abs() <= 1e-6:
        raise InputError(f"{name} is the same at x = 0 and x = 1, so it cannot be scaled to run from 0 to 1")
    if not h.requires_grad and (len(b) or len(inputs) > 1):
        raise InputError(f"{name} passes no gradient to b or its parameters; keep it in torch, without detach or NumPy")
    return response


class Tabulated(nn.Module):
    """A response as tables over x, at a few values of b.

    Args:
        table: [curves, points], at x = t² / (1 − t)² for evenly spaced t, which covers every level.
        span: [2, shape parameters], the range of log b that the curves cover.
    """

    table: Tensor
    span: Tensor

    def __init__(self, table: Tensor, span: Tensor) -> None:
        super().__init__()
        self.register_buffer("table", table)
        self.register_buffer("span", span)
        self.initial_b = (1.0,) * span.shape[1]

    def forward(self, x: Tensor, b: Tensor) -> Tensor:
        root = x.clamp(min=1e-20).sqrt()
        position = (root / (1 + root)).nan_to_num() * self.table.shape[1]
        below = position.detach().floor().clamp(max=self.table.shape[1] - 2).long()
        curves = [curve[below].lerp(curve[below + 1], position - below) for curve in self.table]
        if not self.initial_b:
            return curves[0]
        order = round(len(curves) ** (1 / b.shape[-1]))
        weights = reference_curves(b.log().reshape(-1, b.shape[-1]), order, self.span)[1].T
        return sum((w.view(b.shape[:-1]) * curve for w, curve in zip(weights, curves, strict=True)), 0 * x)


@torch.no_grad()
def tabulate(response: nn.Module, log_b: Tensor) -> Tabulated:
    span, t = torch.stack([log_b.amin(0), log_b.amax(0)]), torch.arange(_POINTS).to(log_b) / _POINTS
    x, nodes = (t / (1 - t)).square(), log_b[:1].exp()
    if log_b.shape[1]:
        highest = int(MOST_CURVES ** (1 / log_b.shape[1]) + 1e-9)
        order = lowest_order(response, log_b, x[: 2 * _POINTS // 3 : 20], 1e-4) or min(highest, 8)
        nodes = reference_curves(log_b, order)[0]
    return Tabulated(response(x[None], nodes[:, None]).nan_to_num().contiguous(), span)

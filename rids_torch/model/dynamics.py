"""Steady states by integration, and their gradients by implicit differentiation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

from rids_torch.errors import InputError
from rids_torch.model.network import Network

_LEG = 10.0  # time between looks at the residual, in units of the decay time
_BLOW_UP = 1e4  # times the starting size


class SteadyState(NamedTuple):
    """Where each system of a batch ended.

    Attributes:
        x: [batch, genes], the last state.
        residual: [batch], the largest |dx/dt| there.
        settled: [batch], whether the residual is within the tolerance.
        diverged: [batch], whether the state grew without bound. With neither flag it oscillates or is very slow.
    """

    x: Tensor
    residual: Tensor
    settled: Tensor
    diverged: Tensor


@torch.no_grad()
def relax(
    production: Callable[[Tensor, Tensor], Tensor],
    start: Tensor,
    *,
    tolerance: float,
    max_time: float,
    step: float | None = None,
) -> SteadyState:
    """Integrate dx/dt = production(x, rows) − x for a batch, dropping each row once it settles or blows up.

    ``tolerance`` is relative to the largest entry of a row's starting state, or to 1 if that is larger. With ``step``
    the method is fixed-step fourth-order Runge–Kutta; without, adaptive Dormand–Prince.
    """
    x = start.clone()
    size = start.abs().amax(1).clamp(min=1)
    residual = torch.full_like(size, torch.inf)
    diverged = torch.zeros_like(size, dtype=torch.bool)
    rows = torch.arange(len(x), device=x.device)

    def velocity(state: Tensor) -> Tensor:
        bound = _BLOW_UP**2 * size[rows, None]
        return production(state, rows).nan_to_num(torch.inf).clamp(-bound, bound) - state

    def paced(_: Tensor, state: Tensor) -> Tensor:
        """Slow the clock of a row that explodes. Its path is the same, and it no longer stalls the others' steps."""
        speed = velocity(state)
        haste = speed.norm(dim=1, keepdim=True) / (state.norm(dim=1, keepdim=True) + size[rows, None])
        return speed / (1 + haste.square()).sqrt()

    options = {"step_size": step} if step else {"max_num_steps": 1000, "dtype": x.dtype, "norm": _largest}
    elapsed = 0.0
    while True:
        residual[rows] = velocity(x[rows]).abs().amax(1)
        diverged[rows] = x[rows].abs().amax(1) > _BLOW_UP * size[rows]
        rows = rows[(residual[rows] > tolerance * size[rows]) & ~diverged[rows]]
        if len(rows) == 0 or elapsed >= max_time:
            return SteadyState(x, residual, residual <= tolerance * size, diverged)
        # Early legs need only keep to the path; accuracy has to rise as the residual falls.
        accuracy = max(tolerance / 30, 1e-3 * min(1.0, float((residual[rows] / size[rows]).amin())))
        times, method = x.new_tensor([0.0, _LEG]), "rk4" if step else "dopri5"
        try:
            x[rows] = odeint(paced, x[rows], times, rtol=accuracy, atol=accuracy, method=method, options=options)[1]
        except AssertionError:  # how torchdiffeq says that it cannot follow the system: the rows left are unsettled
            elapsed = max_time
        elapsed += _LEG


def _largest(error: Tensor) -> Tensor:
    return error.abs().amax()


def steady_state(
    network: Network,
    start: Tensor,
    clamp: Tensor | None = None,
    *,
    offset: Tensor | None = None,
    tolerance: float | None = None,
    max_time: float = 200.0,
) -> SteadyState:
    """Integrate the network until it rests. The state is differentiable in the parameters, ``clamp`` and ``offset``.

    Args:
        network: one with a row for every gene.
        start: [batch, genes] or [genes]. Without a basal rate zero is always at rest, so start from observed levels.
        clamp: [batch, genes], the level at which a gene is held, NaN where it is free.
        offset: [batch, genes], added to the basal rates.
        tolerance: the largest |dx/dt| that counts as rest, relative to the size of ``start``. Default: 1e-4 in
            float32, 1e-9 in float64.
        max_time: when to give up, in units of the decay time.

    Gradients hold for the rows that settled.
    """
    n_genes, regulators = network.n_genes, network.regulators
    if not torch.equal(network.targets, torch.arange(n_genes, device=regulators.device)):
        raise InputError("steady states need a network with a row for every gene, in order")
    zero = network.A.new_zeros(n_genes)
    given = [start, zero + torch.nan if clamp is None else clamp, zero if offset is None else offset]
    given = [torch.atleast_2d(t).to(zero) for t in given]
    if any(t.shape[1:] != (n_genes,) for t in given) or len({len(t) for t in given} - {1}) > 1:
        raise InputError(f"got shapes {[tuple(t.shape) for t in given]}; each must be (batch, {n_genes} genes)")
    start, clamp, offset = torch.broadcast_tensors(*given)
    held, level = ~clamp.isnan(), clamp.nan_to_num()
    limits = {"tolerance": tolerance or (1e-9 if start.dtype == torch.float64 else 1e-4), "max_time": max_time}

    # Only regulators feed back, so only they are integrated; every other gene then follows in one step.
    weight = network.weight
    core_weight, basal = weight[regulators], network.basal_rate + offset
    core_held, core_level, core_basal = held[:, regulators], level[:, regulators], basal[:, regulators]

    def core(inputs: Tensor, rows: Tensor | slice) -> Tensor:
        produced = network.regulation(inputs, core_weight, regulators).T + core_basal[rows]
        return torch.where(core_held[rows], core_level[rows], produced)

    def whole(inputs: Tensor) -> Tensor:
        x = torch.where(held, level, network.regulation(inputs, weight).T + basal)
        return x.index_copy(1, regulators, inputs)

    first = torch.where(held, level, start)[:, regulators].detach()
    rest = relax(core, first, **limits)
    if not torch.is_grad_enabled():
        return rest._replace(x=whole(rest.x))
    # h may overflow in a row that diverged, and 0 · ∞ would then spoil the gradients from all the others.
    finite = rest._replace(x=torch.where(rest.diverged[:, None], first, rest.x))
    x = whole(_FixedPoint.apply(core(finite.x, slice(None)), finite, core, limits))
    if rest.diverged.any():
        x = torch.where(rest.diverged[:, None], whole(rest.x).detach(), x)
    return rest._replace(x=x)


class _FixedPoint(torch.autograd.Function):
    """At x = F(x), a gradient g on x is the gradient v = g + Jᵀv on F. That is itself a steady state."""

    @staticmethod
    def forward(ctx: Any, produced: Tensor, rest: SteadyState, core: Callable, limits: dict[str, float]) -> Tensor:
        ctx.rest, ctx.core, ctx.limits = rest, core, limits
        return rest.x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        with torch.enable_grad():
            x = ctx.rest.x.detach().requires_grad_()
            produced = ctx.core(x, slice(None))

        def tamed(gradient: Tensor) -> Tensor:
            """An infinite slope at a knockout, as √x has, counts as zero, as it does in the built-in responses."""
            return torch.where((x == 0) & ~gradient.isfinite(), 0.0, gradient)

        gradient = tamed(gradient)
        size = gradient.abs().amax(1, keepdim=True).clamp(min=torch.finfo(gradient.dtype).tiny)
        unit = gradient / size * ctx.rest.settled[:, None]

        def adjoint(v: Tensor, rows: Tensor) -> Tensor:
            (pulled,) = torch.autograd.grad(produced, x, torch.zeros_like(x).index_copy(0, rows, v), retain_graph=True)
            return (unit + tamed(pulled))[rows]

        return relax(adjoint, unit, **ctx.limits).x * size, None, None, None

"""Steady states by integration, and their gradients by implicit differentiation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

from rids_torch.errors import InputError
from rids_torch.nn.gmres import gmres
from rids_torch.nn.network import Network

_LEG = 10.0  # time between looks at the residual, in units of the decay time
_BLOW_UP = 1e4  # times the starting size
_LEG_STEPS = 1000  # a leg that needs more adaptive steps is too stiff to follow
_PATH_ERROR = 1e-3  # the integrator's error, as a share of the residual: enough to keep to the path
_FINAL_ERROR = 30  # the integrator's error need never be more than this many times below the tolerance
_REST_FLOAT32, _REST_FLOAT64 = 1e-4, 1e-9  # the default tolerances, well above the rounding of a sum over regulators
_ADJOINT_DIGITS = 0.75  # the share of the precision's digits that the adjoint is solved to; rounding takes the rest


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
        produced = production(state, rows).nan_to_num(torch.inf)  # NaN comes from overflow, so it counts as blowing up
        return produced.clamp(-bound, bound) - state

    def paced(_: Tensor, state: Tensor) -> Tensor:
        """Slow the clock of a row that explodes. Its path is the same, and it no longer stalls the others' steps."""
        speed = velocity(state)
        haste = speed.norm(dim=1, keepdim=True) / (state.norm(dim=1, keepdim=True) + size[rows, None])
        return speed / (1 + haste.square()).sqrt()

    options = {"step_size": step} if step else {"max_num_steps": _LEG_STEPS, "dtype": x.dtype, "norm": _largest}
    method = "rk4" if step else "dopri5"
    times = x.new_tensor([0.0, _LEG])
    elapsed = 0.0
    while True:
        residual[rows] = velocity(x[rows]).abs().amax(1)
        diverged[rows] = x[rows].abs().amax(1) > _BLOW_UP * size[rows]
        moving = residual[rows] > tolerance * size[rows]
        rows = rows[moving & ~diverged[rows]]
        if len(rows) == 0 or elapsed >= max_time:
            return SteadyState(x, residual, residual <= tolerance * size, diverged)
        # Early legs need only keep to the path; accuracy has to rise as the residual falls.
        nearest = float((residual[rows] / size[rows]).amin())
        path_error = _PATH_ERROR * min(1.0, nearest)
        accuracy = max(tolerance / _FINAL_ERROR, path_error)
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

    Gradients hold for the rows that settled. They come from a linear system that is solved to near the precision of the
    network, whatever ``tolerance`` and ``max_time`` are; ``backward`` warns if it cannot be. A loop of gain g leaves
    the state itself up to tolerance / (1 − g) from rest, so give slow loops a smaller tolerance.
    """
    n_genes, regulators = network.n_genes, network.regulators
    if not torch.equal(network.targets, torch.arange(n_genes, device=regulators.device)):
        raise InputError("steady states need a network with a row for every gene, in order")
    start, clamp, offset = _batches(network, start, clamp, offset)
    held, level = ~clamp.isnan(), clamp.nan_to_num()
    default_tolerance = _REST_FLOAT64 if start.dtype == torch.float64 else _REST_FLOAT32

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
    rest = relax(core, first, tolerance=tolerance or default_tolerance, max_time=max_time)
    if not torch.is_grad_enabled():
        return rest._replace(x=whole(rest.x))
    # h may overflow in a row that diverged, and 0 · ∞ would then spoil the gradients from all the others.
    finite = rest._replace(x=torch.where(rest.diverged[:, None], first, rest.x))
    produced = core(finite.x, slice(None))
    x = whole(_FixedPoint.apply(produced, finite, core))
    if rest.diverged.any():
        x = torch.where(rest.diverged[:, None], whole(rest.x).detach(), x)
    return rest._replace(x=x)


def _batches(network: Network, start: Tensor, clamp: Tensor | None, offset: Tensor | None) -> tuple[Tensor, ...]:
    """All three as [batch, genes], in the network's precision and on its device."""
    zero = network.A.new_zeros(network.n_genes)
    clamp = zero + torch.nan if clamp is None else clamp
    offset = zero if offset is None else offset
    given = [torch.atleast_2d(t).to(zero) for t in (start, clamp, offset)]
    lists_genes = all(t.shape[1:] == zero.shape for t in given)
    batch_sizes = {len(t) for t in given} - {1}
    if not lists_genes or len(batch_sizes) > 1:
        raise InputError(f"got shapes {[tuple(t.shape) for t in given]}; each must be (batch, {len(zero)} genes)")
    return torch.broadcast_tensors(*given)


class _FixedPoint(torch.autograd.Function):
    """At x = F(x), a gradient g on x is the gradient v on F that solves (I − Jᵀ) v = g, with J = ∂F/∂x."""

    @staticmethod
    def forward(ctx: Any, produced: Tensor, rest: SteadyState, core: Callable) -> Tensor:
        ctx.rest, ctx.core = rest, core
        return rest.x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        with torch.enable_grad():
            x = ctx.rest.x.detach().requires_grad_()
            produced = ctx.core(x, slice(None))

        def tamed(gradient: Tensor) -> Tensor:
            """An infinite slope at a knockout, as √x has, counts as zero, as it does in the built-in responses."""
            return torch.where((x == 0) & ~gradient.isfinite(), 0.0, gradient)

        def multiply(v: Tensor) -> Tensor:
            (pulled,) = torch.autograd.grad(produced, x, v, retain_graph=True)
            return v - tamed(pulled)

        precision = torch.finfo(gradient.dtype)
        gradient = torch.where(ctx.rest.settled[:, None], tamed(gradient), 0.0)
        # Scaled, so that no norm overflows or underflows. A gradient that is not finite stays so through ``size``.
        size = gradient.abs().amax(1, keepdim=True).clamp(min=precision.tiny)
        with torch.autocast(x.device.type, enabled=False):
            adjoint = gmres(multiply, gradient / size, tolerance=precision.eps**_ADJOINT_DIGITS)
        if adjoint.missed.any():
            worst = float(adjoint.error[adjoint.missed].amax())
            warnings.warn(
                f"the gradients of {int(adjoint.missed.sum())} of {len(x)} steady states are not accurate: their "
                f"linear system was solved only to a relative residual of {worst:.2g}. A feedback loop whose gain is "
                "at or very near 1 does this; weaken it, or use float64",
                stacklevel=2,
            )
        return adjoint.v * size, None, None

"""Steady states by integration."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.compat import public
from rids_torch.errors import InputError
from rids_torch.nn.implicit import differentiable
from rids_torch.nn.integration import (
    DIVERGED,
    bounded,
    broadcast_inputs,
    integrate,
    is_plain,
    max_norm,
    production_of,
    require_all_targets,
    size_of,
    time_constants,
)
from rids_torch.nn.network import Network

# These are rules of thumb.
_CHECK_INTERVAL = 10.0  # time between checks of the residual, in units of the decay time
_STILL_GROWING = 1e4  # a row that is this many times its initial size, and still moves when time is up, has diverged
_MAX_STEPS = 1000  # a system that needs more adaptive steps between two checks is too stiff to follow
_FIXED_STEP = 0.1  # in decay times; stable for loop gains down to −27
_PATH_ERROR = 1e-3  # the integrator's error, as a fraction of the residual: enough to keep to the path
_FINAL_ERROR = 30  # the integrator's error need never be more than this many times below the tolerance
_TOLERANCE_FLOAT32, _TOLERANCE_FLOAT64 = 1e-4, 1e-9  # defaults, well above the rounding of a sum over regulators
_MAX_RATE = 50.0  # times the slowest gene's; a gene that is faster follows at once either way, and only adds steps


@public
class SteadyState(NamedTuple):
    """What ``steady_state`` returns: the final state of each system in a batch, and whether it converged.

    Attributes:
        x: [batch, genes], the last state.
        residual: [batch], the largest |dx/dt| there.
        settled: [batch], whether the residual is within the tolerance.
        diverged: [batch], whether the state grew without bound. With neither flag it oscillates or is very slow.

    Example:
        >>> state = rt.steady_state(rt.Network(3, rt.Hill()), torch.ones(2, 3))
        >>> state
        <SteadyState: 2 × 3 genes, 2 settled, 0 diverged>
        >>> state.x[state.settled].shape
        torch.Size([2, 3])
    """

    x: Tensor
    residual: Tensor
    settled: Tensor
    diverged: Tensor

    def __repr__(self) -> str:
        shape = " × ".join(f"{size:,}" for size in self.x.shape)
        return f"<SteadyState: {shape} genes, {int(self.settled.sum())} settled, {int(self.diverged.sum())} diverged>"


@torch.no_grad()
def relax(
    production: Callable[[Tensor, Tensor], Tensor],
    start: Tensor,
    *,
    tolerance: float,
    max_time: float,
    step: float | None = None,
    fixed_method: str = "rk4",
    rate: Tensor | None = None,
) -> SteadyState:
    """Integrate dx/dt = rate · (production(x, rows) − x) to rest, dropping each row once it settles or diverges.

    ``tolerance`` is relative to the largest entry of a row's initial or present state. With ``step`` the method is
    torchdiffeq's ``fixed_method``; without, adaptive Runge–Kutta (Dormand and Prince, 1980).
    """
    x, rows = start.clone(), torch.arange(len(start), device=start.device)
    produced = production(x, rows)
    size = size_of(start, produced)  # [batch, 1]; a start at zero says nothing of the units, but its production does
    residual = torch.full_like(size[:, 0], torch.inf)

    def rescaled_velocity(_: Tensor, relative: Tensor) -> Tensor:
        """Return the velocity in each row's own ``unit``.

        Time is slowed for a row that diverges. Its path is the same, and it no longer shrinks the others' steps.
        """
        speed = bounded(production(relative * unit, rows), size[rows]) / unit - relative
        relative_speed = speed.norm(dim=1, keepdim=True) / (relative.norm(dim=1, keepdim=True) + 1)
        return (speed if rate is None else rate * speed) / (1 + relative_speed.square()).sqrt()

    if step is None and torch._C._are_functorch_transforms_active():  # which torchdiffeq's adaptive methods refuse
        step = _FIXED_STEP / (1 if rate is None else float(rate.amax()))
    options = {"step_size": step} if step else {"max_num_steps": _MAX_STEPS, "dtype": x.dtype, "norm": max_norm}
    method = fixed_method if step else "dopri5"
    times = x.new_tensor([0.0, _CHECK_INTERVAL])
    elapsed = 0.0
    while True:
        residual[rows] = (bounded(produced, size[rows]) - x[rows]).abs().amax(1)
        reached = x.abs().amax(1)
        scale = torch.maximum(reached, start.abs().amax(1))
        diverged = reached > DIVERGED * size[:, 0]
        settled = (residual <= tolerance * scale) & ~diverged
        rows = (~settled & ~diverged).nonzero()[:, 0]
        if len(rows) == 0 or elapsed >= max_time:
            diverged |= ~settled & (reached > _STILL_GROWING * size[:, 0])
            return SteadyState(x, residual, settled, diverged)
        unit = torch.where(scale[rows, None] > 0, scale[rows, None], size[rows])
        # Early intervals need only keep to the path; accuracy has to rise as the residual falls.
        smallest_residual = float((residual[rows] / unit[:, 0]).amin())
        path_error = _PATH_ERROR * min(1.0, smallest_residual)
        accuracy = max(tolerance / _FINAL_ERROR, path_error)
        end = integrate(rescaled_velocity, x[rows] / unit, times, accuracy, method=method, options=options)
        if end is None:  # the rows that are left stay unsettled
            elapsed = max_time
        else:
            x[rows] = end * unit
        elapsed += _CHECK_INTERVAL
        produced = production(x[rows], rows)


def steady_state(
    network: nn.Module,
    start: Tensor,
    clamp: Tensor | None = None,
    *,
    offset: Tensor | None = None,
    tolerance: float | None = None,
    max_time: float = 200.0,
    step: float | None = None,
) -> SteadyState:
    """Integrate the network to a steady state, which is differentiable in the parameters, ``clamp`` and ``offset``.

    Gradients come from implicit differentiation, as in deep equilibrium models (Bai, Kolter and Koltun, 2019), and hold
    for the rows that settled. First and second derivatives are exact. Their linear system is solved to near the
    precision of the network, whatever ``tolerance`` and ``max_time`` are; ``backward`` warns if it cannot be. A loop of
    gain g leaves the state itself up to tolerance / (1 − g) from the fixed point, so give slow loops a smaller
    tolerance.

    Args:
        network: an ``rt.Network`` with a row for every gene, or any module that maps levels [batch, genes] to their
            production, row by row. Its attribute ``tau``, or that of a network inside it, decides which of several
            steady states is reached.
        start: [batch, genes] or [genes], the initial state. Without a basal rate zero is always a steady state, so
            start from observed levels.
        clamp: [batch, genes], the level at which a gene is held, NaN where it is free.
        offset: [batch, genes], added to the basal rates.
        tolerance: the largest |dx/dt| that counts as steady, relative to the highest level at the start or at
            the end. Default: 1e-4 in float32, 1e-9 in float64.
        max_time: when to give up, in units of the longest τ.
        step: take Euler steps of this length, from 0 to 1, and ignore τ. That is damped fixed-point iteration. It is
            several times quicker, and settles where the loop gain is below 1. Default: adaptive steps.

    Returns:
        The states ``x``, [batch, genes], with each one's ``residual`` and its flags ``settled`` and ``diverged``.

    Example:
        Two genes activate each other, and the first is held at 4:

        >>> network = rt.Network(2, rt.Linear())
        >>> _ = torch.nn.init.constant_(network.A, 0.5)
        >>> state = rt.steady_state(network, torch.ones(2), clamp=torch.tensor([4.0, torch.nan]))
        >>> state.x.detach().round(decimals=2), state.settled
        (tensor([[4., 2.]]), tensor([True]))
    """
    require_all_targets(network, "steady states")
    if step is not None and not 0 < step <= 1:
        raise InputError(f"step must be above 0 and at most 1, not {step}")
    start, clamp, offset = broadcast_inputs(network, start, clamp, offset)
    clamped = ~clamp.isnan()
    level = torch.where(clamped, clamp, 0.0)
    default_tolerance = _TOLERANCE_FLOAT64 if start.dtype == torch.float64 else _TOLERANCE_FLOAT32
    core, core_production, production = _feedback(network)
    core_clamped, core_level, core_offset = clamped[:, core], level[:, core], offset[:, core]

    def update(inputs: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return torch.where(core_clamped[rows], core_level[rows], core_production(inputs) + core_offset[rows])

    def all_genes(inputs: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        if not isinstance(core, slice):
            inputs = (production(inputs) + offset[rows]).scatter(1, core.expand_as(inputs), inputs)
        return torch.where(clamped[rows], level[rows], inputs)

    initial = torch.where(clamped, level, start)[:, core].detach()
    method: dict[str, Any] = {}
    if step is not None:
        method = {"step": step, "fixed_method": "euler"}
    elif (tau := time_constants(network, start)) is not None:
        method = {"rate": (tau[core].amax() / tau[core]).detach().clamp(max=_MAX_RATE)}
    steady = relax(update, initial, tolerance=tolerance or default_tolerance, max_time=max_time, **method)
    with torch.no_grad():
        x = all_genes(steady.x)
    if not torch.is_grad_enabled():
        return steady._replace(x=x)
    # h may be infinite in a row that diverged, and 0 · ∞ would then spoil the gradients from all the others.
    rows = (~steady.diverged).nonzero()[:, 0]
    if len(rows) == 0:
        return steady._replace(x=x + _zero_that_depends_on(network, level, offset))
    fixed_points = differentiable(lambda inputs: update(inputs, rows), steady.x[rows], steady.settled[rows])
    return steady._replace(x=x.index_put((rows,), all_genes(fixed_points, rows)))


def _zero_that_depends_on(network: nn.Module, *inputs: Tensor) -> Tensor:
    """Return a zero through which ``backward`` gives gradients of zero, so that a training loop goes on."""
    return sum((tensor.flatten()[:0].sum() for tensor in (*network.parameters(), *inputs)), inputs[0].new_zeros(()))


def _feedback(network: nn.Module) -> tuple[Tensor | slice, Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """Return the genes that feed back (the core), and the maps from their levels to their production and to all genes'.

    In a plain ``Network`` those are the regulators, and every other gene follows in one step.
    """
    if not is_plain(network):
        return slice(None), production_of(network), production_of(network)
    assert isinstance(network, Network)
    regulators, weight, basal = network.regulators, network.weight, network.basal_rate
    of_core, of_all = network._regulation_by(weight[regulators], regulators), network._regulation_by(weight)
    core_basal = basal[regulators]
    return regulators, lambda inputs: of_core(inputs).T + core_basal, lambda inputs: of_all(inputs).T + basal

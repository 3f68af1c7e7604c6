"""Trajectories: levels over time, by integration."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rids_torch.errors import InputError
from rids_torch.nn.dynamics import (
    DIVERGENCE_FACTOR,
    broadcast_inputs,
    integrate,
    max_norm,
    production_of,
    require_all_targets,
    time_constants,
)

_TOLERANCE_FLOAT32, _TOLERANCE_FLOAT64 = 1e-5, 1e-9  # defaults, well above the rounding of a step
_MAX_STEPS = 5000  # between two times; near a steady state a step spans about 3 τ of the fastest gene


def trajectory(
    network: nn.Module,
    start: Tensor,
    times: Tensor | Sequence[float],
    clamp: Tensor | None = None,
    *,
    offset: Tensor | None = None,
    tolerance: float | None = None,
) -> Tensor:
    """Integrate τ · dx/dt = network(x) + offset − x from ``start`` at time 0, and return the levels at ``times``.

    The method is adaptive Runge–Kutta (Dormand and Prince, 1980), through torchdiffeq.

    Args:
        network: as for ``steady_state``. Without a ``tau``, τ is 1.
        start: [batch, genes] or [genes], the initial state.
        times: [times], or [times, batch] to give each row its own, in the unit of τ. They are 0 or more, and never
            decrease.
        clamp: [batch, genes], the level at which a gene is held from time 0 on, NaN where it is free.
        offset: [batch, genes], added to the basal rates.
        tolerance: the relative and absolute error of a step. Default: 1e-5 in float32, 1e-9 in float64.

    Returns:
        [times, batch, genes], differentiable in the parameters, ``start``, ``clamp`` and ``offset``. A row that grows
        without bound is NaN from then on.

    Example:
        A gene without regulators decays as exp(−t / τ):

        >>> network = rt.Network(1, rt.Linear(), tau=2.0)
        >>> rt.trajectory(network, torch.ones(1), [0, 2, 4]).detach().flatten().round(decimals=3)
        tensor([1.0000, 0.3680, 0.1350])
    """
    require_all_targets(network, "trajectories")
    start, clamp, offset = broadcast_inputs(network, start, clamp, offset)
    intervals = _intervals(times, start)
    if tolerance is None:
        tolerance = _TOLERANCE_FLOAT64 if start.dtype == torch.float64 else _TOLERANCE_FLOAT32
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, not {tolerance}")
    clamped = ~clamp.isnan()
    x = torch.where(clamped, clamp.nan_to_num(), start).expand(intervals.shape[1], -1)
    if not (x.isfinite().all() and offset.isfinite().all()):
        raise InputError("start and offset must be finite; only clamp may hold NaN")

    limit = DIVERGENCE_FACTOR * x.detach().abs().amax(1, keepdim=True).clamp(min=1)  # [batch, 1]
    diverged = torch.zeros_like(limit, dtype=torch.bool)
    path, tau = [], time_constants(network, x)
    for interval in intervals:
        rate = interval[:, None] / (1 if tau is None else tau) * ~clamped * ~diverged
        if interval.any():
            x = _advance(network, x, offset, rate, limit, tolerance)
        diverged = diverged | (x.abs().amax(1, keepdim=True) > limit)
        path.append(x.masked_fill(diverged, torch.nan))
    return torch.stack(path)


def _intervals(times: Tensor | Sequence[float], start: Tensor) -> Tensor:
    """Check the times, and return how long each row runs from one to the next, [times, batch]."""
    try:
        given = torch.as_tensor(times, dtype=start.dtype, device=start.device)
    except (TypeError, ValueError) as error:
        raise InputError(f"times must be numbers, not {times!r}") from error
    columns = given[:, None] if given.ndim == 1 else given
    if columns.ndim != 2 or not columns.numel() or len({columns.shape[1], len(start)} - {1}) > 1:
        raise InputError(f"times has shape {tuple(given.shape)}; it must be (times,) or (times, {len(start)} rows)")
    intervals = columns.diff(dim=0, prepend=torch.zeros_like(columns[:1]))
    if not (intervals.isfinite() & (intervals >= 0)).all():
        raise InputError("times must be finite, 0 or more, and in rising order")
    return intervals.expand(-1, max(columns.shape[1], len(start)))


def _advance(network: nn.Module, x: Tensor, offset: Tensor, rate: Tensor, limit: Tensor, tolerance: float) -> Tensor:
    """Integrate over one interval, with time rescaled to run from 0 to 1. ``rate`` is its length over each gene's τ."""
    production = production_of(network)
    bound = DIVERGENCE_FACTOR * limit  # a row that explodes must not overflow, which would stop the others too

    def velocity(_: Tensor, state: Tensor) -> Tensor:
        bounded = (production(state) + offset).nan_to_num(torch.inf).clamp(-bound, bound)
        return rate * (bounded - state)

    # The steps are chosen outside the graph: a gradient through their sizes is not part of the solution's.
    first_step = 0.1 / max(0.1, float(rate.detach().amax()))
    options = {"max_num_steps": _MAX_STEPS, "first_step": first_step, "dtype": x.dtype, "norm": max_norm}
    if (end := integrate(velocity, x, x.new_tensor([0.0, 1.0]), tolerance, options=options)) is None:
        raise InputError(
            f"the system cannot be followed for {float(rate.detach().amax()):.3g} time constants at once; "
            "give times that are closer together or a wider tolerance, or ask for the steady state"
        )
    return end

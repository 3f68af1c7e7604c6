"""Trajectories: levels over time, by integration."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from rids_torch.errors import InputError
from rids_torch.nn.implicit import finite_at_zero
from rids_torch.nn.integration import (
    DIVERGED,
    bounded,
    broadcast_inputs,
    integrate,
    max_norm,
    production_of,
    require_all_targets,
    size_of,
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
        tolerance: the error of a step, relative to a row's highest level. Default: 1e-5 in float32, 1e-9 in float64.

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

    production, tau = production_of(network), time_constants(network, x)
    clamped, offset = clamped.expand_as(x), offset.expand_as(x)
    with torch.no_grad():
        size = size_of(x, (production(x) + offset).masked_fill(clamped, 0))

    def advance(rows: Tensor, interval: Tensor) -> Tensor:
        rate = interval[rows, None] / (1 if tau is None else tau) * ~clamped[rows]
        return _advance(production, x[rows], offset[rows], rate, size[rows], tolerance)

    path, rows = [], torch.arange(len(x), device=x.device)  # of those that have not diverged
    for interval in intervals:
        if interval[rows].any():
            end = advance(rows, interval)
            stayed = end.abs().amax(1) <= DIVERGED * size[rows, 0]
            rows, end = rows[stayed], end[stayed]
            if not stayed.all() and end.requires_grad and len(rows):  # 0 · ∞ would spoil the other rows' gradients
                end = advance(rows, interval)
            x = torch.full_like(x, torch.nan).index_put((rows,), end)
        path.append(x)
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


def _advance(
    production: Callable[[Tensor], Tensor], x: Tensor, offset: Tensor, rate: Tensor, size: Tensor, tolerance: float
) -> Tensor:
    """Integrate over one interval, with time rescaled to run from 0 to 1. ``rate`` is its length over each gene's τ.

    Each row is integrated in a unit of its own, so that the tolerance means the same at any scale. That unit is a power
    of two, which leaves the clamped levels exact.
    """
    highest = x.detach().abs().amax(1, keepdim=True)
    unit = torch.where(highest > 0, highest, size).log2().round().exp2()

    def velocity(_: Tensor, relative: Tensor) -> Tensor:
        state = relative * unit
        if state.requires_grad:
            at_zero = state == 0
            state.register_hook(lambda gradient: finite_at_zero(gradient, at_zero))
        return rate * (bounded(production(state) + offset, size) / unit - relative)

    # The steps are chosen outside the graph: a gradient through their sizes is not part of the solution's.
    first_step = 0.1 / max(0.1, float(rate.detach().amax()))
    options = {"max_num_steps": _MAX_STEPS, "first_step": first_step, "dtype": x.dtype, "norm": max_norm}
    if (end := integrate(velocity, x / unit, x.new_tensor([0.0, 1.0]), tolerance, options=options)) is None:
        raise InputError(
            f"the system cannot be followed for {float(rate.detach().amax()):.3g} time constants at once; "
            "give times that are closer together or a wider tolerance, or ask for the steady state"
        )
    return end * unit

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

# These are rules of thumb.
_CHECK_INTERVAL = 10.0  # time between checks of the residual, in units of the decay time
DIVERGENCE_FACTOR = 1e4  # a state that grows to this many times its initial size has diverged
_MAX_STEPS = 1000  # a system that needs more adaptive steps between two checks is too stiff to follow
_PATH_ERROR = 1e-3  # the integrator's error, as a fraction of the residual: enough to keep to the path
_FINAL_ERROR = 30  # the integrator's error need never be more than this many times below the tolerance
_TOLERANCE_FLOAT32, _TOLERANCE_FLOAT64 = 1e-4, 1e-9  # defaults, well above the rounding of a sum over regulators
_ADJOINT_DIGITS = 0.75  # the fraction of the dtype's digits that the adjoint is solved to; rounding takes the rest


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
) -> SteadyState:
    """Integrate dx/dt = production(x, rows) − x to a steady state, dropping each row once it settles or diverges.

    ``tolerance`` is relative to the largest entry of a row's initial state, or to 1 if that is larger. With ``step``
    the method is fixed-step fourth-order Runge–Kutta; without, adaptive Runge–Kutta (Dormand and Prince, 1980).
    """
    x = start.clone()
    size = start.abs().amax(1).clamp(min=1)
    residual = torch.full_like(size, torch.inf)
    diverged = torch.zeros_like(size, dtype=torch.bool)
    rows = torch.arange(len(x), device=x.device)

    def velocity(state: Tensor) -> Tensor:
        bound = DIVERGENCE_FACTOR**2 * size[rows, None]
        produced = production(state, rows).nan_to_num(torch.inf)  # NaN comes from overflow, so it counts as diverging
        return produced.clamp(-bound, bound) - state

    def rescaled_velocity(_: Tensor, state: Tensor) -> Tensor:
        """Rescale time for a row that diverges. Its path is the same, and it no longer shrinks the others' steps."""
        speed = velocity(state)
        relative_speed = speed.norm(dim=1, keepdim=True) / (state.norm(dim=1, keepdim=True) + size[rows, None])
        return speed / (1 + relative_speed.square()).sqrt()

    options = {"step_size": step} if step else {"max_num_steps": _MAX_STEPS, "dtype": x.dtype, "norm": max_norm}
    method = "rk4" if step else "dopri5"
    times = x.new_tensor([0.0, _CHECK_INTERVAL])
    elapsed = 0.0
    while True:
        residual[rows] = velocity(x[rows]).abs().amax(1)
        diverged[rows] = x[rows].abs().amax(1) > DIVERGENCE_FACTOR * size[rows]
        moving = residual[rows] > tolerance * size[rows]
        rows = rows[moving & ~diverged[rows]]
        if len(rows) == 0 or elapsed >= max_time:
            return SteadyState(x, residual, residual <= tolerance * size, diverged)
        # Early intervals need only keep to the path; accuracy has to rise as the residual falls.
        smallest_residual = float((residual[rows] / size[rows]).amin())
        path_error = _PATH_ERROR * min(1.0, smallest_residual)
        accuracy = max(tolerance / _FINAL_ERROR, path_error)
        try:
            x[rows] = odeint(
                rescaled_velocity, x[rows], times, rtol=accuracy, atol=accuracy, method=method, options=options
            )[1]
        except AssertionError:  # how torchdiffeq says that it cannot follow the system: the rows left are unsettled
            elapsed = max_time
        elapsed += _CHECK_INTERVAL


def max_norm(error: Tensor) -> Tensor:
    """Return the maximum norm, by which the integrator measures its error."""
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
    """Integrate the network to a steady state, which is differentiable in the parameters, ``clamp`` and ``offset``.

    Gradients come from implicit differentiation, as in deep equilibrium models (Bai, Kolter and Koltun, 2019), and hold
    for the rows that settled. Their linear system is solved to near the precision of the network, whatever
    ``tolerance`` and ``max_time`` are; ``backward`` warns if it cannot be. A loop of gain g leaves the state itself up
    to tolerance / (1 − g) from the fixed point, so give slow loops a smaller tolerance.

    Args:
        network: one with a row for every gene.
        start: [batch, genes] or [genes], the initial state. Without a basal rate zero is always a steady state, so
            start from observed levels.
        clamp: [batch, genes], the level at which a gene is held, NaN where it is free.
        offset: [batch, genes], added to the basal rates.
        tolerance: the largest |dx/dt| that counts as steady, relative to the size of ``start``. Default: 1e-4 in
            float32, 1e-9 in float64.
        max_time: when to give up, in units of the decay time.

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
    regulators = network.regulators
    start, clamp, offset = broadcast_inputs(network, start, clamp, offset)
    clamped, level = ~clamp.isnan(), clamp.nan_to_num()
    default_tolerance = _TOLERANCE_FLOAT64 if start.dtype == torch.float64 else _TOLERANCE_FLOAT32

    # Only the regulators (the core) feed back, so only they are integrated; every other gene then follows in one step.
    weight = network.weight
    core_weight, basal = weight[regulators], network.basal_rate + offset
    core_clamped, core_level, core_basal = clamped[:, regulators], level[:, regulators], basal[:, regulators]

    def core_production(inputs: Tensor, rows: Tensor | slice) -> Tensor:
        produced = network.regulation(inputs, core_weight, regulators).T + core_basal[rows]
        return torch.where(core_clamped[rows], core_level[rows], produced)

    def all_genes(inputs: Tensor) -> Tensor:
        x = torch.where(clamped, level, network.regulation(inputs, weight).T + basal)
        return x.index_copy(1, regulators, inputs)

    initial = torch.where(clamped, level, start)[:, regulators].detach()
    steady = relax(core_production, initial, tolerance=tolerance or default_tolerance, max_time=max_time)
    if not torch.is_grad_enabled():
        return steady._replace(x=all_genes(steady.x))
    # h may overflow in a row that diverged, and 0 · ∞ would then spoil the gradients from all the others.
    finite = steady._replace(x=torch.where(steady.diverged[:, None], initial, steady.x))
    produced = core_production(finite.x, slice(None))
    x = all_genes(_FixedPoint.apply(produced, finite, core_production))
    if steady.diverged.any():
        x = torch.where(steady.diverged[:, None], all_genes(steady.x).detach(), x)
    return steady._replace(x=x)


def require_all_targets(network: Network, purpose: str) -> None:
    """Refuse a network that lacks the equation of some gene, and so cannot be integrated."""
    if not torch.equal(network.targets, torch.arange(network.n_genes, device=network.targets.device)):
        raise InputError(f"{purpose} need a network with a row for every gene, in order")


def broadcast_inputs(
    network: Network, start: Tensor, clamp: Tensor | None, offset: Tensor | None
) -> tuple[Tensor, ...]:
    """Broadcast ``start``, ``clamp`` and ``offset`` to [batch, genes], in the network's dtype and on its device."""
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
    """Implicit differentiation of a fixed point x = F(x).

    A gradient g on x becomes the gradient v on F that solves the adjoint system (I − Jᵀ) v = g, with J = ∂F/∂x.
    """

    @staticmethod
    def forward(ctx: Any, produced: Tensor, steady: SteadyState, core_production: Callable) -> Tensor:
        ctx.steady, ctx.core_production = steady, core_production
        return steady.x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        with torch.enable_grad():
            x = ctx.steady.x.detach().requires_grad_()
            produced = ctx.core_production(x, slice(None))

        def finite_at_zero(gradient: Tensor) -> Tensor:
            """Set an infinite slope at a knockout, as √x has, to zero, as the built-in responses do."""
            return torch.where((x == 0) & ~gradient.isfinite(), 0.0, gradient)

        def multiply(v: Tensor) -> Tensor:
            (vjp,) = torch.autograd.grad(produced, x, v, retain_graph=True)
            return v - finite_at_zero(vjp)

        precision = torch.finfo(gradient.dtype)
        gradient = torch.where(ctx.steady.settled[:, None], finite_at_zero(gradient), 0.0)
        # Scaled, so that no norm overflows or underflows. A gradient that is not finite stays so through ``size``.
        size = gradient.abs().amax(1, keepdim=True).clamp(min=precision.tiny)
        with torch.autocast(x.device.type, enabled=False):
            adjoint = gmres(multiply, gradient / size, tolerance=precision.eps**_ADJOINT_DIGITS)
        if adjoint.unconverged.any():
            worst = float(adjoint.error[adjoint.unconverged].amax())
            warnings.warn(
                f"the gradients of {int(adjoint.unconverged.sum())} of {len(x)} steady states are not accurate: their "
                f"linear system was solved only to a relative residual of {worst:.2g}. A feedback loop whose gain is "
                "at or very near 1 does this; weaken it, or use float64",
                stacklevel=2,
            )
        return adjoint.v * size, None, None

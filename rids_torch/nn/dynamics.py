"""Steady states by integration, and what the solvers of steady states and of trajectories share."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from rids_torch.errors import InputError
from rids_torch.nn.implicit import differentiable
from rids_torch.nn.network import Network

# These are rules of thumb.
_CHECK_INTERVAL = 10.0  # time between checks of the residual, in units of the decay time
DIVERGENCE_FACTOR = 1e4  # a state that grows to this many times its initial size has diverged
_MAX_STEPS = 1000  # a system that needs more adaptive steps between two checks is too stiff to follow
_FIXED_STEP = 0.1  # in decay times; stable for loop gains down to −27
_PATH_ERROR = 1e-3  # the integrator's error, as a fraction of the residual: enough to keep to the path
_FINAL_ERROR = 30  # the integrator's error need never be more than this many times below the tolerance
_TOLERANCE_FLOAT32, _TOLERANCE_FLOAT64 = 1e-4, 1e-9  # defaults, well above the rounding of a sum over regulators
_MAX_RATE = (
    50.0  # times the slowest gene's; a gene that is faster still follows at once either way, and only adds steps
)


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
    rate: Tensor | None = None,
) -> SteadyState:
    """Integrate dx/dt = rate · (production(x, rows) − x) to rest, dropping each row once it settles or diverges.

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
        return (speed if rate is None else rate * speed) / (1 + relative_speed.square()).sqrt()

    if step is None and torch._C._are_functorch_transforms_active():  # which torchdiffeq's adaptive methods refuse
        step = _FIXED_STEP / (1 if rate is None else float(rate.amax()))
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
        end = integrate(rescaled_velocity, x[rows], times, accuracy, method=method, options=options)
        if end is None:  # the rows that are left stay unsettled
            elapsed = max_time
        else:
            x[rows] = end
        elapsed += _CHECK_INTERVAL


def integrate(velocity: Callable, x: Tensor, times: Tensor, accuracy: float, **options: Any) -> Tensor | None:
    """Return the state at the last time, or None if the integrator cannot follow the system."""
    try:
        return odeint(velocity, x, times, rtol=accuracy, atol=accuracy, **options)[-1]
    except AssertionError as error:  # which is how torchdiffeq gives up, but may also be the model's own
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals["__name__"].startswith("torchdiffeq"):
            raise
        return None


def max_norm(error: Tensor) -> Tensor:
    """Return the maximum norm, by which the integrator measures its error."""
    return error.abs().amax()


def steady_state(
    network: nn.Module,
    start: Tensor,
    clamp: Tensor | None = None,
    *,
    offset: Tensor | None = None,
    tolerance: float | None = None,
    max_time: float = 200.0,
) -> SteadyState:
    """Integrate the network to a steady state, which is differentiable in the parameters, ``clamp`` and ``offset``.

    Gradients come from implicit differentiation, as in deep equilibrium models (Bai, Kolter and Koltun, 2019), and hold
    for the rows that settled. First and second derivatives are exact. Their linear system is solved to near the
    precision of the network, whatever ``tolerance`` and ``max_time`` are; ``backward`` warns if it cannot be. A loop of
    gain g leaves the state itself up to tolerance / (1 − g) from the fixed point, so give slow loops a smaller
    tolerance.

    Args:
        network: an ``rt.Network`` with a row for every gene, or any module that maps levels [batch, genes] to their
            production, row by row. Its attribute ``tau``, if any, decides which of several steady states is reached.
        start: [batch, genes] or [genes], the initial state. Without a basal rate zero is always a steady state, so
            start from observed levels.
        clamp: [batch, genes], the level at which a gene is held, NaN where it is free.
        offset: [batch, genes], added to the basal rates.
        tolerance: the largest |dx/dt| that counts as steady, relative to the size of ``start``. Default: 1e-4 in
            float32, 1e-9 in float64.
        max_time: when to give up, in units of the longest τ.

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
    start, clamp, offset = broadcast_inputs(network, start, clamp, offset)
    clamped = ~clamp.isnan()
    level = torch.where(clamped, clamp, 0.0)
    default_tolerance = _TOLERANCE_FLOAT64 if start.dtype == torch.float64 else _TOLERANCE_FLOAT32
    core, core_production, production = _feedback(network)
    core_clamped, core_level, core_offset = clamped[:, core], level[:, core], offset[:, core]

    def update(inputs: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        return torch.where(core_clamped[rows], core_level[rows], core_production(inputs) + core_offset[rows])

    def all_genes(inputs: Tensor) -> Tensor:
        if isinstance(core, slice):
            return inputs
        return torch.where(clamped, level, production(inputs) + offset).scatter(1, core.expand_as(inputs), inputs)

    initial, rate = torch.where(clamped, level, start)[:, core].detach(), None
    if (tau := time_constants(network, start)) is not None:
        rate = (tau[core].amax() / tau[core]).detach().clamp(max=_MAX_RATE)
    steady = relax(update, initial, tolerance=tolerance or default_tolerance, max_time=max_time, rate=rate)
    if not torch.is_grad_enabled():
        return steady._replace(x=all_genes(steady.x))
    # h may overflow in a row that diverged, and 0 · ∞ would then spoil the gradients from all the others.
    x = all_genes(differentiable(update, torch.where(steady.diverged[:, None], initial, steady.x), steady.settled))
    if steady.diverged.any():
        x = torch.where(steady.diverged[:, None], all_genes(steady.x).detach(), x)
    return steady._replace(x=x)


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


def is_plain(network: nn.Module) -> bool:
    """Whether calling a module runs ``Network.forward`` and nothing else."""
    hooked = network._forward_hooks or network._forward_pre_hooks
    return getattr(network.forward, "__func__", None) is Network.forward and not hooked


def production_of(network: nn.Module) -> Callable[[Tensor], Tensor]:
    """Return the module as a function of the levels, which refuses a result of another shape."""
    if is_plain(network):
        assert isinstance(network, Network)
        regulation = network._regulation_by(network.weight)
        return lambda x: regulation(x[:, network.regulators]).T + network.basal_rate

    def production(x: Tensor) -> Tensor:
        if (produced := network(x)).shape != x.shape:
            raise InputError(
                f"the network gave {tuple(produced.shape)} for levels of {tuple(x.shape)}; they must match"
            )
        return produced

    return production


def time_constants(network: nn.Module, like: Tensor) -> Tensor | None:
    """Return a module's τ for each gene of the levels ``like``, or None if it has none of its own."""
    tau = getattr(network, "tau", None)
    if tau is None or (
        getattr(type(network), "tau", None) is Network.tau and getattr(network, "log_tau", None) is None
    ):
        return None
    return torch.as_tensor(tau).to(like).expand(like.shape[-1])


def require_all_targets(network: nn.Module, purpose: str) -> None:
    """Refuse a network that lacks the equation of some gene, and so cannot be integrated."""
    if (
        isinstance(network, Network)
        and is_plain(network)
        and not torch.equal(network.targets, torch.arange(network.n_genes, device=network.targets.device))
    ):
        raise InputError(f"{purpose} need a network with a row for every gene, in order")


def broadcast_inputs(
    network: nn.Module, start: Tensor, clamp: Tensor | None, offset: Tensor | None
) -> tuple[Tensor, ...]:
    """Broadcast ``start``, ``clamp`` and ``offset`` to [batch, genes], in the network's dtype and on its device."""
    like = next((t for t in chain(network.parameters(), network.buffers()) if t.is_floating_point()), start)
    zero = like.new_zeros(getattr(network, "n_genes", torch.atleast_1d(start).shape[-1]))
    clamp = zero + torch.nan if clamp is None else clamp
    offset = zero if offset is None else offset
    given = [torch.atleast_2d(t).to(zero) for t in (start, clamp, offset)]
    lists_genes = all(t.shape[1:] == zero.shape for t in given)
    batch_sizes = {len(t) for t in given} - {1}
    if not lists_genes or len(batch_sizes) > 1:
        raise InputError(f"got shapes {[tuple(t.shape) for t in given]}; each must be (batch, {len(zero)} genes)")
    return torch.broadcast_tensors(*given)

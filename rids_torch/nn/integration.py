"""What the solvers of steady states and of trajectories share: reading any module as a system, and integrating it."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torchdiffeq import odeint

from rids_torch.errors import InputError
from rids_torch.nn.network import Network

# In units of a row's initial size. Counts span about six orders of magnitude, so a stable system stays below this.
DIVERGED = 1e7
_OVERFLOW = 10 * DIVERGED  # where production is cut off, so that a row that explodes does not stop the others


def size_of(*states: Tensor) -> Tensor:
    """Return the largest finite entry in each row of any of the states, [batch, 1], or 1 where all are zero."""
    entries = torch.cat(states, dim=1).detach().nan_to_num(0.0, 0.0, 0.0)
    largest = entries.abs().amax(1, keepdim=True)
    return torch.where(largest > 0, largest, 1.0)


def bounded(production: Tensor, size: Tensor) -> Tensor:
    """Cut the production off beyond the point of divergence. NaN comes from overflow, so it counts as diverging."""
    return production.nan_to_num(torch.inf).clamp(-_OVERFLOW * size, _OVERFLOW * size)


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
    """Return a module's τ for each gene of the levels ``like``, or None if it has none."""
    tau = _tau_within(network, like.shape[-1])
    return None if tau is None else torch.as_tensor(tau).to(like).expand(like.shape[-1])


def _tau_within(module: nn.Module, genes: int) -> Any:
    """Return a module's own τ or, for a wrapper such as ``DataParallel``, that of the network inside it."""
    if getattr(type(module), "tau", None) is Network.tau and getattr(module, "log_tau", None) is None:
        return None
    if (tau := getattr(module, "tau", None)) is not None:
        return tau
    if "module" in module._modules:  # which is what PyTorch's wrappers call the module that they hold
        return _tau_within(module.get_submodule("module"), genes)
    networks = [part for part in module.modules() if isinstance(part, Network) and len(part.targets) == genes]
    found = [part.tau for part in networks if getattr(part, "log_tau", None) is not None]
    if len(found) > 1:
        raise InputError("the module holds several networks with time constants; give it an attribute tau of its own")
    return found[0] if found else None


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
    candidates = chain(network.parameters(), network.buffers(), [start])
    like = next((t for t in candidates if t.is_floating_point()), start.to(torch.get_default_dtype()))
    zero = like.new_zeros(getattr(network, "n_genes", torch.atleast_1d(start).shape[-1]))
    clamp = zero + torch.nan if clamp is None else clamp
    offset = zero if offset is None else offset
    given = [torch.atleast_2d(t).to(zero) for t in (start, clamp, offset)]
    lists_genes = all(t.shape[1:] == zero.shape for t in given)
    batch_sizes = {len(t) for t in given} - {1}
    if not lists_genes or len(batch_sizes) > 1:
        raise InputError(f"got shapes {[tuple(t.shape) for t in given]}; each must be (batch, {len(zero)} genes)")
    return torch.broadcast_tensors(*given)

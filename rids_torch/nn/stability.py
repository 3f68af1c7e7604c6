"""Keep the learned system stable, as the one that gave the steady states must have been."""

from __future__ import annotations

import torch
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.nn.integration import is_plain, require_all_targets
from rids_torch.nn.network import Network

HIGHEST_LOOP_GAIN = 0.75  # a rule of thumb: a margin below 1, where stability ends
_ITERATIONS = 60  # of the power method; the estimate averages over the second half
_MIN_LEVEL = 0.05  # h can be infinitely steep at zero


@torch.enable_grad()
def loop_gain(network: Network, state: Tensor) -> float:
    """Estimate the spectral radius of the production's Jacobian at ``state`` [genes], by power iteration.

    Below 1 a small disturbance dies away. Regulators that follow a common hidden cause explain each other, and so
    bring it to 1 or more.
    """
    if not is_plain(network):
        raise InputError("the loop gain is known only for an rt.Network without a forward or hooks of its own")
    require_all_targets(network, "loop gains")
    regulators = network.regulators
    x = state[regulators].clamp(min=_MIN_LEVEL).requires_grad_()
    production = network.regulation(x[None], network.weight.detach()[regulators], regulators)[:, 0]
    vector, growth = torch.ones_like(x), []
    for _ in range(_ITERATIONS):
        (vector,) = torch.autograd.grad(production @ vector, x, retain_graph=True)
        growth.append(vector.norm())
        vector = vector / growth[-1].clamp(min=1e-30)
    return float(torch.stack(growth[_ITERATIONS // 2 :]).log().mean().exp())


def stabilise(network: Network, state: Tensor, highest: float = HIGHEST_LOOP_GAIN) -> float:
    """Weaken all edges, in place, until the network's feedback loops are weak enough for ``state`` to be stable.

    The loop gain is the spectral radius of the production's Jacobian. Below 1, a small disturbance dies away. This
    lowers it by scaling ``gain``, and moves the basal rates so that the production at ``state`` stays as it was.

    Args:
        network: an ``rt.Network`` with a row for every gene.
        state: [genes], such as the control's levels.
        highest: the loop gain that is allowed. ``rt.fit`` uses the default. With infinity, it is only measured.

    Returns:
        The loop gain before the change.

    Example:
        >>> network = rt.Network(2, rt.Linear())
        >>> _ = torch.nn.init.constant_(network.A, 1.5)
        >>> round(rt.stabilise(network, torch.ones(2)), 2), network.gain
        (1.5, tensor([0.5000, 0.5000]))
    """
    if not highest > 0:
        raise InputError(f"the highest loop gain must be positive, not {highest}")
    if state.shape != (network.n_genes,):
        raise InputError(f"state has shape {tuple(state.shape)}; it must list the {network.n_genes} genes")
    gain = loop_gain(network, state.detach().to(network.A))
    if gain > highest:
        with torch.no_grad():
            network.basal_rate.lerp_(network(state.to(network.A)), 1 - highest / gain)
            network.gain *= highest / gain
    return gain

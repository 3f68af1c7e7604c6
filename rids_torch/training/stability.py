"""Keep the learned system stable, as the one that gave the steady states must have been."""

from __future__ import annotations

import torch
from torch import Tensor

from rids_torch.nn.network import Network

HIGHEST_LOOP_GAIN = 0.75
_ITERATIONS = 60
_LOWEST = 0.05  # h can be infinitely steep at zero


def loop_gain(network: Network, state: Tensor) -> float:
    """The spectral radius of the production's Jacobian at ``state`` [genes], by power iteration.

    Below 1 a small push dies away. Regulators that follow a common hidden cause explain each other, and so bring it
    to 1 or more.
    """
    regulators = network.regulators
    with torch.enable_grad():
        x = state[regulators].clamp(min=_LOWEST).requires_grad_()
        produced = network.regulation(x[None], network.weight.detach()[regulators], regulators)[:, 0]
    push, growth = torch.ones_like(x), []
    for _ in range(_ITERATIONS):
        (push,) = torch.autograd.grad(produced, x, push, retain_graph=True)
        growth.append(push.norm())
        push = push / growth[-1].clamp(min=1e-30)
    return float(torch.stack(growth[_ITERATIONS // 2 :]).log().mean().exp())


@torch.no_grad()
def stabilise(network: Network, state: Tensor) -> tuple[float, float]:
    """Weaken all edges until the loop gain is low enough, and keep the production at ``state`` as it was.

    Gives the loop gain before, and the factor.
    """
    gain = loop_gain(network, state)
    factor = HIGHEST_LOOP_GAIN / max(gain, HIGHEST_LOOP_GAIN)
    network.basal_rate.lerp_(network(state), 1 - factor)
    network.gain *= factor
    return gain, factor

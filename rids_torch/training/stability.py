"""Keep the learned system stable, as the one that gave the steady states must have been."""

from __future__ import annotations

import torch
from torch import Tensor

from rids_torch.nn.network import Network
from rids_torch.training.duality_gap import inner_product

HIGHEST_LOOP_GAIN = 0.75  # a rule of thumb: a margin below 1, where stability ends
_ITERATIONS = 60  # of the power method; the estimate averages over the second half
_MIN_LEVEL = 0.05  # h can be infinitely steep at zero


def loop_gain(network: Network, state: Tensor) -> float:
    """Estimate the spectral radius of the production's Jacobian at ``state`` [genes], by power iteration.

    Below 1 a small disturbance dies away. Regulators that follow a common hidden cause explain each other, and so
    bring it to 1 or more.
    """
    regulators = network.regulators
    with torch.enable_grad():
        x = state[regulators].clamp(min=_MIN_LEVEL).requires_grad_()
        production = network.regulation(x[None], network.weight.detach()[regulators], regulators)[:, 0]
    vector, growth = torch.ones_like(x), []
    for _ in range(_ITERATIONS):
        (vector,) = torch.autograd.grad(inner_product(production, vector), x, retain_graph=True)
        growth.append(vector.norm())
        vector = vector / growth[-1].clamp(min=1e-30)
    return float(torch.stack(growth[_ITERATIONS // 2 :]).log().mean().exp())


@torch.no_grad()
def stabilise(network: Network, state: Tensor) -> tuple[float, float]:
    """Weaken all edges until the loop gain is low enough, and keep the production at ``state`` as it was.

    Returns the loop gain before, and the factor by which the edges were scaled.
    """
    gain = loop_gain(network, state)
    factor = HIGHEST_LOOP_GAIN / max(gain, HIGHEST_LOOP_GAIN)
    network.basal_rate.lerp_(network(state), 1 - factor)
    network.gain *= factor
    return gain, factor

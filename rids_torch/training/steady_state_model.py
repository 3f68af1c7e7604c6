"""A sparse network as it is trained through its steady states."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.nn.sparse_network import SparseNetwork, SparseWeights

_INTERPOLATION_ERROR = 1e-3  # as a share of a curve's range
_DAMPING = 0.75  # of a round; it stills the swings of a negative feedback with a gain of up to 1.6


class System(NamedTuple):
    """States, clamps and offsets are [genes, batch] here, since an edge then reads one row. A free gene's clamp is NaN.

    Attributes:
        produce_core, produce: from the core's levels to the production of the core, and of all genes.
    """

    core: Tensor
    produce_core: Callable[[Tensor], Tensor]
    produce: Callable[[Tensor], Tensor]
    tau: Tensor

    def rest(self, start: Tensor, clamp: Tensor, offset: Tensor, rounds: int) -> Tensor:
        """Go from the core's ``start`` toward the steady state, by damped iteration."""
        free, push = clamp.isnan(), offset[self.core]
        x = torch.where(free[self.core], start, clamp[self.core])
        pace = _DAMPING * free[self.core].to(x)
        for _ in range(rounds):
            x = x.lerp(self.produce_core(x) + push, pace)
        return torch.where(free, self.produce(x) + offset, clamp)

    def advance(self, x: Tensor, clamp: Tensor, offset: Tensor, elapsed: Tensor) -> Tensor:
        """Over ``elapsed`` [batch], each gene decays exactly toward its production where the core stands half way."""
        free = clamp.isnan()
        x = torch.where(free, x, clamp)
        decay = -elapsed * free / self.tau[:, None]
        start = x[self.core]
        half_way = (self.produce_core(start) + offset[self.core]).lerp(start, (decay[self.core] / 2).exp())
        return (self.produce(half_way) + offset).lerp(x, decay.exp())


class SteadyStateModel(nn.Module):
    """production_i = control_i + Σ_j A_ij · g_j · (h(x_j; b_i) − h(control_j; b_i)), so the control is at rest.

    It shares the response, b and τ with ``network``; ``write_back`` gives that its A and basal rates.

    Attributes:
        a: [edges], the unmasked entries of A, row by row, as ``edges`` describes them.
        core: the genes that have a target. They alone feed back, so they alone need iterating.
    """

    def __init__(self, network: SparseNetwork, control: Tensor) -> None:
        super().__init__()
        self.network, self.control, self.edges = network, control, network.wiring()
        self.core = network.regulators[self.edges.acting]
        self._core_edges = network.wiring(self.core)
        self._into_core = torch.isin(self.edges.target, self.core).nonzero()[:, 0]
        self.a = nn.Parameter(network.weight.detach().flatten()[self.edges.entry])

    def system(self) -> System:
        """At the present parameters."""
        of_core = self._production(self._core_edges, self.a[self._into_core], self.control[self.core])
        return System(self.core, of_core, self._production(self.edges, self.a, self.control), self.network.tau)

    def _production(self, edges: SparseWeights, a: Tensor, control: Tensor) -> Callable[[Tensor], Tensor]:
        product = edges.product(self.network)
        at_rest = product.curves(self.control[self.core, None])
        return lambda x: control[:, None] + product.times(a, product.curves(x) - at_rest)

    @torch.no_grad()
    def write_back(self) -> None:
        network = self.network
        network.A.zero_().view(-1)[self.edges.entry] = self.a
        network.interpolate(self.control.new_tensor([0.0, 1.0]), _INTERPOLATION_ERROR)
        network.basal_rate.add_(self.control - network(self.control))

"""A sparse network as it is trained through its steady states."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from rids_torch.model.sparse import SparseNetwork

_INTERPOLATION_ERROR = 1e-3  # as a share of a curve's range
_DAMPING = 0.75  # of a round; it stills the swings of a negative feedback with a gain of up to 1.6


class RestingNetwork(nn.Module):
    """production_i = control_i + Σ_j A_ij · g_j · (h(x_j; b_i) − h(control_j; b_i)), so the control is at rest.

    It shares the response, b and τ with ``network``; ``write_back`` gives that its A and basal rates. States are
    [genes, batch] here, since an edge then reads one row.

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

    def production(self, *, of_core: bool = False) -> Callable[[Tensor], Tensor]:
        """From the core's levels [core, batch] to the production of all genes, or of the core."""
        curves, shares, pattern = (self._core_edges if of_core else self.edges).product(self.network)
        a, control = (self.a[self._into_core], self.control[self.core]) if of_core else (self.a, self.control)
        values = (a[:, None] * shares).flatten()
        basal = control[:, None] - pattern.multiply(values, curves(self.control[self.core, None]))
        return lambda x: basal + pattern.multiply(values, curves(x))

    def rest(self, start: Tensor, clamp: Tensor, offset: Tensor, rounds: int) -> Tensor:
        """Go from the core's ``start`` toward the steady state, by damped iteration. ``clamp`` is NaN where free."""
        held = ~clamp.isnan()
        produce, push = self.production(of_core=True), offset[self.core]
        x = torch.where(held[self.core], clamp[self.core], start)
        pace = _DAMPING * (~held[self.core]).to(x)
        for _ in range(rounds):
            x = x.lerp(produce(x) + push, pace)
        return torch.where(held, clamp, self.production()(x) + offset)

    @torch.no_grad()
    def write_back(self) -> None:
        network = self.network
        network.A.zero_().view(-1)[self.edges.entry] = self.a
        network.interpolate(self.control.new_tensor([0.0, 1.0]), _INTERPOLATION_ERROR)
        network.basal_rate.add_(self.control - network(self.control))

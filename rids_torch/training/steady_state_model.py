"""The steady-state model: a sparse network in the form that steady-state training differentiates through."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.nn.sparse_network import EdgeIndex, SparseNetwork

_INTERPOLATION_ERROR = 1e-3  # as a fraction of a curve's range
_ALL_BUT_ZERO = 1e-6  # of a gene's range; float32 resolves no less
_DAMPING = 0.75  # the iteration then converges for a negative feedback with a gain of up to 1.6 (< 2 / 0.75 − 1)


def _flat_near_zero(x: Tensor) -> Tensor:
    """Pass no gradient through a level that is all but zero, where x^b is so steep that a cascade would overflow."""
    return torch.where((x > 0) & (x < _ALL_BUT_ZERO), x.detach(), x) if x.requires_grad else x


class System(NamedTuple):
    """The model's differential equations at fixed parameters.

    States, clamps and offsets are [genes, batch] here, since an edge then reads one row. A free gene's clamp is NaN.

    Attributes:
        core: the indices of the genes that have a target.
        core_production, production: map the core's levels to the production of the core, and of all genes.
        tau: [genes], the time constants.
    """

    core: Tensor
    core_production: Callable[[Tensor], Tensor]
    production: Callable[[Tensor], Tensor]
    tau: Tensor

    def rest(self, start: Tensor, clamp: Tensor, offset: Tensor, iterations: int) -> Tensor:
        """Approach the steady state from the core's levels ``start``, by damped fixed-point iteration."""
        free, core_offset = clamp.isnan(), offset[self.core]
        x = torch.where(free[self.core], start, clamp[self.core])
        damping = _DAMPING * free[self.core].to(x)
        for _ in range(iterations):
            x = x.lerp(self.core_production(x) + core_offset, damping)
        return torch.where(free, self.production(x) + offset, clamp)

    def advance(self, x: Tensor, clamp: Tensor, offset: Tensor, elapsed: Tensor) -> Tensor:
        """Advance ``x`` by the times ``elapsed`` [batch], with one step of the exponential midpoint method.

        Each gene decays exactly toward the production that the core's levels give at half that time.
        """
        free = clamp.isnan()
        x = torch.where(free, x, clamp)
        decay = -elapsed * free / self.tau[:, None]
        start = x[self.core]
        midpoint = (self.core_production(start) + offset[self.core]).lerp(start, (decay[self.core] / 2).exp())
        return (self.production(midpoint) + offset).lerp(x, decay.exp())


class SteadyStateModel(nn.Module):
    """A sparse network, parametrised so that the control is a steady state.

    production_i = control_i + Σ_j A_ij · g_j · (h(x_j; b_i) − h(control_j; b_i))

    It shares the response, b and τ with ``network``, whose A and basal rates ``write_back`` sets.

    Attributes:
        a: [edges], the unmasked entries of A, row by row, as ``edges`` indexes them.
        core: the genes that have a target. They alone feed back, so they alone need iterating.
    """

    def __init__(self, network: SparseNetwork, control: Tensor) -> None:
        super().__init__()
        self.network, self.control, self.edges = network, control, network.wiring()
        self.core = network.regulators[self.edges.sources]
        self._core_edges = network.wiring(self.core)
        self._into_core = torch.isin(self.edges.target, self.core).nonzero()[:, 0]
        self.a = nn.Parameter(network.weight.detach().flatten()[self.edges.entry])

    def system(self) -> System:
        """Return the differential equations at the current parameters."""
        core_production = self._production(self._core_edges, self.a[self._into_core], self.control[self.core])
        return System(self.core, core_production, self._production(self.edges, self.a, self.control), self.network.tau)

    def _production(self, edges: EdgeIndex, a: Tensor, control: Tensor) -> Callable[[Tensor], Tensor]:
        product = self.network.product(edges)
        at_control = product.responses(self.control[self.core, None])
        return lambda x: control[:, None] + product.multiply(a, product.responses(_flat_near_zero(x)) - at_control)

    @torch.no_grad()
    def write_back(self) -> None:
        """Copy the trained weights into the network, and set its basal rates so that the control is a steady state."""
        network = self.network
        network.A.zero_().view(-1)[self.edges.entry] = self.a
        network.interpolate(self.control.new_tensor([0.0, 1.0]), _INTERPOLATION_ERROR)
        network.basal_rate.add_(self.control - network(self.control))

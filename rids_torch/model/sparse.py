"""A network on its unmasked edges alone, at a cost in proportion to them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from rids_torch.model.interpolation import reference_curves
from rids_torch.model.network import Network

_INTERPOLATION_ERROR = 1e-3  # as a share of a curve's range
_DAMPING = 0.75  # of a round; it stills the swings of a negative feedback with a gain of up to 1.6


class SparseNetwork(nn.Module):
    """production_i = control_i + Σ_j A_ij · g_j · (h(x_j; b_i) − h(control_j; b_i)), so the control is at rest.

    It shares the response, b and τ with ``network``; ``write_back`` gives that its A and basal rates. States are
    [genes, batch] here, since an edge then reads one row.

    Attributes:
        a: [edges], the entries of A, row by row.
        target, column: [edges], each one's place in A.
        core: the genes that have a target. They alone feed back, so they alone need iterating.
    """

    def __init__(self, network: Network, control: Tensor) -> None:
        super().__init__()
        self.network, self.control = network, control
        self.target, self.column = network.mask.nonzero(as_tuple=True)
        self.core, self._source = network.regulators[self.column].unique(return_inverse=True)
        self._into_core = torch.isin(self.target, self.core).nonzero()[:, 0]
        self.a = nn.Parameter(network.weight.detach()[self.target, self.column])
        self._patterns: dict[tuple[bool, int | None], _Pattern] = {}

    def production(self, *, of_core: bool = False) -> Callable[[Tensor], Tensor]:
        """From the core's levels [core, batch] to the production of all genes, or of the core."""
        network = self.network
        genes, edges = (self.core, self._into_core) if of_core else (network.targets, slice(None))
        target, source = self.target[edges], self._source[edges]
        weight = (self.a * network.gain[self.column])[edges]
        curves, rows, shares = self._curves(target, source)
        weight = (weight[:, None] * shares).flatten()
        if (of_core, network.order) not in self._patterns:
            row = torch.searchsorted(genes, target).repeat_interleave(rows.shape[1])
            self._patterns[of_core, network.order] = _Pattern(row, rows.flatten(), len(genes))
        pattern = self._patterns[of_core, network.order]

        def regulation(x: Tensor) -> Tensor:
            return pattern.multiply(weight, curves(x))

        basal = self.control[genes, None] - regulation(self.control[self.core, None])
        return lambda x: basal + regulation(x)

    def _curves(self, target: Tensor, source: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor, Tensor]:
        """A table of h as a function of the core's levels; which of its rows each edge mixes, and in what shares."""
        network = self.network
        if not network.shares_curve and network.order is None:  # a row for each edge
            b, own = network.b[target, None], torch.arange(len(target), device=target.device)[:, None]
            return lambda x: network.response(x[source], b), own, torch.ones_like(own)
        nodes, shares = network.log_b[:1].exp(), torch.ones_like(self.control)[:, None]
        if network.order is not None and not network.shares_curve:
            nodes, shares = reference_curves(network.log_b, network.order)
        rows = source[:, None] + len(self.core) * torch.arange(len(nodes), device=source.device)
        return lambda x: network.response(x[None], nodes[:, None, None]).flatten(0, 1), rows, shares[target]

    def rest(self, start: Tensor, clamp: Tensor, offset: Tensor, rounds: int) -> Tensor:
        """Go from ``start`` toward the steady state, by damped fixed-point iteration. ``clamp`` is NaN where free."""
        held, level = ~clamp.isnan(), clamp.nan_to_num()
        produce, push = self.production(of_core=True), offset[self.core]
        x = torch.where(held, level, start)[self.core]
        pace = _DAMPING * (~held[self.core]).to(x)
        for _ in range(rounds):
            x = x.lerp(produce(x) + push, pace)
        return torch.where(held, level, self.production()(x) + offset)

    @torch.no_grad()
    def write_back(self) -> None:
        network = self.network
        network.A.zero_()[self.target, self.column] = self.a
        network.interpolate(self.control.new_tensor([0.0, 1.0]), _INTERPOLATION_ERROR)
        network.basal_rate.add_(self.control - network(self.control))


class _Pattern:
    """Where the entries of a sparse matrix lie; ``row`` is in order."""

    def __init__(self, row: Tensor, column: Tensor, rows: int) -> None:
        self.column, self.starts = column, torch.searchsorted(row, torch.arange(rows, device=row.device))
        self.sorted_columns, self.by_column = column.sort(stable=True)
        self.row_by_column = row[self.by_column]

    def multiply(self, values: Tensor, dense: Tensor) -> Tensor:
        return _WithFastGradient.apply(_bags(self.column, dense.detach(), self.starts, values), dense, values, self)

    def transposed(self, values: Tensor, dense: Tensor, columns: int) -> Tensor:
        starts = torch.searchsorted(self.sorted_columns, torch.arange(columns, device=dense.device))
        return _bags(self.row_by_column, dense, starts, values[self.by_column])


def _bags(index: Tensor, dense: Tensor, starts: Tensor, values: Tensor) -> Tensor:
    """A sparse matrix times a dense one."""
    return nn.functional.embedding_bag(index, dense.contiguous(), starts, mode="sum", per_sample_weights=values)


class _WithFastGradient(torch.autograd.Function):
    """Gives a product its gradient in the dense factor. ``embedding_bag``'s own sorts the entries at every call."""

    @staticmethod
    def forward(ctx: Any, product: Tensor, dense: Tensor, values: Tensor, pattern: _Pattern) -> Tensor:
        ctx.values, ctx.pattern, ctx.columns = values.detach(), pattern, len(dense)
        return product.view_as(product)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        gradient = gradient.contiguous()
        dense = ctx.pattern.transposed(ctx.values, gradient, ctx.columns) if ctx.needs_input_grad[1] else None
        return gradient, dense, None, None

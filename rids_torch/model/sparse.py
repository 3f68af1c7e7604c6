"""A network whose A holds a short list of regulators for each target, so that its cost follows the edges kept."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.model.interpolation import reference_curves
from rids_torch.model.network import Network
from rids_torch.model.pattern import Pattern

Rows = Tensor | slice
_REMEMBERED = 4  # wirings; an integration goes back and forth between two


class SparseNetwork(Network):
    """``Network`` with A and its mask as [targets, list]. ``columns`` gives each entry's place among the regulators.

    Neither the lists nor the mask may change, since the unmasked entries are looked up once.
    """

    def __init__(self, n_genes: int, response: nn.Module, *, columns: Tensor, **options: Any) -> None:
        self.listed = columns.cpu()  # a plain attribute at first: the base class sizes A by it, before buffers exist
        super().__init__(n_genes, response, **options)
        self.register_buffer("listed", self.__dict__.pop("listed"))
        self._wirings: dict[tuple, tuple[Rows, Wiring]] = {}

    @property
    def columns(self) -> Tensor:
        return self.listed

    def wiring(self, rows: Rows = slice(None)) -> Wiring:
        key = (rows.indices(len(self.A)) if isinstance(rows, slice) else id(rows), self.A.device)
        known = self._wirings.get(key)
        if known is None:
            if len(self._wirings) >= _REMEMBERED:
                self._wirings.clear()
            known = self._wirings[key] = rows, Wiring(self, rows)  # holding ``rows`` keeps its id from being reused
        return known[1]

    def regulation_of(self, inputs: Tensor, rows: Rows = slice(None), *, centre: bool = False) -> Callable:
        wiring = self.wiring(rows)
        product = wiring.product(self)
        table = product.curves(inputs.T[wiring.acting])
        if centre:
            table = table - table.detach().mean(1, keepdim=True)
        return lambda weight: product.times(weight.flatten()[wiring.entry], table)

    def spread(self, values: Tensor) -> Tensor:
        """From [targets, list] to [targets, regulators], with zeros for the pairs that are not listed."""
        return values.new_zeros(len(values), len(self.regulators)).scatter_(1, self.columns, values)

    @torch.no_grad()
    def dense(self) -> Network:
        """The same network, with a column of A for every regulator. It shares the response."""
        network = Network(self.n_genes, self.response, regulators=self.regulators, targets=self.targets).to(self.A)
        network.A.copy_(self.spread(self.A))
        network.mask, network.gain = self.spread(self.mask), self.gain.clone()
        network.log_b, network.basal_rate, network.log_tau = deepcopy((self.log_b, self.basal_rate, self.log_tau))
        network.nonnegative, network.order, network.training = self.nonnegative, self.order, self.training
        return network

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_wirings": {}}


class Product(NamedTuple):
    """Attributes:
    curves: from the levels of the acting regulators, [acting, batch], to a table of h, [curves, batch].
    shares: [edges, some], how much each edge takes of its rows of that table, its regulator's gain included.
    """

    curves: Callable[[Tensor], Tensor]
    shares: Tensor
    pattern: Pattern

    def times(self, weight: Tensor, table: Tensor) -> Tensor:
        """From [edges] to [rows, batch]."""
        return self.pattern.multiply((weight[:, None] * self.shares).flatten(), table)


class Wiring:
    """The unmasked entries of some rows of A.

    Attributes:
        acting: the places of the regulators that have a target in any row, in order.
        row, target, column, source: [edges], each one's place among these rows, all rows, the regulators and
            ``acting``.
        entry: [edges], its place in these rows of A, flattened.
    """

    def __init__(self, network: SparseNetwork, rows: Rows) -> None:
        mask = network.mask[rows]
        self.rows, (self.row, place) = len(mask), mask.nonzero(as_tuple=True)
        self.entry = self.row * mask.shape[1] + place
        self.target = torch.arange(len(network.mask), device=mask.device)[rows][self.row]
        self.column = network.columns[self.target, place]
        self.acting = network.columns[network.mask].unique()
        self.source = torch.searchsorted(self.acting, self.column)
        self._patterns: dict[int | None, Pattern] = {}

    def product(self, network: Network) -> Product:
        """At the network's present b."""
        gain = network.gain[self.column, None]
        if not network.shares_curve and network.order is None:  # a row of the table for each edge
            b = network.b[self.target, None]
            return Product(lambda x: network.response(x[self.source], b), gain, self._pattern(None))
        nodes, shares = network.log_b[:1].exp(), gain
        if network.order is not None and not network.shares_curve:
            nodes, mixture = reference_curves(network.log_b, network.order)
            shares = gain * mixture[self.target]

        def curves(x: Tensor) -> Tensor:
            return network.response(x[None], nodes[:, None, None]).expand(len(nodes), -1, -1).flatten(0, 1)

        return Product(curves, shares, self._pattern(len(nodes)))

    def _pattern(self, nodes: int | None) -> Pattern:
        if nodes not in self._patterns:
            if nodes is None:
                read = torch.arange(len(self.row), device=self.row.device)
            else:
                read = self.source[:, None] + len(self.acting) * torch.arange(nodes, device=self.row.device)
            self._patterns[nodes] = Pattern(self.row.repeat_interleave(nodes or 1), read.flatten(), self.rows)
        return self._patterns[nodes]

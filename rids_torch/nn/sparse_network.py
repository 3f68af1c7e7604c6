"""A network whose A holds a short list of regulators for each target, so that its cost follows the edges kept."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.nn.interpolation import reference_curves
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_matmul import Pattern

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
        self._wirings: dict[tuple, tuple[Rows, SparseWeights]] = {}

    @property
    def columns(self) -> Tensor:
        return self.listed

    def wiring(self, rows: Rows = slice(None)) -> SparseWeights:
        key = (rows.indices(len(self.A)) if isinstance(rows, slice) else id(rows), self.A.device)
        known = self._wirings.get(key)
        if known is None:
            if len(self._wirings) >= _REMEMBERED:
                self._wirings.clear()
            known = self._wirings[key] = (
                rows,
                SparseWeights(self, rows),
            )  # holding ``rows`` keeps its id from being reused
        return known[1]

    def regulation_of(self, inputs: Tensor, rows: Rows = slice(None), *, centre: bool = False) -> Callable:
        wiring = self.wiring(rows)
        product = wiring.product(self)
        table = product.curves(inputs.T[wiring.acting])
        if centre:
            table = table - table.detach().mean(2, keepdim=True)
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
    curves: from the levels of the acting regulators, [acting, batch], to a table of h, [rows of it, curves, batch].
    gain: [edges], that of each one's regulator.
    mixture: [rows, curves, 1], each target's share in the curves, if there are several.
    """

    curves: Callable[[Tensor], Tensor]
    gain: Tensor
    pattern: Pattern
    mixture: Tensor | None = None

    def times(self, weight: Tensor, table: Tensor) -> Tensor:
        """From [edges] to [rows, batch]."""
        sums = self.pattern.multiply(weight * self.gain, table.flatten(1))
        return sums if self.mixture is None else (sums.unflatten(1, table.shape[1:]) * self.mixture).sum(1)


class SparseWeights:
    """The unmasked entries of some rows of A.

    Attributes:
        targets: these rows, among all.
        acting: the places of the regulators that have a target in any row, in order.
        row, target, column, source: [edges], each one's place among these rows, all rows, the regulators and
            ``acting``.
        entry: [edges], its place in these rows of A, flattened.
    """

    def __init__(self, network: SparseNetwork, rows: Rows) -> None:
        mask = network.mask[rows]
        self.row, place = mask.nonzero(as_tuple=True)
        self.entry = self.row * mask.shape[1] + place
        self.targets = torch.arange(len(network.mask), device=mask.device)[rows]
        self.target = self.targets[self.row]
        self.column = network.columns[self.target, place]
        self.acting = network.columns[network.mask].unique()
        self.source = torch.searchsorted(self.acting, self.column)
        self._by_source = Pattern(self.row, self.source, len(mask))
        self._by_edge = Pattern(self.row, torch.arange(len(self.row), device=mask.device), len(mask))

    def product(self, network: Network) -> Product:
        """At the network's present b."""
        gain = network.gain[self.column]
        if network.shares_curve:
            b = network.log_b[:1].exp()
            return Product(lambda x: network.response(x[:, None], b), gain, self._by_source)
        if network.order is None:
            b = network.b[self.target, None, None]
            return Product(lambda x: network.response(x[self.source, None], b), gain, self._by_edge)
        nodes, mixture = reference_curves(network.log_b, network.order)

        def curves(x: Tensor) -> Tensor:
            return network.response(x[:, None], nodes[:, None]).expand(-1, len(nodes), -1)

        return Product(curves, gain, self._by_source, mixture[self.targets, :, None])

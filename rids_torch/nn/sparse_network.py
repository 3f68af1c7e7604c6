"""A network whose A holds a short list of regulators for each target, so that its cost follows the edges kept."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.nn.interpolation import CurveBasis
from rids_torch.nn.network import Network
from rids_torch.nn.response import evaluate, per_regulator
from rids_torch.nn.sparse_matmul import SparsityPattern

Rows = Tensor | slice
_CACHE_SIZE = 4  # edge indices; an integration alternates between two


class SparseNetwork(Network):
    """A ``Network`` that stores A and its mask as [targets, list]: the ELLPACK sparse format.

    ``columns``, of the same shape, gives each entry's index among the regulators. Neither it nor the mask may change,
    since the index of the unmasked entries is cached.
    """

    def __init__(self, n_genes: int, response: nn.Module, *, columns: Tensor, **options: Any) -> None:
        self.listed = columns.cpu()  # a plain attribute at first: the base class sizes A by it, before buffers exist
        super().__init__(n_genes, response, **options)
        self.register_buffer("listed", self.__dict__.pop("listed"))
        self._edge_cache: dict[tuple, tuple[Rows, EdgeIndex]] = {}

    @property
    def columns(self) -> Tensor:
        return self.listed

    def wiring(self, rows: Rows = slice(None)) -> EdgeIndex:
        """Return the index of the unmasked entries in these rows of A."""
        key = (rows.indices(len(self.A)) if isinstance(rows, slice) else id(rows), self.A.device)
        cached = self._edge_cache.get(key)
        if cached is None:
            if len(self._edge_cache) >= _CACHE_SIZE:
                self._edge_cache.clear()
            # Holding ``rows`` keeps its id from being reused.
            cached = self._edge_cache[key] = rows, EdgeIndex(self, rows)
        return cached[1]

    def product(self, edges: EdgeIndex) -> SparseProduct:
        """Prepare the product A · g · h over ``edges``, at the current b."""
        gain = self.gain[edges.column]
        genes = self.regulators[edges.sources, None, None] if per_regulator(self.response) else None
        if basis := self._curve_basis(edges.targets):

            def responses(x: Tensor) -> Tensor:
                return evaluate(self.response, x[:, None], basis.b[:, None], genes).expand(-1, len(basis.b), -1)

            return SparseProduct(responses, gain, edges.by_source, basis)
        b, genes = self.b[edges.target, None, None], None if genes is None else genes[edges.source]
        return SparseProduct(lambda x: evaluate(self.response, x[edges.source, None], b, genes), gain, edges.by_edge)

    def regulation_of(self, inputs: Tensor, rows: Rows = slice(None), *, centre: bool = False) -> Callable:
        edges = self.wiring(rows)
        product = self.product(edges)
        h = product.responses(inputs.T[edges.sources])
        if centre:
            h = h - h.detach().mean(2, keepdim=True)
        return lambda weight: product.multiply(weight.flatten()[edges.entry], h)

    def _regulation_by(self, weight: Tensor, rows: Rows = slice(None)) -> Callable[[Tensor], Tensor]:
        edges = self.wiring(rows)
        product, values = self.product(edges), weight.flatten()[edges.entry]
        return lambda inputs: product.multiply(values, product.responses(inputs.T[edges.sources]))

    def spread(self, values: Tensor) -> Tensor:
        """Scatter ``values`` from [targets, list] to [targets, regulators], with zeros for the pairs not listed."""
        return values.new_zeros(len(values), len(self.regulators)).scatter_(1, self.columns, values)

    def dense(self) -> Network:
        """Return the same network with a column of A for every regulator. The two share the response."""
        return with_regulators(self, torch.arange(len(self.regulators), device=self.A.device))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_edge_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_edge_cache": {}} | state)  # release 2 pickled it under another name


@torch.no_grad()
def with_regulators(network: Network, kept: Tensor) -> Network:
    """Return a network, sparse or not, as a dense one that shares its response.

    ``kept`` are the indices, ascending, of the regulators that stay. They must include all that have an allowed edge.
    """
    dense = Network(network.n_genes, network.response, regulators=network.regulators[kept], targets=network.targets)
    dense = dense.to(network.A)
    row, slot = network.mask.nonzero(as_tuple=True)
    column = torch.searchsorted(kept, network.columns.expand_as(network.mask)[row, slot])
    dense.A[row, column] = network.A[row, slot]
    dense.mask.fill_(False)[row, column] = True
    dense.gain = network.gain[kept]
    dense.log_b, dense.basal_rate, dense.log_tau = deepcopy((network.log_b, network.basal_rate, network.log_tau))
    dense.nonnegative, dense.order, dense.training = network.nonnegative, network.order, network.training
    dense.b_bounds = network.b_bounds
    return dense


class SparseProduct(NamedTuple):
    """The product A · g · h in two steps, so that h can be centred in between.

    Attributes:
        responses: maps the sources' levels, [sources, batch], to h. That is [sources, curves, batch] with a ``basis``,
            and [edges, 1, batch] without.
        gain: [edges], the gain of each edge's regulator.
        pattern: which row of h each edge reads, and which row of the product it adds to.
        basis: the curves at which h is evaluated. None if each edge is evaluated at its target's b.
    """

    responses: Callable[[Tensor], Tensor]
    gain: Tensor
    pattern: SparsityPattern
    basis: CurveBasis | None = None

    def multiply(self, weight: Tensor, h: Tensor) -> Tensor:
        """Sum weight · gain · h over each row's edges. ``weight`` is [edges], and the result [rows, batch]."""
        sums = self.pattern.multiply(weight * self.gain, h.flatten(1))
        return self.basis.combine(sums) if self.basis else sums


class EdgeIndex:
    """The coordinates of the edges, which are the unmasked entries, in some rows of A.

    Attributes:
        targets: [rows], the indices of these rows in A.
        sources: the indices, in ascending order, of the regulators that have an edge in any row of A.
        row, target: [edges], each edge's index among these rows, and among all rows.
        column, source: [edges], each edge's index among the regulators, and in ``sources``.
        entry: [edges], each edge's index in these rows of A, flattened.
    """

    def __init__(self, network: SparseNetwork, rows: Rows) -> None:
        mask = network.mask[rows]
        self.row, slot = mask.nonzero(as_tuple=True)
        self.entry = self.row * mask.shape[1] + slot
        self.targets = torch.arange(len(network.mask), device=mask.device)[rows]
        self.target = self.targets[self.row]
        self.column = network.columns[self.target, slot]
        self.sources = network.columns[network.mask].unique()
        self.source = torch.searchsorted(self.sources, self.column)

    @cached_property
    def by_source(self) -> SparsityPattern:
        """The pattern [rows, sources], for an h that is evaluated once per source."""
        return SparsityPattern(self.row, self.source, len(self.targets))

    @cached_property
    def by_edge(self) -> SparsityPattern:
        """The pattern [rows, edges], for an h that is evaluated once per edge."""
        return SparsityPattern(self.row, torch.arange(len(self.row), device=self.row.device), len(self.targets))

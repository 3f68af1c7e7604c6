"""The paper's model, dx/dt = A·h(x) + basal rate − x, on random graphs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.nn.dynamics import relax
from rids_torch.nn.response import Hill
from rids_torch.simulation.designs import Culture
from rids_torch.wording import count

GRAPHS = ("er", "regular", "scale-free")


def paper_response(x: Tensor) -> Tensor:
    """Return the paper's response function, h(x) = √x / (1 + √x)."""
    return Hill()(x, x.new_tensor([0.5]))


@dataclass(frozen=True, repr=False)
class System:
    """A known network with the paper's dynamics, dx/dt = A·h(x) + basal rate − x.

    Attributes:
        A: the weights, as a sparse [target, regulator] matrix.
        basal_rate: [genes].
        response: h.
    """

    A: sparse.csr_array
    basal_rate: np.ndarray
    response: Callable[[Tensor], Tensor] = paper_response

    def __repr__(self) -> str:
        return f"System({count(len(self.basal_rate), 'gene')}, {count(self.A.nnz, 'edge')})"

    def steady_states(self, knockouts: list[tuple[int, ...]]) -> np.ndarray:
        """Integrate with fourth-order Runge–Kutta until each condition comes to rest.

        Args:
            knockouts: for each condition, the indices of the genes that are held at zero.

        Returns:
            The levels, [conditions, genes].

        Example:
            >>> study.system.steady_states([(), (0, 1)]).shape
            (2, 12)
        """
        free = torch.ones(len(knockouts), len(self.basal_rate), dtype=torch.float64)
        for row, genes in enumerate(knockouts):
            free[row, list(genes)] = 0

        def free_production(x: Tensor, rows: Tensor) -> Tensor:
            return torch.from_numpy(self.production(x)) * free[rows]

        rest = relax(free_production, free, tolerance=1e-12, max_time=1000, step=0.5)
        if not rest.settled.all():
            raise InputError("this random network does not come to rest; try another --seed or a lower --degree")
        return rest.x.numpy()

    @cached_property
    def _regulating(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The genes that regulate any other, and their columns of A."""
        genes = np.unique(self.A.indices)
        return genes, self.A[:, genes]

    def production(self, x: Tensor) -> np.ndarray:
        """Return A·h(x) + basal rate, for levels of [samples, genes]."""
        genes, columns = self._regulating
        return (columns @ self.response(x[:, genes]).numpy().T).T + self.basal_rate


class PaperModel:
    """A ``System`` on any of the graphs, as a model for ``simulate_study``. Most have the paper's Hill coefficient."""

    def __init__(self, rng: np.random.Generator, genes: int, regulators: int, degree: float, graph: str = "") -> None:
        graph = graph or str(rng.choice(GRAPHS))
        degree = int(np.clip(degree, 1, regulators // 2))
        signed = rng.random() < 0.5
        system = random_system(genes, graph, degree, signed=signed, n_regulators=regulators, rng=rng)
        b = 0.5 if rng.random() < 0.7 or not signed else rng.uniform(0.5, 1.5)

        def response(x: Tensor) -> Tensor:
            power = x.numpy() ** b  # ``Hill`` rounds differently, which would change the classifier's training examples
            return torch.from_numpy(power / (1 + power))

        self.system = replace(system, response=response)
        self.signs = np.sign(system.A[:, :regulators].toarray()).astype(np.int8)

    def abundance(self, cultures: list[Culture], dose: np.ndarray) -> np.ndarray:
        """Return the steady states, [samples, genes], by damped fixed-point iteration.

        Unlike ``System.steady_states``, this takes any dose, has a fixed cost and never refuses a network.
        """
        x = dose.copy()
        for _ in range(60):  # h is so flat that this leaves only rounding
            x = 0.2 * x + 0.8 * dose * self.system.production(torch.from_numpy(x))
        return x


def random_system(
    n_genes: int, graph: str, degree: float, *, signed: bool, n_regulators: int, rng: np.random.Generator
) -> System:
    """Draw a network with weights uniform in (0, 1], in which the first ``n_regulators`` genes regulate.

    ``degree`` is the mean in-degree. Unsigned Erdős–Rényi and regular networks are the paper's and have no basal rate.
    The others get one that outweighs a gene's repressors, so that levels stay positive.
    """
    if graph not in GRAPHS:
        raise InputError(f"unknown graph {graph!r}; choose from {', '.join(GRAPHS)}")
    if not 0 < degree <= n_regulators / 2:
        raise InputError(f"--degree must be above 0 and at most {n_regulators / 2:g}, half the number of regulators")
    if graph == "regular":
        sources = _regular(n_genes, n_regulators, degree, rng)
    else:
        # A rank-size law with exponent 0.8 gives out-degrees a power-law tail with exponent 2.25.
        out_weight = rng.permutation(np.arange(1, n_regulators + 1) ** (-0.8 if graph == "scale-free" else 0.0))
        probability = degree * out_weight / out_weight.sum()
        sources = [
            np.setdiff1d(np.flatnonzero(rng.random(n_regulators) < probability), gene) for gene in range(n_genes)
        ]
    starts = np.cumsum([0, *map(len, sources)])
    weights = 1 - rng.random(starts[-1])
    if signed:
        weights *= rng.choice([-1, 1], len(weights))
    A = sparse.csr_array((weights, np.concatenate(sources), starts), shape=(n_genes, n_genes))
    if signed or graph == "scale-free":
        return System(A, rng.uniform(0.2, 1, n_genes) + (abs(A) - A).sum(1) / 2)
    return System(A, np.zeros(n_genes))


def _regular(n_genes: int, n_regulators: int, degree: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Draw each gene's regulators by the configuration model, and then swap away self-loops and repeated edges."""
    if degree != int(degree):
        raise InputError(f"a regular graph needs a whole --degree, not {degree}")
    sources = rng.permutation(np.arange(n_genes * int(degree)) % n_regulators).reshape(n_genes, -1)
    for gene, row in enumerate(sources):
        for slot in range(len(row)):
            while row[slot] == gene or row[slot] in row[:slot]:
                other, other_slot = rng.integers(n_genes), rng.integers(len(row))
                if other > gene or (other < gene and row[slot] != other and row[slot] not in sources[other]):
                    row[slot], sources[other, other_slot] = sources[other, other_slot], row[slot]
                elif other == gene:  # a way out when no swap is left, at the price of one uneven out-degree
                    row[slot] = rng.integers(n_regulators) if rng.random() < 0.01 else row[slot]
    return list(np.sort(sources))

"""Random networks and their steady states under knockouts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.nn.dynamics import relax
from rids_torch.nn.response import Hill

GRAPHS = ("er", "regular", "scale-free")


def paper_response(x: Tensor) -> Tensor:
    """√x / (1 + √x)."""
    return Hill()(x, x.new_tensor([0.5]))


@dataclass(frozen=True)
class System:
    """A known network: A as a sparse [target, regulator] matrix, the basal rates, and h."""

    A: sparse.csr_array
    basal_rate: np.ndarray
    response: Callable[[Tensor], Tensor] = paper_response

    def steady_states(self, knockouts: list[tuple[int, ...]]) -> np.ndarray:
        """[conditions, genes]: where fourth-order Runge–Kutta comes to rest with the given genes held at zero."""
        free = torch.ones(len(knockouts), len(self.basal_rate), dtype=torch.float64)
        for row, genes in enumerate(knockouts):
            free[row, list(genes)] = 0
        active = np.unique(self.A.indices)
        columns = self.A[:, active]

        def production(x: Tensor, rows: Tensor) -> Tensor:
            return torch.from_numpy((columns @ self.response(x[:, active]).numpy().T).T + self.basal_rate) * free[rows]

        rest = relax(production, free, tolerance=1e-12, max_time=1000, step=0.5)
        if not rest.settled.all():
            raise InputError("this random network does not come to rest; try another --seed or a lower --degree")
        return rest.x.numpy()


def random_system(
    n_genes: int, graph: str, degree: float, *, signed: bool, n_regulators: int, rng: np.random.Generator
) -> System:
    """Weights are uniform in (0, 1] and the first ``n_regulators`` genes regulate; ``degree`` is the mean in-degree.

    Unsigned Erdős–Rényi and regular networks are the paper's and have no basal rate. The others get one that
    outweighs a gene's repressors, so that levels stay positive.
    """
    if graph not in GRAPHS:
        raise InputError(f"unknown graph {graph!r}; choose from {', '.join(GRAPHS)}")
    if not 0 < degree <= n_regulators / 2:
        raise InputError(f"--degree must be above 0 and at most {n_regulators / 2:g}, half the number of regulators")
    if graph == "regular":
        sources = _regular(n_genes, n_regulators, degree, rng)
    else:
        # A rank-size law with exponent 0.8 gives out-degrees a power-law tail with exponent 2.25.
        reach = rng.permutation(np.arange(1, n_regulators + 1) ** (-0.8 if graph == "scale-free" else 0.0))
        chance = degree * reach / reach.sum()
        sources = [np.setdiff1d(np.flatnonzero(rng.random(n_regulators) < chance), gene) for gene in range(n_genes)]
    starts = np.cumsum([0, *map(len, sources)])
    weights = 1 - rng.random(starts[-1])
    if signed:
        weights *= rng.choice([-1, 1], len(weights))
    A = sparse.csr_array((weights, np.concatenate(sources), starts), shape=(n_genes, n_genes))
    if signed or graph == "scale-free":
        return System(A, rng.uniform(0.2, 1, n_genes) + (abs(A) - A).sum(1) / 2)
    return System(A, np.zeros(n_genes))


def _regular(n_genes: int, n_regulators: int, degree: float, rng: np.random.Generator) -> list[np.ndarray]:
    """Deal each regulator out equally often, then swap away self-loops and repeats."""
    if degree != int(degree):
        raise InputError(f"a regular graph needs a whole --degree, not {degree}")
    sources = rng.permutation(np.arange(n_genes * int(degree)) % n_regulators).reshape(n_genes, -1)
    for gene, row in enumerate(sources):
        for slot in range(len(row)):
            while row[slot] == gene or row[slot] in row[:slot]:
                other, place = rng.integers(n_genes), rng.integers(len(row))
                if other > gene or (other < gene and row[slot] != other and row[slot] not in sources[other]):
                    row[slot], sources[other, place] = sources[other, place], row[slot]
                elif other == gene:  # a way out when no swap is left, at the price of one uneven out-degree
                    row[slot] = rng.integers(n_regulators) if rng.random() < 0.01 else row[slot]
    return list(np.sort(sources))

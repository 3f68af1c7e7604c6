"""Simulate a genome-wide CRISPRi screen: thousands of knockdowns, most with few effects or none, in shallow cells."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

_CONTROL_SHARE = 0.05  # of the cells, as in Replogle et al. (2022)
_CELL_DISPERSION = 0.2  # of a cell's counts, beyond Poisson noise
_ROUNDS = 4  # that a change is passed on; each passes on under half
_CELLS_AT_ONCE = 500


@dataclass(frozen=True, eq=False)
class Screen:
    """A screen in which the first genes are knocked down, one at a time.

    Attributes:
        levels: [measured genes] the mean count in a control cell. Any further genes are not measured.
        weights: [genes, genes] the true edges, as the target's log2 change when the source is lost.
        log2fc: [perturbations, genes] each knockdown's direct and indirect effects.
    """

    levels: np.ndarray
    weights: sparse.csr_array
    log2fc: sparse.csr_array

    @property
    def genes(self) -> np.ndarray:
        return np.array([f"G{number + 1}" for number in range(self.weights.shape[0])], dtype=object)

    @property
    def measured(self) -> np.ndarray:
        return self.genes[: len(self.levels)]

    @property
    def edges(self) -> set[tuple[str, str]]:
        """The true (source, target) pairs."""
        targets, sources = self.weights.nonzero()
        return set(zip(self.genes[sources], self.genes[targets], strict=True))

    def cells(
        self, rng: np.random.Generator, per_target: int, lanes: int = 1, lane_sd: float = 0.1
    ) -> tuple[pd.DataFrame, Iterator[sparse.csr_array]]:
        """Return the cells' annotations, and their counts in blocks of rows. ``lane_sd`` is on the log scale."""
        target = rng.permutation(self._targets(per_target))
        lane = rng.integers(lanes, size=len(target))
        lane_factors = rng.lognormal(0, lane_sd, (lanes, len(self.levels)))

        def blocks() -> Iterator[sparse.csr_array]:
            for rows in np.array_split(np.arange(len(target)), -(-len(target) // _CELLS_AT_ONCE)):
                means = self._means(target[rows]) * lane_factors[lane[rows]] * rng.lognormal(0, 0.3, (len(rows), 1))
                means *= rng.standard_gamma(1 / _CELL_DISPERSION, means.shape, np.float32) * _CELL_DISPERSION
                yield sparse.csr_array(rng.poisson(means).astype(np.int32))

        obs = pd.DataFrame({"gene": np.append(self.genes, "non-targeting")[target], "gem_group": lane + 1})
        return obs.rename(index="cell{}".format), blocks()

    def pseudobulk(self, rng: np.random.Generator, per_target: int) -> pd.DataFrame:
        """Return a table with the summed counts of each knockdown, and of like numbers of control cells."""
        target = self._targets(1)
        cells = np.ceil(per_target * rng.lognormal(0, 0.4, (len(target), 1)))
        shape = cells / _CELL_DISPERSION
        counts = rng.poisson(self._means(target) * cells * rng.gamma(shape, 1 / shape, (len(target), len(self.levels))))
        labels = pd.Series(np.append(self.genes, "control")[target], name="perturbation")
        return pd.concat([labels, pd.DataFrame(counts, columns=self.measured)], axis=1)

    def _targets(self, per_target: int) -> np.ndarray:
        """Return the perturbed gene of each cell or sample, −1 for a control."""
        perturbed = np.repeat(np.arange(self.log2fc.shape[0]), per_target)
        return np.append(np.full(max(round(_CONTROL_SHARE * len(perturbed)), per_target), -1), perturbed)

    def _means(self, target: np.ndarray) -> np.ndarray:
        changes = self.log2fc[target][:, : len(self.levels)].tocoo()
        means = np.tile(self.levels, (len(target), 1))
        means[changes.row, changes.col] *= 2 ** (changes.data * (target[changes.row] >= 0))
        return means


def random_screen(
    rng: np.random.Generator,
    perturbations: int,
    genes: int,
    degree: float = 5.0,
    silent: float = 0.5,
    level: float = 0.7,
) -> Screen:
    """Draw a screen's network and effects.

    Args:
        genes: how many are measured.
        degree: the mean number of a perturbed gene's direct targets.
        silent: the share of the perturbed genes that have none.
        level: the median gene's count in a cell.
    """
    levels = level * rng.lognormal(0, 1, genes)
    breadth = rng.lognormal(0, rng.uniform(0, 1), perturbations) * (rng.random(perturbations) >= silent)
    n_targets = rng.poisson(breadth * degree / max(breadth.mean(), 1e-9)).clip(max=genes // 4)
    sources = np.repeat(np.arange(perturbations), n_targets)
    targets = np.concatenate([rng.choice(genes, n, replace=False) for n in n_targets])
    sizes = rng.choice([-1, 1], len(sources)) * rng.uniform(0.6, 2.2, len(sources)) * (sources != targets)
    weights = sparse.csr_array((sizes, (targets, sources)), shape=(max(genes, perturbations),) * 2)
    weights.eliminate_zeros()
    remaining = rng.uniform(0.1, 0.4, perturbations)
    own = sparse.eye_array(perturbations, weights.shape[0], format="csr")
    passed_on, others = rng.uniform(0, 0.4), 0 * own
    for _ in range(_ROUNDS):
        lost = own.multiply(1 - remaining[:, None]) - passed_on * others.tanh()
        others = lost @ weights.T
        others = others - others.multiply(own)
    return Screen(levels, weights, sparse.csr_array(others + own.multiply(np.log2(remaining)[:, None])))

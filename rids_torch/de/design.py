"""Which samples are compared with which: the perturbation and the batch of each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rids_torch.data.dataset import Condition
from rids_torch.stats import group_sums, indicator_matrix, safe_divide

_SWEEPS = 6  # each at least halves the error that is left where most batches have controls


@dataclass(frozen=True, eq=False)
class Layout:
    """A two-way layout. Every array that it takes is [samples, genes].

    Attributes:
        conditions: the control, and then the perturbations.
        batches: their names.
        condition, batch: [samples], positions in those.
    """

    conditions: tuple[Condition, ...]
    batches: tuple[str, ...]
    condition: np.ndarray
    batch: np.ndarray

    @staticmethod
    def of(conditions: tuple[Condition, ...], batches: tuple[str, ...]) -> Layout:
        distinct = tuple(sorted({(), *conditions}))
        place = {condition: number for number, condition in enumerate(distinct)}
        names, batch = np.unique(batches, return_inverse=True)
        return Layout(distinct, tuple(names.tolist()), np.array([place[c] for c in conditions]), batch)

    @cached_property
    def groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the samples that share both: each group's condition, each group's batch, and each sample's group."""
        keys, group = np.unique(self.condition * len(self.batches) + self.batch, return_inverse=True)
        return *np.divmod(keys, len(self.batches)), group

    @cached_property
    def sweeps(self) -> int:
        """How often to fit batches and perturbations in turn. None, unless a perturbation spans several batches."""
        perturbed = self.groups[0][self.groups[0] > 0]
        return _SWEEPS if len(perturbed) > len(set(perturbed)) else 0

    @cached_property
    def _components(self) -> int:
        """How many sets of batches share no condition with one another."""
        nodes = len(self.conditions) + len(self.batches)
        links = (self.condition, len(self.conditions) + self.batch)
        graph = sparse.coo_array((np.ones(len(self.batch)), links), shape=(nodes, nodes))
        component = connected_components(graph, directed=False)[1]
        return len(set(component[self.condition]))

    @cached_property
    def _adders(self) -> tuple[sparse.csr_array, ...]:
        """The matrices that sum samples by condition, by batch, and by batch if they are controls."""
        by_batch = indicator_matrix(self.batch, len(self.batches))
        controls = by_batch.multiply(self.condition == 0).tocsr()
        controls.eliminate_zeros()
        return indicator_matrix(self.condition, len(self.conditions)), by_batch, controls

    def by_condition(self, values: np.ndarray) -> np.ndarray:
        return self._adders[0] @ values

    def by_batch(self, values: np.ndarray) -> np.ndarray:
        return self._adders[1] @ values

    def of_controls(self, values: np.ndarray) -> np.ndarray:
        """[batches, genes], the sum over each batch's controls."""
        return self._adders[2] @ values

    def over_batches(self, values: np.ndarray) -> np.ndarray:
        """From [batches, genes] to [conditions, genes]: the sum over the batches that hold each condition."""
        condition, batch, _ = self.groups
        return group_sums(values[batch], condition, len(self.conditions))

    def freedom(self, present: np.ndarray) -> np.ndarray:
        """[genes], the degrees of freedom that the ``present`` values leave for the noise."""
        present = present.astype(float)
        fitted = (self.by_condition(present) > 0).sum(0) + (self.by_batch(present) > 0).sum(0) - self._components
        return (present.sum(0) - fitted.clip(min=0)).clip(min=0)

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """[conditions, genes], of each difference from the control, given each value's inverse variance.

        It counts the comparisons within batches. That is exact where all batches hold the same conditions or each
        its own, and a little too large in between. It is infinite where there is nothing to compare.
        """
        condition, batch, group = self.groups
        own, control = group_sums(weights, group, len(condition)), self.of_controls(weights)[batch]
        information = group_sums(safe_divide(own * control, own + control), condition, len(self.conditions))
        return safe_divide(np.ones(1), information, np.inf)

"""The design ``~ batch + condition``: which samples are compared with which."""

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
class Design:
    """A two-way additive design, held as two factors and not as a design matrix.

    Its methods take arrays of [samples, genes], unless they say otherwise.

    Attributes:
        conditions: the levels of the condition factor: the control, and then the perturbations.
        batches: the levels of the batch factor.
        condition, batch: [samples], each sample's index in those.
    """

    conditions: tuple[Condition, ...]
    batches: tuple[str, ...]
    condition: np.ndarray
    batch: np.ndarray

    @staticmethod
    def of(conditions: tuple[Condition, ...], batches: tuple[str, ...]) -> Design:
        """Build the design from each sample's condition and batch."""
        distinct = tuple(sorted({(), *conditions}))
        index = {condition: number for number, condition in enumerate(distinct)}
        names, batch = np.unique(batches, return_inverse=True)
        return Design(distinct, tuple(names.tolist()), np.array([index[c] for c in conditions]), batch)

    @cached_property
    def groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Group the replicates. Return each group's condition, each group's batch, and each sample's group."""
        keys, group = np.unique(self.condition * len(self.batches) + self.batch, return_inverse=True)
        return *np.divmod(keys, len(self.batches)), group

    @cached_property
    def sweeps(self) -> int:
        """The number of extra backfitting sweeps, which is 0 unless a perturbation spans several batches."""
        perturbed = self.groups[0][self.groups[0] > 0]
        return _SWEEPS if len(perturbed) > len(set(perturbed)) else 0

    @cached_property
    def _components(self) -> int:
        """The number of sets of batches that share no condition with one another."""
        nodes = len(self.conditions) + len(self.batches)
        links = (self.condition, len(self.conditions) + self.batch)
        graph = sparse.coo_array((np.ones(len(self.batch)), links), shape=(nodes, nodes))
        component = connected_components(graph, directed=False)[1]
        return len(set(component[self.condition]))

    @cached_property
    def _indicators(self) -> tuple[sparse.csr_array, ...]:
        """The matrices that sum the samples by condition, the samples by batch, and the controls by batch."""
        by_batch = indicator_matrix(self.batch, len(self.batches))
        controls = by_batch.multiply(self.condition == 0).tocsr()
        controls.eliminate_zeros()
        return indicator_matrix(self.condition, len(self.conditions)), by_batch, controls

    def sum_by_condition(self, values: np.ndarray) -> np.ndarray:
        return self._indicators[0] @ values

    def sum_by_batch(self, values: np.ndarray) -> np.ndarray:
        return self._indicators[1] @ values

    def sum_controls(self, values: np.ndarray) -> np.ndarray:
        """Sum over each batch's controls, giving [batches, genes]."""
        return self._indicators[2] @ values

    def sum_over_batches(self, values: np.ndarray) -> np.ndarray:
        """Sum over the batches that hold each condition, from [batches, genes] to [conditions, genes]."""
        condition, batch, _ = self.groups
        return group_sums(values[batch], condition, len(self.conditions))

    def residual_df(self, present: np.ndarray) -> np.ndarray:
        """Return each gene's residual degrees of freedom, [genes], counting only the ``present`` values."""
        present = present.astype(float)
        fitted = (
            (self.sum_by_condition(present) > 0).sum(0) + (self.sum_by_batch(present) > 0).sum(0) - self._components
        )
        return (present.sum(0) - fitted.clip(min=0)).clip(min=0)

    def coefficient_variance(self, weights: np.ndarray) -> np.ndarray:
        """Return the variance of each condition's difference from the control, [conditions, genes].

        ``weights`` are the values' inverse variances. Only comparisons within a batch count. That is exact where all
        batches hold the same perturbations or none in common, and a little too large in between. The variance is
        infinite where there is nothing to compare.
        """
        condition, batch, group = self.groups
        perturbed, control = group_sums(weights, group, len(condition)), self.sum_controls(weights)[batch]
        information = group_sums(safe_divide(perturbed * control, perturbed + control), condition, len(self.conditions))
        return safe_divide(np.ones(1), information, np.inf)

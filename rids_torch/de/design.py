"""The design ``~ batch + covariates + condition``: which samples are compared with which."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rids_torch.data.dataset import Dataset
from rids_torch.sheet.conditions import Condition
from rids_torch.stats import group_sums, indicator_matrix, safe_divide

_SWEEPS = 6  # each at least halves the error that is left where most batches have controls


@dataclass(frozen=True, eq=False)
class Design:
    """An additive design. Conditions and batches may have thousands of levels, so they are held as factors.

    Its methods take arrays of [samples, genes], unless they say otherwise.

    Attributes:
        conditions, contexts: the levels of the condition factor: the control, and then each perturbation in each of
            its contexts. The contexts share the level of the control, since each has batches of its own.
        batches: the levels of the batch factor.
        condition, batch: [samples], each sample's index in those.
        covariates: [samples, k], a model matrix of full rank.
        reference: the context that the others are compared with; "" if there are no contexts.
    """

    conditions: tuple[Condition, ...]
    contexts: tuple[str, ...]
    batches: tuple[str, ...]
    condition: np.ndarray
    batch: np.ndarray
    covariates: np.ndarray
    reference: str = ""

    @staticmethod
    def of(conditions: Sequence[Condition], batches: Sequence[str], contexts: Sequence[str] | None = None) -> Design:
        """Build the design, without covariates, from each sample's condition, batch and context."""
        within = [""] * len(conditions) if contexts is None else contexts
        keys = [
            (condition, context if condition else "") for condition, context in zip(conditions, within, strict=True)
        ]
        levels = sorted({((), ""), *keys})
        index = {level: number for number, level in enumerate(levels)}
        names, batch = np.unique(batches, return_inverse=True)
        condition = np.array([index[key] for key in keys])
        distinct, their_contexts = zip(*levels, strict=True)
        return Design(distinct, their_contexts, tuple(names.tolist()), condition, batch, np.empty((len(keys), 0)))

    @staticmethod
    def of_study(data: Dataset) -> Design:
        """Build a study's design, without its covariates."""
        design = Design.of(data.conditions, data.batches, list(data.sheet["context"]))
        tested = set(design.contexts[1:])
        in_order = [context for context in (data.reference_context, *data.sheet["context"]) if context in tested]
        return replace(design, reference=next(iter(in_order), ""))

    def with_controls(self, batches: np.ndarray) -> Design:
        """Add one control to each of these batches, with that batch's mean covariates."""
        means = safe_divide(self.sum_by_batch(self.covariates), np.bincount(self.batch)[:, None])
        return replace(
            self,
            condition=np.append(self.condition, 0 * batches),
            batch=np.append(self.batch, batches),
            covariates=np.vstack([self.covariates, means[batches]]),
        )

    @cached_property
    def interactions(self) -> tuple[np.ndarray, np.ndarray]:
        """The conditions whose perturbation is also in the reference context, and those partners, as indices."""
        levels = list(enumerate(zip(self.conditions, self.contexts, strict=True)))[1:]
        partner = {condition: index for index, (condition, context) in levels if context == self.reference}
        pairs = [(index, partner[c]) for index, (c, context) in levels if context != self.reference and c in partner]
        first, second = np.array(pairs, dtype=int).reshape(-1, 2).T
        return first, second

    @cached_property
    def pairs(self) -> np.ndarray:
        """The conditions of two genes whose singles are in the same context, and those singles, as indices [3, pairs].

        A single must have the mode and the dose that its gene has in the pair.
        """
        index = {level: number for number, level in enumerate(zip(self.conditions, self.contexts, strict=True))}
        found = []
        for (condition, context), number in index.items():
            singles = [((perturbation,), context) for perturbation in condition]
            if len(singles) == 2 and all(single in index for single in singles):
                found.append([number, *(index[single] for single in singles)])
        return np.array(found, dtype=int).reshape(-1, 3).T

    @cached_property
    def _pair_batches(self) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """List each batch that holds a pair or one of its singles.

        Return each entry's pair, its batch, and the matrix [entries, groups] of the groups' signs in the contrast.
        """
        condition, batch, _ = self.groups
        groups_of = indicator_matrix(condition, len(self.conditions))
        pair, first, second = self.pairs
        signs = (groups_of[pair] - groups_of[first] - groups_of[second]).tocoo()  # [pairs, groups]
        keys, entry = np.unique(signs.row.astype(int) * len(self.batches) + batch[signs.col], return_inverse=True)
        by_entry = sparse.csr_array((signs.data, (entry, signs.col)), shape=(len(keys), len(condition)))
        return *np.divmod(keys, len(self.batches)), by_entry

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
    def covariate_leverage(self) -> np.ndarray:
        """Each sample's leverage in a fit of the covariates alone, [samples]."""
        return (np.linalg.qr(self.covariates)[0] ** 2).sum(1)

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
        return (present.sum(0) - fitted.clip(min=0) - self.covariates.shape[1]).clip(min=0)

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

    def contrast_variances(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances of the coefficients and of the interactions. Contexts share no batch, so they add."""
        variance, (first, second) = self.coefficient_variance(weights), self.interactions
        return variance, variance[first] + variance[second]

    def epistasis_variance(self, weights: np.ndarray) -> np.ndarray:
        """Return the variance of each pair's coefficient less those of its singles, [pairs, genes].

        As in ``coefficient_variance``, a coefficient is a weighted mean of differences from the controls within
        batches. A batch's controls count once, with the net weight that the three coefficients give them.
        """
        if not self.pairs.size:
            return np.empty((0, weights.shape[1]))
        condition, batch, group = self.groups
        perturbed, control = group_sums(weights, group, len(condition)), self.sum_controls(weights)
        information = safe_divide(perturbed * control[batch], perturbed + control[batch])  # [groups, genes]
        total = group_sums(information, condition, len(self.conditions))
        share = safe_divide(information, total[condition])
        of_conditions = group_sums(safe_divide(share**2, perturbed), condition, len(self.conditions))
        pair, its_batch, signs = self._pair_batches
        of_controls = group_sums(safe_divide((signs @ share) ** 2, control[its_batch]), pair, self.pairs.shape[1])
        return np.where(total > 0, of_conditions, np.inf)[self.pairs].sum(axis=0) + of_controls

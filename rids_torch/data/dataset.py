"""The container that every reader fills and every fit starts from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

Mode = Literal["knockout", "knockdown", "overexpression"]
Scale = Literal["counts", "linear", "log", "logfc"]


class Perturbation(NamedTuple):
    """One clamped gene. It need not be among the measured genes."""

    gene: str
    mode: Mode


Condition = tuple[Perturbation, ...]
"""What was done to one sample, sorted by gene. Empty for a control."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """Steady-state expression, a row per sample, with what was perturbed in each.

    Attributes:
        genes: the measured genes, unique.
        values: [samples, genes] in the input's units, NaN where missing. Counts are normalised for depth, and
            single cells are pooled into one sample per condition and batch.
        conditions: what was perturbed in each sample.
        batches: a name per sample; a sample is compared with the controls of its batch.
        scale: what the values are. ``counts`` and ``linear`` are never negative.
        variance: [samples, genes] sampling variance of each value, where it is known from the spread of cells.
        notes: what the reader guessed, changed or left out, a sentence each.
    """

    genes: tuple[str, ...]
    values: np.ndarray
    conditions: tuple[Condition, ...]
    batches: tuple[str, ...]
    scale: Scale
    variance: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    @property
    def controls(self) -> np.ndarray:
        """[samples] true where no gene was perturbed."""
        return np.array([not condition for condition in self.conditions])

    @property
    def perturbed(self) -> tuple[str, ...]:
        """Every gene perturbed in some sample, sorted."""
        return tuple(sorted({p.gene for condition in self.conditions for p in condition}))

    @property
    def unmeasured(self) -> tuple[str, ...]:
        """The perturbed genes that have no column."""
        measured = set(self.genes)
        return tuple(gene for gene in self.perturbed if gene not in measured)

    def select(self, samples: Sequence[int] | np.ndarray) -> Dataset:
        """The samples at the given positions, or under a boolean mask."""
        rows = np.arange(len(self.conditions))[np.asarray(samples)]
        return replace(
            self,
            values=self.values[rows],
            conditions=tuple(self.conditions[row] for row in rows),
            batches=tuple(self.batches[row] for row in rows),
            variance=None if self.variance is None else self.variance[rows],
        )

    def summary(self) -> str:
        """What was understood, as a few lines of text."""
        return "\n".join([f"{len(self.genes)} genes, {len(self.conditions)} samples, scale {self.scale}", *self.notes])

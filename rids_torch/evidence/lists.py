"""Sums over each target's own list of regulators, at a cost in proportion to the lists."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Lists(NamedTuple):
    """``columns`` is [targets, list], places among the ``regulators``; or None, if each list has them all, in order."""

    columns: Tensor | None
    regulators: int

    def some(self, targets: Tensor) -> Lists:
        return self if self.columns is None else Lists(self.columns[targets], self.regulators)

    def pick(self, values: Tensor) -> Tensor:
        """The listed entries of [targets, regulators] or of [regulators]."""
        if self.columns is None:
            return values
        return values[self.columns] if values.ndim == 1 else values.gather(1, self.columns)

    def named(self, places: Tensor) -> Tensor:
        """From places in the lists, [targets, some], to places among the regulators."""
        return places if self.columns is None else self.columns.gather(1, places)

    def by_regulator(self, values: Tensor) -> Tensor:
        """From [targets, list] to each regulator's sum."""
        if self.columns is None:
            return values.sum(0)
        return values.new_zeros(self.regulators).index_add_(0, self.columns.flatten(), values.flatten())

    def times(self, values: Tensor, table: Tensor) -> Tensor:
        """[targets, list] times a contiguous [regulators, width]."""
        if self.columns is None:
            return values @ table
        return nn.functional.embedding_bag(self.columns, table, per_sample_weights=values, mode="sum")

    def there_and_back(self, values: Tensor, table: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """``times``, and its transpose, from [targets, width] to [targets, list], which may be called once."""
        if self.columns is None:
            return values @ table, lambda wide: wide @ table.T
        with torch.enable_grad():
            values = values.detach().requires_grad_()
            product = self.times(values, table)
        return product.detach(), lambda wide: torch.autograd.grad(product, values, wide)[0]

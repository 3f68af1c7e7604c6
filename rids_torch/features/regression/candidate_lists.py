"""Sums over each target's own list of regulators, at a cost in proportion to the lists."""

from __future__ import annotations

import threading
import warnings
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

_WHOLE = 5  # times the list; up to so many regulators a whole matrix product is faster, and MPS has no other
_ONE_THREAD = threading.Lock()  # the filters of warnings belong to the whole process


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

    def against(self, wide: Tensor, table: Tensor) -> Tensor:
        """The transpose of ``times``: from [targets, width] to [targets, list]."""
        if self.columns is None or self.regulators <= _WHOLE * self.columns.shape[1] or wide.device.type == "mps":
            return self.pick(wide @ table.T)
        _use_up_the_notice()
        targets, length = self.columns.shape
        starts, columns = torch.arange(targets + 1, device=wide.device) * length, self.columns.flatten()
        shape = (targets, self.regulators)
        pattern = torch.sparse_csr_tensor(starts, columns, wide.new_zeros(len(columns)), shape, check_invariants=False)
        return torch.sparse.sampled_addmm(pattern, wide, table.T).values().view(targets, length)


@cache
def _use_up_the_notice() -> None:
    """PyTorch says once in a process that its CSR tensors are in beta, which is of no use to our users."""
    with _ONE_THREAD, warnings.catch_warnings(action="ignore"):
        torch.sparse_csr_tensor([0, 1], [0], [0.0], check_invariants=False)

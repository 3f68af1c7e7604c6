"""Products with a sparse [targets, regulators] matrix that is stored as a list of candidates for each target."""

from __future__ import annotations

import threading
import warnings
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.nn.sparse_matmul import has_embedding_bag

_DENSE_UP_TO = 5  # times the list length; for so few regulators a dense product is faster, and MPS has no other
_WARNINGS_LOCK = threading.Lock()  # warning filters belong to the whole process


class CandidateLists(NamedTuple):
    """The candidate regulators of each target. Operations cost in proportion to the lists, not to all pairs.

    Attributes:
        columns: [targets, list], indices among the regulators; or None, if each list holds them all, in order.
        regulators: how many there are.
    """

    columns: Tensor | None
    regulators: int

    def subset(self, targets: Tensor) -> CandidateLists:
        """Return the lists of some targets."""
        return self if self.columns is None else CandidateLists(self.columns[targets], self.regulators)

    def gather(self, values: Tensor) -> Tensor:
        """Return the listed entries of a [targets, regulators] or [regulators] tensor."""
        if self.columns is None:
            return values
        return values[self.columns] if values.ndim == 1 else values.gather(1, self.columns)

    def to_columns(self, indices: Tensor) -> Tensor:
        """Convert indices in the lists, [targets, k], to indices among the regulators."""
        return indices if self.columns is None else self.columns.gather(1, indices)

    def sum_by_regulator(self, values: Tensor) -> Tensor:
        """Sum [targets, list] values over the targets, giving [regulators]."""
        if self.columns is None:
            return values.sum(0)
        return values.new_zeros(self.regulators).index_add_(0, self.columns.flatten(), values.flatten())

    def matmul(self, values: Tensor, matrix: Tensor) -> Tensor:
        """Multiply the sparse ``values`` [targets, list] by a contiguous ``matrix`` [regulators, width]."""
        if self.columns is None:
            return values @ matrix
        if not has_embedding_bag(matrix.device):
            return values.new_zeros(len(values), self.regulators).scatter_add_(1, self.columns, values) @ matrix
        return nn.functional.embedding_bag(self.columns, matrix, per_sample_weights=values, mode="sum")

    def sampled_matmul(self, left: Tensor, matrix: Tensor) -> Tensor:
        """Return the listed entries of ``left @ matrix.T``, for ``left`` [targets, width]: ``matmul``'s adjoint."""
        if self.columns is None or self.regulators <= _DENSE_UP_TO * self.columns.shape[1] or left.device.type == "mps":
            return self.gather(left @ matrix.T)
        _silence_csr_warning()
        targets, length = self.columns.shape
        starts, columns = torch.arange(targets + 1, device=left.device) * length, self.columns.flatten()
        shape = (targets, self.regulators)
        pattern = torch.sparse_csr_tensor(starts, columns, left.new_zeros(len(columns)), shape, check_invariants=False)
        return torch.sparse.sampled_addmm(pattern, left, matrix.T).values().view(targets, length)


@cache
def _silence_csr_warning() -> None:
    """Trigger, unseen, PyTorch's once-per-process warning that CSR tensors are in beta."""
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore"):
        torch.sparse_csr_tensor([0, 1], [0], [0.0], check_invariants=False)

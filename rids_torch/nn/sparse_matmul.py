"""The product of a sparse matrix and a dense one, differentiable in both."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn


class SparsityPattern:
    """The sparsity pattern of a matrix with ``rows`` rows: each entry's ``row``, in ascending order, and ``column``."""

    def __init__(self, row: Tensor, column: Tensor, rows: int) -> None:
        self.column, self.row_starts = column, torch.searchsorted(row, torch.arange(rows, device=row.device))
        self.row = row

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        """The entries sorted by column: their columns, their rows, and the permutation that sorts them."""
        columns, order = self.column.sort(stable=True)
        return columns, self.row[order], order

    def multiply(self, values: Tensor, dense: Tensor) -> Tensor:
        """Return M @ ``dense``, where M has ``values`` at this pattern's entries."""
        return _WithFastGradient.apply(
            _csr_matmul(self.column, dense.detach(), self.row_starts, values), dense, values, self
        )

    def multiply_transposed(self, values: Tensor, dense: Tensor, columns: int) -> Tensor:
        """Return Mᵀ @ ``dense``, where M has ``values`` at this pattern's entries, and ``columns`` columns."""
        sorted_columns, rows, order = self._by_column
        row_starts = torch.searchsorted(sorted_columns, torch.arange(columns, device=dense.device))
        return _csr_matmul(rows, dense, row_starts, values[order])


def _csr_matmul(index: Tensor, dense: Tensor, row_starts: Tensor, values: Tensor) -> Tensor:
    """Multiply a matrix in compressed sparse row (CSR) form by ``dense``, through ``embedding_bag``."""
    if has_embedding_bag(dense.device):
        return nn.functional.embedding_bag(index, dense.contiguous(), row_starts, mode="sum", per_sample_weights=values)
    row = torch.searchsorted(row_starts, torch.arange(len(index), device=index.device), right=True) - 1
    return _scatter_matmul(row, index, values, dense, len(row_starts))


def has_embedding_bag(device: torch.device) -> bool:
    """Whether a device has that operation in every PyTorch that is supported. MPS lacks it in 2.5."""
    return device.type != "mps"


def _scatter_matmul(row: Tensor, column: Tensor, values: Tensor, dense: Tensor, rows: int) -> Tensor:
    """Multiply by basic operations, which take more memory but exist everywhere and have derivatives of any order."""
    return dense.new_zeros(rows, dense.shape[1]).index_add(0, row, values[:, None] * dense[column])


class _WithFastGradient(torch.autograd.Function):
    """Attach to a product its gradient in the dense factor. That of ``embedding_bag`` would sort at every call."""

    @staticmethod
    def forward(product: Tensor, dense: Tensor, values: Tensor, pattern: SparsityPattern) -> Tensor:
        return product.view_as(product)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, dense, values, ctx.pattern = inputs
        ctx.save_for_backward(dense, values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, Tensor | None, None]:
        (dense, values), pattern, gradient = ctx.saved_tensors, ctx.pattern, gradient.contiguous()
        if torch.is_grad_enabled():  # this gradient will be differentiated in turn
            by_dense = _scatter_matmul(pattern.column, pattern.row, values, gradient, len(dense))
            return None, by_dense, (gradient[pattern.row] * dense[pattern.column]).sum(1), None
        if not ctx.needs_input_grad[1]:
            return gradient, None, None, None
        return gradient, pattern.multiply_transposed(values, gradient, len(dense)), None, None

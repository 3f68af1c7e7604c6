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
    return nn.functional.embedding_bag(index, dense.contiguous(), row_starts, mode="sum", per_sample_weights=values)


class _WithFastGradient(torch.autograd.Function):
    """Attach to a product its gradient in the dense factor. That of ``embedding_bag`` would sort at every call."""

    @staticmethod
    def forward(ctx: Any, product: Tensor, dense: Tensor, values: Tensor, pattern: SparsityPattern) -> Tensor:
        ctx.values, ctx.pattern, ctx.columns = values.detach(), pattern, len(dense)
        return product.view_as(product)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        gradient = gradient.contiguous()
        dense = ctx.pattern.multiply_transposed(ctx.values, gradient, ctx.columns) if ctx.needs_input_grad[1] else None
        return gradient, dense, None, None

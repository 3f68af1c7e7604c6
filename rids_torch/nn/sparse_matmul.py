"""A sparse matrix times a dense one, differentiable in both."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn


class Pattern:
    """Where the entries of a sparse matrix lie; ``row`` is in order."""

    def __init__(self, row: Tensor, column: Tensor, rows: int) -> None:
        self.column, self.starts = column, torch.searchsorted(row, torch.arange(rows, device=row.device))
        self.row = row

    @cached_property
    def _by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        """The entries' columns, rows and places, in the order of the columns."""
        columns, places = self.column.sort(stable=True)
        return columns, self.row[places], places

    def multiply(self, values: Tensor, dense: Tensor) -> Tensor:
        return _WithFastGradient.apply(_bags(self.column, dense.detach(), self.starts, values), dense, values, self)

    def transposed(self, values: Tensor, dense: Tensor, columns: int) -> Tensor:
        in_order, rows, places = self._by_column
        starts = torch.searchsorted(in_order, torch.arange(columns, device=dense.device))
        return _bags(rows, dense, starts, values[places])


def _bags(index: Tensor, dense: Tensor, starts: Tensor, values: Tensor) -> Tensor:
    return nn.functional.embedding_bag(index, dense.contiguous(), starts, mode="sum", per_sample_weights=values)


class _WithFastGradient(torch.autograd.Function):
    """Gives a product its gradient in the dense factor. ``embedding_bag``'s own sorts the entries at every call."""

    @staticmethod
    def forward(ctx: Any, product: Tensor, dense: Tensor, values: Tensor, pattern: Pattern) -> Tensor:
        ctx.values, ctx.pattern, ctx.columns = values.detach(), pattern, len(dense)
        return product.view_as(product)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        gradient = gradient.contiguous()
        dense = ctx.pattern.transposed(ctx.values, gradient, ctx.columns) if ctx.needs_input_grad[1] else None
        return gradient, dense, None, None

"""How the evidence reaches its targets, a chunk at a time, without knowing on which thread or rank each lives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

from torch import Tensor

T = TypeVar("T")


class ByChunk(Protocol):
    """Each method calls ``task`` with the number and the rows of a chunk."""

    def here(self, task: Callable[[int, slice], T]) -> dict[int, T]:
        """For the chunks of this process alone."""

    def each(self, task: Callable[[int, slice], dict[str, Tensor]]) -> list[dict[str, Tensor]]:
        """For all chunks, in their order."""

    def total(self, task: Callable[[int, slice], Tensor]) -> Tensor:
        """The sum over all chunks."""

"""Work on the target genes a chunk at a time, whichever thread or rank holds each chunk."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from rids_torch.runtime.distributed import ProcessGroup
from rids_torch.runtime.progress import Progress

T = TypeVar("T")
Tensors = dict[str, Tensor]


@dataclass(frozen=True)
class ByChunk:
    """A partition of the target genes, which are independent once their shared parameters are known.

    Each method calls ``task(index, rows)`` for the chunks, in parallel, and advances the current stage by one step.
    """

    rows: list[slice]
    ranks: ProcessGroup
    progress: Progress

    def here(self, task: Callable[[int, slice], T]) -> dict[int, T]:
        """Return the results of this rank's chunks alone, by index."""
        local, results = self.ranks.local_indices(len(self.rows)), {}
        for chunk, result in zip(local, self.ranks.threads.map(lambda c: task(c, self.rows[c]), local), strict=True):
            results[chunk] = result
            self.progress.advance(1 / len(local))
        return results

    def each(self, task: Callable[[int, slice], Tensors]) -> list[Tensors]:
        """Return the results of all ranks' chunks, in order."""
        results = []
        for result in self.ranks.results(lambda chunk: task(chunk, self.rows[chunk]), range(len(self.rows))):
            results.append(result)
            self.progress.advance(1 / len(self.rows))
        return results

    def total(self, task: Callable[[int, slice], Tensor]) -> Tensor:
        """Sum the results in the chunks' order, so that the rounding does not depend on ranks or threads."""
        results = self.each(lambda chunk, rows: {"sum": task(chunk, rows)})
        return torch.stack([result["sum"] for result in results]).sum(0)

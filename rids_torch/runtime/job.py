"""Where a method runs: its settings, its processes, its progress bars and its checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from rids_torch.runtime.distributed import ProcessGroup
from rids_torch.runtime.progress import Progress
from rids_torch.settings import Settings

T = TypeVar("T")
Part = dict[str, Tensor]
_CHUNK_ENTRIES = 2**18  # of a [targets, regulators or samples] tensor: a few of them fit in a core's cache
LEAST_CHUNK = 256  # below this, matrix products lose speed


class Store(Protocol):
    """Keeps finished chunks."""

    def load(self, name: str) -> Part | None: ...

    def save(self, name: str, part: Part) -> None: ...


@dataclass(frozen=True)
class Job:
    """Attributes:
    store: used on the first rank alone.
    name: what its checkpoints are called.
    """

    settings: Settings
    ranks: ProcessGroup = field(default_factory=lambda: ProcessGroup(torch.device("cpu")))
    progress: Progress = field(default_factory=Progress)
    store: Store | None = None
    name: str = "chunk"

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.ranks.device.type == "mps" else getattr(torch, str(self.settings.dtype))

    def chunks(self, genes: int, width: int) -> Chunks:
        """Split the targets, whose rows have up to ``width`` entries, whatever the number of processes."""
        size = self.settings.chunk or max(LEAST_CHUNK, _CHUNK_ENTRIES // width)
        count = -(-genes // size)
        rows = [slice(genes * part // count, genes * (part + 1) // count) for part in range(count)]
        return Chunks(rows, self.ranks, self.progress)


@dataclass(frozen=True)
class Chunks:
    """Targets are independent once what they share is known, so they are worked on a chunk at a time."""

    rows: list[slice]
    ranks: ProcessGroup
    progress: Progress

    def here(self, task: Callable[[int, slice], T]) -> dict[int, T]:
        """Run ``task`` on this process's chunks. The pass is one part of the stage in progress."""
        own, found = self.ranks.own(len(self.rows)), {}
        for chunk, result in zip(own, self.ranks.threads.map(lambda c: task(c, self.rows[c]), own), strict=True):
            found[chunk] = result
            self.progress.advance(1 / len(own))
        return found

    def each(self, task: Callable[[int, slice], Part]) -> list[Part]:
        """The results of all processes, in the chunks' order."""
        advance = partial(self.progress.advance, self.ranks.size / len(self.rows))
        return self.ranks.map(lambda chunk: task(chunk, self.rows[chunk]), range(len(self.rows)), advance)

    def total(self, task: Callable[[int, slice], Tensor]) -> Tensor:
        """Summed in the chunks' order, so that the number of ranks and threads cannot round it."""
        parts = self.each(lambda chunk, rows: {"sum": task(chunk, rows)})
        return torch.stack([part["sum"] for part in parts]).sum(0)


@contextmanager
def isolated(device: torch.device, seed: int) -> Iterator[None]:
    """Shut out the caller's modes, and seed the generators in use. All is as before afterwards."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        for kind in {"cpu", device.type}:
            stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            backend = getattr(torch, device.type)
            stack.callback(backend.set_rng_state, backend.get_rng_state(device), device)
            backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        yield

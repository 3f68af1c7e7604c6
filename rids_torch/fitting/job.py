"""Where a method runs: its settings, its processes, its progress bars and its checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from rids_torch.fitting.progress import Progress
from rids_torch.fitting.team import Team
from rids_torch.settings import Settings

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
    team: Team = field(default_factory=lambda: Team(torch.device("cpu")))
    progress: Progress = field(default_factory=Progress)
    store: Store | None = None
    name: str = "chunk"

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.team.device.type == "mps" else getattr(torch, str(self.settings.dtype))

    def chunks(self, genes: int, width: int) -> Chunks:
        """Split the targets, whose rows have up to ``width`` entries, whatever the number of processes."""
        size = self.settings.chunk or max(LEAST_CHUNK, _CHUNK_ENTRIES // width)
        count = -(-genes // size)
        return Chunks([slice(genes * part // count, genes * (part + 1) // count) for part in range(count)], self.team)


@dataclass(frozen=True)
class Chunks:
    """Targets are independent once what they share is known, so they are worked on a chunk at a time."""

    rows: list[slice]
    team: Team

    @property
    def own(self) -> dict[int, slice]:
        """This process's chunks, by their numbers."""
        return {chunk: self.rows[chunk] for chunk in self.team.own(len(self.rows))}

    def each(self, task: Callable[[int, slice], Part]) -> list[Part]:
        """Run ``task`` on this process's chunks, and give the results of all processes, in the chunks' order."""
        own = {chunk: task(chunk, rows) for chunk, rows in self.own.items()}
        if self.team.size > 1:
            own = {chunk: {name: tensor.cpu() for name, tensor in part.items()} for chunk, part in own.items()}
        parts = {chunk: part for gathered in self.team.gather(own) for chunk, part in gathered.items()}
        return [parts[chunk] for chunk in range(len(self.rows))]

    def total(self, parts: list[Tensor], length: int) -> Tensor:
        """The sum over all chunks, given a vector for each of this process's."""
        return self.team.total(parts, len(self.rows), length)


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

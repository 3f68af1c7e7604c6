"""The context in which a method runs: its settings, ranks, progress bar and checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch

from rids_torch.runtime.chunks import ByChunk, Tensors
from rids_torch.runtime.distributed import ProcessGroup
from rids_torch.runtime.progress import Progress, total_loss
from rids_torch.settings import Settings

_CHUNK_ENTRIES = 2**18  # of a [targets, regulators or samples] tensor: a few of them fit in a core's cache
MIN_CHUNK_SIZE = 256  # genes; below this, matrix products lose speed


class CheckpointStore(Protocol):
    """Saves and loads checkpoints by name. ``load`` returns None where there is no usable one."""

    def load(self, name: str, /) -> Tensors | None: ...

    def save(self, name: str, tensors: Tensors, /) -> None: ...


@dataclass(frozen=True)
class Job:
    """What the steps of a method run on. By default: one CPU process, no progress bar and no checkpoints.

    Attributes:
        checkpoints: given on rank 0 alone.
        checkpoint_prefix: keeps apart the checkpoints of two fits that share a folder.
        callback: the user's, as ``fit`` describes it.
    """

    settings: Settings
    ranks: ProcessGroup = field(default_factory=lambda: ProcessGroup(torch.device("cpu")))
    progress: Progress = field(default_factory=Progress)
    checkpoints: CheckpointStore | None = None
    checkpoint_prefix: str = "chunk"
    callback: Callable[[dict[str, Any]], object] | None = None

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.ranks.device.type == "mps" else getattr(torch, str(self.settings.dtype))

    def chunks(self, genes: int, width: int) -> ByChunk:
        """Split the target genes, whose rows have up to ``width`` entries, the same way for any number of ranks."""
        size = self.settings.chunk or max(MIN_CHUNK_SIZE, _CHUNK_ENTRIES // width)
        count = -(-genes // size)
        rows = [slice(genes * index // count, genes * (index + 1) // count) for index in range(count)]
        return ByChunk(rows, self.ranks, self.progress)

    def call_back(self, stage: str, step: int, terms: dict[str, float]) -> bool:
        """Tell the user's callback of a step, on rank 0. Return on every rank whether it asks to stop."""
        if (callback := self.callback) is None:
            return False
        state = {"stage": stage, "step": step, "loss": total_loss(terms)} | terms
        return self.ranks.on_rank_zero(lambda: bool(callback(state)))

    def load_checkpoint(self, name: str | int) -> Tensors | None:
        """Load a checkpoint on rank 0, and return it on every rank. None if there is none."""
        key = f"{self.checkpoint_prefix}-{name}"
        return self.ranks.on_rank_zero(lambda: self.checkpoints.load(key) if self.checkpoints else None)

    def save_checkpoint(self, name: str | int, tensors: Tensors) -> None:
        if self.checkpoints:
            self.checkpoints.save(f"{self.checkpoint_prefix}-{name}", tensors)


@contextmanager
def isolated(device: torch.device, seed: int) -> Iterator[None]:
    """Switch off the caller's PyTorch modes and seed the random generators. All are restored on exit."""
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

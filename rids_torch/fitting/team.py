"""The processes of one fit, and the device of each. Without ``torch.distributed`` the team is this process alone."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from rids_torch.errors import InputError, RankError
from rids_torch.settings import Settings

T = TypeVar("T")
_PATIENCE = timedelta(minutes=30)  # for a rank whose machine went silent; one that dies is noticed at once


def choose_device(name: str) -> torch.device:
    """``auto`` is CUDA where present, else the CPU. Under torchrun each process takes the GPU of its local rank."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda":
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    present = ["cpu", *(f"cuda:{number}" for number in range(torch.cuda.device_count()))]
    present += ["mps"] if torch.backends.mps.is_available() else []
    if name not in present:
        raise InputError(f"there is no device {name!r}; PyTorch finds {', '.join(present)}. Use --device auto")
    return torch.device(name)


def suit(settings: Settings, device: torch.device) -> Settings:
    """The settings as ``device`` can meet them, so that the run records what was done."""
    if device.type != "mps" or settings.dtype != "float64":
        return settings
    warnings.warn("MPS has no float64, so training is in float32; --device cpu keeps float64", stacklevel=3)
    return replace(settings, dtype="float32")


class Team:
    """Chunk c belongs to rank c mod size. Every rank must make the same calls in the same order."""

    def __init__(self, device: torch.device, *, distributed: bool = False) -> None:
        self.device = device
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)

    def own(self, chunks: int) -> range:
        return range(self.rank, chunks, self.size)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank. Tensors in it belong on the CPU."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(values, value)
        except RuntimeError as error:
            raise RankError(
                f"rank {self.rank} lost touch with another rank, which has probably died ({str(error)[:200]}). "
                "Finished chunks are kept: run again with --resume, on any number of ranks"
            ) from error
        return values

    def total(self, parts: list[Tensor], chunks: int, length: int) -> Tensor:
        """The sum of a vector from each chunk, in the chunks' order, so that the number of ranks cannot round it."""
        table = torch.zeros(chunks, length, dtype=torch.float64)
        for rank, vectors in enumerate(self.gather([part.cpu() for part in parts])):
            for chunk, vector in zip(range(rank, chunks, self.size), vectors, strict=True):
                table[chunk] = vector
        return table.sum(0)

    def share(self, tensors: list[Tensor]) -> None:
        """Give every rank the first one's values."""
        for tensor, first in zip(tensors, self.gather([t.cpu() for t in tensors])[0], strict=True):
            tensor.copy_(first)

    def lead(self, task: Callable[[], T]) -> T:
        """Run ``task`` on the first rank; every rank gets its result, or its ``InputError``."""
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = task()
            except InputError as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome


@contextmanager
def assemble(device: str) -> Iterator[Team]:
    """Join the process group that the caller or torchrun set up, if there is one: NCCL on GPUs, otherwise gloo."""
    chosen = choose_device(device)
    start = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ and not dist.is_initialized()
    if start:
        if chosen.type == "cuda":
            torch.cuda.set_device(chosen)
        dist.init_process_group("nccl" if chosen.type == "cuda" else "gloo", timeout=_PATIENCE)
    try:
        yield Team(chosen, distributed=dist.is_available() and dist.is_initialized())
    finally:
        if start:
            dist.destroy_process_group()

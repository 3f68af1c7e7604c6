"""Devices and process groups. Without ``torch.distributed``, the group is this process alone."""

from __future__ import annotations

import itertools
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from rids_torch.errors import InputError, RankError
from rids_torch.runtime.exchange import exchange
from rids_torch.runtime.parallel import Workers, on_this_rank, using_workers
from rids_torch.runtime.threads import Threads, default_thread_count, thread_pool
from rids_torch.settings import Settings

S = TypeVar("S")
T = TypeVar("T")
_TIMEOUT = timedelta(minutes=30)  # for a rank whose machine went silent; one that dies is noticed at once
_SHUTDOWN_PAUSE = 0.25  # seconds; a thread needs one turn on a core, and this leaves room for a busy machine
_TASKS_A_GATHER = 16  # of each rank: enough for its threads, and few enough that their results take little memory
_GROUP_IDS = itertools.count()  # numbers the process groups that this process starts


def choose_device(name: str) -> torch.device:
    """Return the named device, or raise ``InputError`` if it is absent.

    ``auto`` is CUDA where present, else the CPU. Under torchrun each process takes the GPU of its local rank.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda":
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    available = ["cpu", *(f"cuda:{number}" for number in range(torch.cuda.device_count()))]
    if torch.backends.mps.is_available():
        available.append("mps")
    if name not in available:
        raise InputError(f"there is no device {name!r}; PyTorch finds {', '.join(available)}. Use --device auto")
    return torch.device(name)


def settings_for_device(settings: Settings, device: torch.device) -> Settings:
    """Return the settings with a dtype that ``device`` supports, so that the run records what was done."""
    if device.type != "mps" or settings.dtype != "float64":
        return settings
    warnings.warn("MPS has no float64, so training is in float32; --device cpu keeps float64", stacklevel=3)
    return replace(settings, dtype="float32")


class ProcessGroup:
    """The ranks of a fit, and their collective operations. Every rank must make the same calls in the same order."""

    def __init__(self, device: torch.device, threads: Threads | None = None, *, distributed: bool = False) -> None:
        self.device, self.threads = device, threads or Threads()
        self.rank = dist.get_rank() if distributed else 0
        self.size = dist.get_world_size() if distributed else 1

    def local_indices(self, count: int) -> range:
        """Return this rank's indices among ``count`` items. Item i belongs to rank i mod size."""
        return range(self.rank, count, self.size)

    def gather(self, value: T, step: object = None) -> list[T]:
        """Return every rank's value, on every rank (an all-gather). Tensors in it must be on the CPU.

        ``step`` describes the work that gave the value. Ranks that differ in it cannot have had the same input.
        """
        if self.size == 1:
            return [value]
        try:
            gathered = exchange((step, value))
        except RuntimeError as error:
            raise RankError(
                f"rank {self.rank} lost touch with another rank, which has probably died ({str(error)[:200]}). "
                "Finished chunks are kept: run again with --resume, on any number of ranks"
            ) from error
        steps, values = zip(*gathered, strict=True)
        if others := [rank for rank, other in enumerate(steps) if other != steps[0]]:
            raise InputError(
                f"rank {others[0]} was given different data or settings than rank 0; give each the same files and flags"
            )
        return list(values)

    def results(self, task: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
        """Apply ``task`` to the items in parallel, and yield all results in order, on every rank.

        With several ranks, the tensors of a result that is a dict arrive on the CPU, and all raise any ``InputError``.
        """
        if self.size == 1:
            yield from self.threads.map(task, items)
            return
        for first in range(0, len(items), _TASKS_A_GATHER * self.size):
            batch = items[first : first + _TASKS_A_GATHER * self.size]
            local: Any
            try:
                local = [_to_cpu(result) for result in self.threads.map(task, batch[self.rank :: self.size])]
            except InputError as error:
                local = error
            by_rank = self.gather(local, step=len(items))
            for outcome in by_rank:
                if isinstance(outcome, InputError):
                    raise outcome
            yield from (by_rank[index % self.size][index // self.size] for index in range(len(batch)))

    def broadcast(self, tensors: list[Tensor]) -> None:
        """Overwrite the tensors, on every rank, with rank 0's values."""
        by_rank = self.gather([tensor.cpu() for tensor in tensors])
        for tensor, first in zip(tensors, by_rank[0], strict=True):
            tensor.copy_(first)

    def on_rank_zero(self, task: Callable[[], T]) -> T:
        """Run ``task`` on rank 0. Every rank gets its result, or its ``InputError``."""
        outcome: Any = None
        if self.rank == 0:
            try:
                with on_this_rank():
                    outcome = task()
            except InputError as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome


def _to_cpu(result: Any) -> Any:
    return {name: tensor.cpu() for name, tensor in result.items()} if isinstance(result, dict) else result


@contextmanager
def process_group(device: str, threads: int | None = None) -> Iterator[ProcessGroup]:
    """Use the caller's process group if there is one. Under torchrun without one, start one for this fit alone."""
    chosen = choose_device(device)
    launched = "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1
    in_a_group = dist.is_available() and dist.is_initialized()
    with ExitStack() as stack:
        if launched and not in_a_group:
            stack.enter_context(_temporary_group(chosen))
        pool = stack.enter_context(thread_pool(threads or default_thread_count(chosen)))
        ranks = ProcessGroup(chosen, pool, distributed=launched or in_a_group)
        workers = Workers(ranks.results, pool.map, pool.count, ranks.rank, ranks.size, ranks.gather)
        stack.enter_context(using_workers(workers))
        yield ranks


@contextmanager
def _temporary_group(device: torch.device) -> Iterator[None]:
    """Start a process group for one fit: NCCL on GPUs, otherwise gloo.

    It ends with the fit, so the other ranks notice at once when one fails. Ranks post their addresses in a store that
    outlives the group. Each group therefore gets its own key prefix: under shared keys, the first rank to reach a
    second fit would connect to the closed sockets of the first.
    """
    store, rank, size = _rendezvous()
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    group_store = dist.PrefixStore(f"rids/{attempt}/{next(_GROUP_IDS)}", store)
    backend = "gloo"
    if device.type == "cuda":
        backend = "nccl"
        torch.cuda.set_device(device)
    excepthook = sys.excepthook
    dist.init_process_group(backend, store=group_store, rank=rank, world_size=size, timeout=_TIMEOUT)
    try:
        yield
    finally:
        # A gloo thread needs the GIL to free the last gather's tensors, and PyTorch 2.5 holds the GIL while it waits
        # for that thread to end. Without a pause, a group that is destroyed straight after a gather can hang.
        time.sleep(_SHUTDOWN_PAUSE)
        dist.destroy_process_group()
        sys.excepthook = excepthook  # each group would add another "[rank0]:" to the lines of a later traceback


@cache
def _rendezvous() -> tuple[dist.Store, int, int]:
    """Return the launcher's store, this rank and the world size. Cached, as rank 0 may be the store's host."""
    return next(dist.rendezvous("env://", timeout=_TIMEOUT))

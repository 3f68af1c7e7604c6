"""A thread pool whose threads each take whole chunks, and sleep when there are none.

The threads of PyTorch and of BLAS split every operation, and spin until the slowest has finished its share. On a busy
machine that wastes most of the time. So during a fit those libraries get one thread, which also keeps the number of
threads from rounding any sum.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits

from rids_torch.runtime.heap import Heap, keeping_freed_memory
from rids_torch.runtime.machine import usable_cores

S = TypeVar("S")
T = TypeVar("T")
_MAX_THREADS = 16  # unless more are asked for: each holds a chunk in memory, and all share one interpreter


class Threads:
    """A thread pool. With a ``count`` of one, tasks run in the caller's thread."""

    def __init__(self, count: int = 1) -> None:
        self.count, self.heap = count, Heap()
        self.pool = None
        if count > 1:
            self.pool = ThreadPoolExecutor(count, "rids", initializer=torch.set_num_threads, initargs=(1,))

    def map(self, task: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
        """Yield ``task`` of each item, in order, computed under the caller's gradient mode."""
        if self.pool is None or len(items) < 2:
            results: Iterator[T] = map(task, items)
        else:
            results = self.pool.map(torch.set_grad_enabled(torch.is_grad_enabled())(task), items)
        for result in results:
            self.heap.trim_if_grown()
            yield result

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown(cancel_futures=True)


def default_thread_count(device: torch.device) -> int:
    """Return this rank's part of the usable cores, at most PyTorch's own limit. A GPU needs just one thread."""
    if device.type != "cpu":
        return 1
    cores = usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return max(1, min(cores, torch.get_num_threads(), _MAX_THREADS))


@contextmanager
def thread_pool(count: int) -> Iterator[Threads]:
    """Open a pool of ``count`` threads, and hold PyTorch and BLAS to one thread each until it closes."""
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        stack.enter_context(threadpool_limits(1, user_api="blas"))
        stack.enter_context(keeping_freed_memory())
        torch.set_num_threads(1)
        threads = Threads(count)
        stack.callback(threads.close)
        yield threads

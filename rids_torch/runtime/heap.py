"""Keep the memory that the next task will need, and give the rest back to the system.

By default glibc returns a task's temporary arrays as soon as they are freed, and the next task pays a page fault for
every 4 kB of its own. Yet a chunk's small results come to lie between its large, freed tensors, and glibc cannot use
those gaps for the next chunk's aligned ones. Left alone, a genome's worth of chunks holds about a gigabyte for nothing.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

_TRIM_AFTER = 2**27  # bytes of growth between two trims; pages that are given back take time to fetch again
_TRIM_AFTER_SHARE = 0.05  # of the resident memory, if that is more: the tasks of a large study vary by more
_SETTLING_TASKS = 4  # as many as a step of the joint stage has
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_MALLOC_TRIM = getattr(_LIBC, "malloc_trim", None)
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3  # the parameters of mallopt, from malloc.h
_LARGEST_FROM_HEAP = 2**25  # bytes; glibc's own threshold rises this far as a program frees large arrays
_THREAD_HEAP, _USUAL_PAD = 2**26, 2**17  # bytes: the size of a thread's heap, and glibc's default for M_TOP_PAD


@contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Make glibc keep a spare heap for each thread within this context. Without glibc it does nothing."""
    if not (_LIBC and _MALLOC_TRIM):
        yield
        return
    # Any setting stops glibc from adapting these two, so they get the values that it would reach.
    _LIBC.mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_HEAP)
    _LIBC.mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_FROM_HEAP)
    _LIBC.mallopt(_M_TOP_PAD, _THREAD_HEAP)
    try:
        yield
    finally:
        _LIBC.mallopt(_M_TOP_PAD, _USUAL_PAD)
        _MALLOC_TRIM(0)


class Heap:
    """Calls glibc's ``malloc_trim`` as the resident memory grows. Without glibc it does nothing."""

    def __init__(self) -> None:
        self._process = psutil.Process()
        self._usual, self._tasks_since_trim = self._resident(), _SETTLING_TASKS

    def trim_if_grown(self) -> None:
        """Call this after each task. What the first few after a trim take is what all need, and is no growth."""
        self._tasks_since_trim += 1
        if self._tasks_since_trim <= _SETTLING_TASKS:
            self._usual = self._resident()
        elif self._resident() > self._usual + max(_TRIM_AFTER, _TRIM_AFTER_SHARE * self._usual):
            self.trim()

    def trim(self) -> None:
        if _MALLOC_TRIM:
            _MALLOC_TRIM(0)
        self._tasks_since_trim = 0

    def _resident(self) -> int:
        return self._process.memory_info().rss

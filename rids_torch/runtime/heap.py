"""Give freed memory back to the system.

A chunk's small results come to lie between its large, freed tensors, and glibc then cannot use those gaps for the next
chunk's aligned ones. Left alone, a genome's worth of chunks holds about a gigabyte for nothing.
"""

from __future__ import annotations

import ctypes
import sys

import psutil

_TRIM_AFTER = 2**27  # bytes of growth between two trims; pages that are given back take time to fetch again
_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


class Heap:
    """Calls glibc's ``malloc_trim`` as the resident memory grows. Without glibc it does nothing."""

    def __init__(self) -> None:
        self._process = psutil.Process()
        self._resident_after_trim = self._resident()

    def trim_if_grown(self) -> None:
        if self._resident() > self._resident_after_trim + _TRIM_AFTER:
            self.trim()

    def trim(self) -> None:
        if _MALLOC_TRIM:
            _MALLOC_TRIM(0)
        self._resident_after_trim = self._resident()

    def _resident(self) -> int:
        return self._process.memory_info().rss

"""Give freed memory back to the system.

A chunk's small results come to lie between its large, freed tensors, and glibc then cannot use those gaps for the next
chunk's aligned ones. Left alone, a genome's worth of chunks holds about a gigabyte for nothing.
"""

from __future__ import annotations

import ctypes
import sys

import psutil

_SLACK = 2**27  # bytes of growth between two trims; pages that are given back take time to fetch again
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


class Heap:
    def __init__(self) -> None:
        self._process = psutil.Process()
        self._tidy = self._held()

    def trim_if_grown(self) -> None:
        if self._held() > self._tidy + _SLACK:
            self.trim()

    def trim(self) -> None:
        if _TRIM:
            _TRIM(0)
        self._tidy = self._held()

    def _held(self) -> int:
        return self._process.memory_info().rss

"""How much of this machine the process may use: on a cluster or in a container, far less than there is."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class _MemoryFiles(NamedTuple):
    """Where a version of Linux's control groups (cgroups) keeps its memory statistics."""

    limit: str
    resident: tuple[str, ...]  # the lines of memory.stat that count what the kernel cannot drop, as it can cached files


_V1 = _MemoryFiles("memory.limit_in_bytes", ("total_rss", "total_shmem"))
_V2 = _MemoryFiles("memory.max", ("anon", "shmem"))


def free_memory() -> int:
    """Return the bytes that are left on the machine, or in the tightest control group that holds this process."""
    free = psutil.virtual_memory().available
    for group, is_v2 in _control_groups("memory"):
        files = _V2 if is_v2 else _V1
        try:
            limit = int((group / files.limit).read_text())
        except (OSError, ValueError):  # not visible from here, or "max"
            continue
        free = min(free, limit - _resident_bytes(group, files))
    return max(free, 0)


def usable_cores() -> int:
    """Return the fewest cores that the CPU affinity, SLURM, or the quota of any control group allows."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():
        limits.append(int(granted))
    for group, is_v2 in _control_groups("cpu"):
        try:
            names = ["cpu.max"] if is_v2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            quota, period = (int(word) for name in names for word in (group / name).read_text().split())
        except (OSError, ValueError):  # not visible from here, or "max"
            continue
        if quota > 0:
            limits.append(math.ceil(quota / period))
    return max(1, min(limits))


def _control_groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield this process's control groups and all their ancestors, each with whether it is of version 2.

    SLURM limits the job, and runs the process some levels below it. A container sees its own group at the top,
    whatever path it is given.
    """
    try:
        lines = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        innermost = PurePosixPath(path.lstrip("/"))
        for group in (innermost, *innermost.parents):
            yield _CGROUPS / (controllers and controller) / group, not controllers


def _resident_bytes(group: Path, files: _MemoryFiles) -> int:
    """Return the memory that the group's processes hold or, failing that figure, what this one holds."""
    try:
        lines = (group / "memory.stat").read_text().splitlines()
        stats = dict(line.split() for line in lines)
        return sum(int(stats[name]) for name in files.resident)
    except (OSError, ValueError, KeyError):
        return psutil.Process().memory_info().rss

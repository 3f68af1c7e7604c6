"""What a fit will need, so that one too large is refused at once."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from rids_torch.errors import InputError
from rids_torch.fitting.team import Team
from rids_torch.settings import Settings

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")  # of a container


def free_memory() -> int:
    free = psutil.virtual_memory().available
    for limit in _LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()) - psutil.Process().memory_info().rss)
    return free


def disk_needed(shape: tuple[int, int, int], settings: Settings) -> int:
    """Bytes: three checkpointed matrices, the model and its mask, and the edge list twice."""
    _, genes, regulators = shape
    matrices = (7 if settings.holdout else 4) * (8 if settings.dtype == "float64" else 4) + 1
    return matrices * genes * regulators + 100 * min(settings.top, genes * regulators) + 10**6


def require_memory(shape: tuple[int, int, int], settings: Settings, team: Team) -> None:
    """``shape`` is samples, genes, regulators. The factors count the arrays that are alive at the peak."""
    samples, genes, regulators = shape
    matrix = (8 if settings.dtype == "float64" else 4) * genes * regulators
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))  # on this machine; each ends with the whole result
    needs = {"memory": (processes * (12 * matrix + 100 * samples * genes + 40 * samples**2), free_memory())}
    if team.device.type == "cuda":
        needs["GPU memory"] = (4 * matrix + 7 * matrix // team.size, torch.cuda.mem_get_info(team.device)[0])
    for name, (needed, free) in needs.items():
        if needed > free:
            raise InputError(
                f"{genes:,} genes × {regulators:,} regulators over {samples:,} samples need about {needed / 1e9:,.1f} "
                f"GB of {name}, and {free / 1e9:,.1f} GB is free. Name fewer regulators with --regulators, keep only "
                "the variable genes, or use a larger machine"
            )

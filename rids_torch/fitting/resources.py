"""What a fit will need, so that one too large is refused at once."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil
import torch

from rids_torch.errors import InputError
from rids_torch.fitting.team import Team
from rids_torch.settings import Settings

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")

_FEWER_REGULATORS = "Name fewer regulators with --regulators, keep only the variable genes"
_FEWER_SAMPLES = "If the samples are cells, pool them with --assay single-cell; if not, average the replicates"
_SMALLER_TABLE = "Keep only the variable genes, average the replicates"


class _Hierarchy(NamedTuple):
    """Where a version of Linux's control groups keeps its figures on memory."""

    mount: str
    limit: str
    held: tuple[str, ...]  # the lines of memory.stat that count what the kernel cannot drop, as it can cached files


_V1 = _Hierarchy("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem"))
_V2 = _Hierarchy("", "memory.max", ("anon", "shmem"))


def free_memory() -> int:
    """Bytes: the least that is left on the machine, or in any control group that holds this process."""
    free = psutil.virtual_memory().available
    for group, hierarchy in _control_groups():
        try:
            limit = int((group / hierarchy.limit).read_text())
        except (OSError, ValueError):  # not visible from here, or "max"
            continue
        free = min(free, limit - _held(group, hierarchy))
    return max(free, 0)


def _control_groups() -> Iterator[tuple[Path, _Hierarchy]]:
    """This process's groups and all above them: SLURM limits the job, and runs the process some levels below it.

    A container sees its own group at the top, whatever the path that it is told.
    """
    try:
        lines = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            hierarchy = _V2
        elif "memory" in controllers.split(","):
            hierarchy = _V1
        else:
            continue
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            yield _CGROUPS / hierarchy.mount / group, hierarchy


def _held(group: Path, hierarchy: _Hierarchy) -> int:
    """Bytes that the group's processes hold; failing that figure, what this one holds."""
    try:
        lines = (group / "memory.stat").read_text().splitlines()
        figures = dict(line.split() for line in lines)
        return sum(int(figures[name]) for name in hierarchy.held)
    except (OSError, ValueError, KeyError):
        return psutil.Process().memory_info().rss


def _matrix_bytes(genes: int, regulators: int, settings: Settings) -> int:
    width = 8 if settings.dtype == "float64" else 4
    return width * genes * regulators


def disk_needed(shape: tuple[int, int, int], settings: Settings) -> int:
    """Bytes of disk at the peak, when the finished run lies beside its checkpoints."""
    samples, genes, regulators = shape
    matrix = _matrix_bytes(genes, regulators, settings)
    fits = 2 if settings.holdout else 1
    checkpoints = fits * 2 * matrix
    model = matrix + genes * regulators  # the weights, and a byte of mask for each
    edges = 100 * min(settings.top, genes * regulators)  # an edge as text and again as numbers
    effects = 150 * min(settings.top, genes * samples)
    small_files = 10**6
    return checkpoints + model + edges + effects + small_files


def require_memory(shape: tuple[int, int, int], settings: Settings, team: Team) -> None:
    """``shape`` is samples, genes, regulators. The factors count the arrays that are alive at the peak."""
    samples, genes, regulators = shape
    matrix = _matrix_bytes(genes, regulators, settings)
    by_remedy = {
        _FEWER_REGULATORS: 12 * matrix,
        _SMALLER_TABLE: 200 * samples * genes,
        _FEWER_SAMPLES: 40 * samples**2,
    }
    remedy = max(by_remedy, key=by_remedy.__getitem__)
    each = sum(by_remedy.values())
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))  # on this machine; each ends with the whole result
    free = free_memory()
    if processes > 1 and each <= free:
        remedy = f"Each of the {processes} processes on this machine needs its own copy: start fewer"
    _require(shape, "memory", processes * each, free, remedy)

    if team.device.type == "cuda":
        whole, shared_out = 4 * matrix, 7 * matrix // team.size
        free, _ = torch.cuda.mem_get_info(team.device)
        _require(shape, "GPU memory", whole + shared_out, free, f"{_FEWER_REGULATORS}, give --device cpu")


def _require(shape: tuple[int, int, int], kind: str, needed: int, free: int, remedy: str) -> None:
    samples, genes, regulators = shape
    if needed > free:
        raise InputError(
            f"{genes:,} genes × {regulators:,} regulators over {samples:,} samples need about {needed / 1e9:,.1f} "
            f"GB of {kind}, and {free / 1e9:,.1f} GB is free. {remedy}, or use a larger machine or allocation"
        )

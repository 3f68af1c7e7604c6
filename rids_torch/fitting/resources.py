"""Estimate the memory and disk that a fit will need, so that one too large is refused at once."""

from __future__ import annotations

import os

import numpy as np
import torch

from rids_torch.de.tables import MAX_ROWS
from rids_torch.eigenvectors import EXACT_UP_TO
from rids_torch.errors import InputError
from rids_torch.features.shortlist import list_length
from rids_torch.runtime.distributed import ProcessGroup
from rids_torch.runtime.machine import free_memory
from rids_torch.settings import Settings
from rids_torch.stats import float_type

_FEWER_REGULATORS = "Name fewer regulators with --regulators, keep only the variable genes"
_FEWER_SAMPLES = "If the samples are cells, pool them with --assay single-cell; if not, average the replicates"
_SMALLER_TABLE = "Keep only the variable genes, average the replicates"

# Bytes that are alive at the peak, rounded up from the benchmarks of scale. Those on a GPU are counted, not measured.
_BYTES_PER_VALUE, _GPU_BYTES_PER_VALUE = 130, 40  # of the table of samples × genes
_BYTES_PER_CANDIDATE = 1500  # a candidate edge, in the classifier
_BYTES_PER_EIGENVECTOR_ENTRY = 40
_SCREEN_BYTES_PER_VALUE = 100  # of a large table, which is in float32; this includes its leading eigenvectors
_COPIES_OF_A, _GPU_COPIES_OF_A = 12, 7  # of the dense A of the paper's method


def _matrix_bytes(genes: int, regulators: int, settings: Settings) -> int:
    """Return the size of A, which the default method keeps sparse."""
    width = 8 if settings.dtype == "float64" else 4
    return width * genes * (list_length(genes, regulators) if settings.preset == "default" else regulators)


def _pair_bytes(genes: int, regulators: int, settings: Settings, copies: int) -> int:
    """Return the peak memory that grows with the number of regulator–target pairs."""
    if settings.preset == "default":
        return _BYTES_PER_CANDIDATE * genes * list_length(genes, regulators)
    return copies * _matrix_bytes(genes, regulators, settings)


def _table_bytes(samples: int, genes: int, eigenvectors: int, settings: Settings) -> int:
    """Return the peak memory that grows with the table of samples × genes."""
    is_large = float_type(samples * genes) is np.float32 and min(samples, genes) > EXACT_UP_TO
    if is_large and settings.preset == "default" and settings.dtype != "float64":
        return _SCREEN_BYTES_PER_VALUE * samples * genes
    return _BYTES_PER_VALUE * samples * genes + eigenvectors


def disk_needed(shape: tuple[int, int, int], settings: Settings) -> int:
    """Return the bytes of disk at the peak, when the finished run lies beside its checkpoints."""
    samples, genes, regulators = shape
    matrix = _matrix_bytes(genes, regulators, settings)
    fits = 2 if settings.holdout else 1
    checkpoints = fits * 2 * matrix
    model = (4 if settings.preset == "default" else 2) * matrix  # the weights, their mask and any lists
    edges = 100 * min(settings.top, genes * regulators)  # an edge as text and again as numbers
    effects = 200 * min(MAX_ROWS, genes * samples) + 28 * genes * samples  # as text, compact, and as predicted
    small_files = 3 * 10**6  # with the levels that are kept for plots
    report = 20 * 10**6  # Plotly takes 5 MB, and each of the page's tables has a limit
    return checkpoints + model + edges + effects + small_files + report


def require_memory(shape: tuple[int, int, int], settings: Settings, ranks: ProcessGroup) -> None:
    """Raise ``InputError`` if a fit of ``shape`` (samples, genes, regulators) would not fit in memory."""
    samples, genes, regulators = shape
    eigenvectors = _BYTES_PER_EIGENVECTOR_ENTRY * samples * min(samples, genes)
    table_remedy = _FEWER_SAMPLES if samples > genes else _SMALLER_TABLE
    by_remedy = {
        _FEWER_REGULATORS: _pair_bytes(genes, regulators, settings, _COPIES_OF_A),
        table_remedy: _table_bytes(samples, genes, eigenvectors, settings),
    }
    remedy = max(by_remedy, key=by_remedy.__getitem__)
    per_process = sum(by_remedy.values())
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))  # on this machine; each ends with the whole result
    free = free_memory()
    if processes > 1 and per_process <= free:
        remedy = f"Each of the {processes} processes on this machine needs its own copy: start fewer"
    _require(shape, "memory", processes * per_process, free, remedy)

    if ranks.device.type == "cuda":
        needed = _pair_bytes(genes, regulators, settings, _GPU_COPIES_OF_A) + _GPU_BYTES_PER_VALUE * samples * genes
        free, _ = torch.cuda.mem_get_info(ranks.device)
        _require(shape, "GPU memory", needed + eigenvectors, free, f"{_FEWER_REGULATORS}, give --device cpu")


def _require(shape: tuple[int, int, int], kind: str, needed: int, free: int, remedy: str) -> None:
    samples, genes, regulators = shape
    if needed > free:
        raise InputError(
            f"{genes:,} genes × {regulators:,} regulators over {samples:,} samples need about {needed / 1e9:,.1f} "
            f"GB of {kind}, and {free / 1e9:,.1f} GB is free. {remedy}, or use a larger machine or allocation"
        )

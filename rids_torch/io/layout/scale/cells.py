"""Detect the scale of single cells, in a first pass that also sums each cell's depth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rids_torch.data.dataset import Scale
from rids_torch.errors import InputError
from rids_torch.io.formats.matrix import BLOCK_VALUES, Block, Matrix, stored_values, zero_filled
from rids_torch.io.layout.scale.log1p import CELL_BASE, detect_log1p_base
from rids_torch.io.layout.scale.rules import ScaleGuess, detect_scale
from rids_torch.io.layout.scale.statistics import ValueStatistics
from rids_torch.wording import examples

_MAX_LOG1P = 20  # log2 of a million
_DENSITY_WITHOUT_DROPOUT = 0.99  # with fewer zeros than 1 in 100, the cells were imputed or corrected
_INTEGER_FRACTION = 0.5  # of the values over 1. Estimated counts have more whole ones, and log2(1 + count) fewer
_Z_TOLERANCE = 0.25  # z-scores keep this near a mean of 0 and a deviation of 1, even in a subset of the cells


class CellScan(NamedTuple):
    """A summary of one file: each cell's total, the lowest value or 0, the scale, and the zero and finite counts."""

    depth: np.ndarray
    low: float
    guess: ScaleGuess
    zeros: int
    present: int


class _BlockScan(NamedTuple):
    rows: slice
    totals: np.ndarray
    low: float
    high: float
    is_integer: bool
    nonzero: int
    missing: int


def _scan_block(block: Block) -> _BlockScan:
    rows, _, values = block
    totals, missing = values.sum(axis=1), 0
    if not np.isfinite(totals).all():
        missing = int(np.count_nonzero(~np.isfinite(stored_values(values))))
        values = zero_filled(values)
        totals = values.sum(axis=1)
    stored = stored_values(values)
    is_integer, nonzero = np.array_equal(stored, np.rint(stored)), int(np.count_nonzero(stored != 0))
    return _BlockScan(rows, totals, stored.min(initial=0.0), stored.max(initial=0.0), is_integer, nonzero, missing)


def scan_cells(matrix: Matrix, given: Scale | None) -> CellScan:
    """Summarise a file in one pass, and detect its scale unless that is ``given``."""
    depth = np.zeros(len(matrix.samples))
    low, high, is_integer = 0.0, 0.0, True
    nonzero = missing = 0
    for block in matrix.map_blocks(_scan_block):
        depth[block.rows] += block.totals
        low, high = min(low, block.low), max(high, block.high)
        is_integer &= block.is_integer
        nonzero += block.nonzero
        missing += block.missing
    size = len(depth) * len(matrix.genes)
    if given is not None:
        guess = ScaleGuess(given, "--scale says so")
    elif is_integer and low >= 0:
        guess = ScaleGuess("counts", "all are whole and none is negative")
    elif low >= 0 and nonzero < _DENSITY_WITHOUT_DROPOUT * size:
        guess = _scale_with_dropout(matrix, high)
    else:
        guess = _scale_as_bulk(matrix, low)
    return CellScan(depth, low, guess, zeros=size - missing - nonzero, present=size - missing)


def _scale_with_dropout(matrix: Matrix, high: float) -> ScaleGuess:
    """Detect the scale of non-negative values with many zeros, from the first block."""
    stored = stored_values(zero_filled(next(matrix.blocks())[2]))
    over_one = stored[stored > 1]
    if len(over_one) and (fraction := np.mean(over_one == np.rint(over_one))) > _INTEGER_FRACTION:
        return ScaleGuess(
            "counts", f"{fraction:.0%} of those over 1 are whole, like the estimates of alevin or kallisto"
        )
    if high <= _MAX_LOG1P:
        return ScaleGuess("log", f"they are not whole, and run from 0 to {high:.3g}")
    return ScaleGuess("linear", f"they are not whole, and reach {high:.3g}")


def _scale_as_bulk(matrix: Matrix, low: float) -> ScaleGuess:
    """Detect the scale of cells without dropout by the rules for bulk samples, on a subsample of the cells."""
    step = 1 + len(matrix.samples) * len(matrix.genes) // BLOCK_VALUES
    sample = np.zeros((len(matrix.samples[::step]), len(matrix.genes)))
    for rows, columns, block in matrix.blocks():
        first = -(rows.start or 0) % step
        subsample = zero_filled(block[first::step])
        start = ((rows.start or 0) + first) // step
        sample[start : start + subsample.shape[0], columns] = (
            subsample.toarray() if sparse.issparse(subsample) else subsample
        )
    stats = ValueStatistics(sample, np.zeros(len(sample), dtype=bool))
    if (
        low < 0
        and stats.distance_from_zero < _Z_TOLERANCE
        and abs(np.median(stats.sds[stats.sds > 0]) - 1) < _Z_TOLERANCE
    ):
        layers = f"--layer ({examples(matrix.other_layers)})" if matrix.other_layers else "a file of counts"
        raise InputError(
            f"{matrix.name} holds z-scores, which hide each gene's level; choose unscaled values with {layers}, "
            "or give --scale logfc to use these as they are"
        )
    guess = detect_scale(stats)
    return ScaleGuess("log", "some are negative") if low < 0 and guess.scale != "logfc" else guess


def shared_scale(scans: list[CellScan], matrices: list[Matrix], given: Scale | None, notes: list[str]) -> Scale:
    """Return the scale of all files, and refuse files that differ in it."""
    if given in ("counts", "linear") and (low := min(scan.low for scan in scans)) < 0:
        raise InputError(f"--scale {given} does not fit values down to {low:.3g}; try log, or another --layer")
    scales = [scan.guess.scale for scan in scans]
    if len(set(scales)) > 1:
        seen = ", ".join(f"{scale} in {matrix.name}" for scale, matrix in zip(scales, matrices, strict=True))
        raise InputError(f"the files do not seem to share a scale ({seen}); convert them, or give --scale if they do")
    if given is None:
        notes.append(scans[0].guess.decision())
    return scales[0]


def shared_log1p_base(scans: list[CellScan], matrices: list[Matrix]) -> float | None:
    """Detect the base of log(1 + x) from the cells, since pseudobulk averages zeros and negatives away."""
    zero_fraction = sum(scan.zeros for scan in scans) / sum(scan.present for scan in scans)
    lowest = min(scan.low for scan in scans)
    return detect_log1p_base(matrices, lowest=lowest, zero_fraction=zero_fraction, default=CELL_BASE)


def in_log1p_range(values: np.ndarray) -> bool:
    """Whether log values lie where log(1 + x) of a cell's counts can."""
    return bool(np.nanmin(values) >= 0 and np.nanmax(values) <= _MAX_LOG1P)

"""A first pass over single cells: the depth of each, and the scale of all."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rids_torch.errors import InputError
from rids_torch.formats.matrix import BLOCK_VALUES, Matrix
from rids_torch.study.dataset import Scale
from rids_torch.study.log1p import CELL_BASE, log1p_base
from rids_torch.study.scale import detect_scale

LARGEST_LOG1P = 20  # log2 of a million
_FILLED_WITHOUT_DROPOUT = 0.99  # with fewer zeros than 1 in 100, the cells were imputed or corrected


class Survey(NamedTuple):
    """One file's total for each cell, its lowest value or 0, its scale, and how many values are zero and present."""

    depth: np.ndarray
    low: float
    scale: Scale
    zeros: int
    present: int


def stored_values(block: Any) -> np.ndarray:
    return block.data if sparse.issparse(block) else block


def zero_filled(block: Any) -> Any:
    """The block with zeros for what is not finite."""
    if not (finite := np.isfinite(stored_values(block))).all():
        block = block.copy()
        stored_values(block)[~finite] = 0
    return block


def survey_cells(matrix: Matrix) -> Survey:
    depth = np.zeros(len(matrix.samples))
    low, high, whole = 0.0, 0.0, True
    filled = missing = 0
    for rows, _, block in matrix.blocks():
        missing += int(np.count_nonzero(~np.isfinite(stored_values(block))))
        block = zero_filled(block)
        stored = stored_values(block)
        depth[rows] += block.sum(axis=1)
        low, high = stored.min(initial=low), stored.max(initial=high)
        whole = whole and np.array_equal(stored, np.rint(stored))
        filled += int(np.count_nonzero(stored))
    size = len(depth) * len(matrix.genes)
    scale: Scale
    if whole and low >= 0:
        scale = "counts"
    elif low >= 0 and filled < _FILLED_WITHOUT_DROPOUT * size:
        scale = "log" if high <= LARGEST_LOG1P else "linear"
    else:
        scale = _scale_as_bulk(matrix, low)
    return Survey(depth, low, scale, zeros=size - missing - filled, present=size - missing)


def _scale_as_bulk(matrix: Matrix, low: float) -> Scale:
    """Without the zeros of dropout, cells look like bulk samples. The first block stands for all."""
    block = zero_filled(next(matrix.blocks())[2])
    sample = block[: BLOCK_VALUES // block.shape[1] + 1]
    sample = sample.toarray() if sparse.issparse(sample) else sample
    scale = detect_scale(sample, np.zeros(len(sample), dtype=bool), np.empty(0))
    return "log" if low < 0 and scale != "logfc" else scale


def shared_scale(surveys: list[Survey], matrices: list[Matrix], given: Scale | None) -> Scale:
    if given in ("counts", "linear") and (low := min(survey.low for survey in surveys)) < 0:
        raise InputError(f"--scale {given} does not fit values down to {low:.3g}; try log, or another --layer")
    if given is None and len({survey.scale for survey in surveys}) > 1:
        seen = ", ".join(f"{survey.scale} in {matrix.name}" for survey, matrix in zip(surveys, matrices, strict=True))
        raise InputError(f"the files do not seem to share a scale ({seen}); convert them, or give --scale if they do")
    return given or surveys[0].scale


def shared_log1p_base(surveys: list[Survey], matrices: list[Matrix]) -> float | None:
    """Judged on the cells, since pooling averages their zeros and their negative values away."""
    zero_share = sum(survey.zeros for survey in surveys) / sum(survey.present for survey in surveys)
    stated = [matrix.log1p_base for matrix in matrices]
    return log1p_base(stated, lowest=min(survey.low for survey in surveys), zero_share=zero_share, usual=CELL_BASE)

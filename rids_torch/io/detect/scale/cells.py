"""A first pass over single cells: the depth of each, and the scale of all."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rids_torch.data.dataset import Scale
from rids_torch.data.log1p import CELL_BASE, log1p_base
from rids_torch.errors import InputError
from rids_torch.io.detect.scale.rules import Verdict, detect_scale
from rids_torch.io.detect.scale.statistics import Shape
from rids_torch.io.formats.matrix import BLOCK_VALUES, Matrix, stored_values, zero_filled
from rids_torch.wording import examples

LARGEST_LOG1P = 20  # log2 of a million
_FILLED_WITHOUT_DROPOUT = 0.99  # with fewer zeros than 1 in 100, the cells were imputed or corrected
_WHOLE_SHARE = 0.5  # of the values over 1. Estimated counts have more whole ones, and log2(1 + count) fewer
_CENTRED = 0.25  # z-scores keep this near a mean of 0 and a deviation of 1, even in a subset of the cells


class Survey(NamedTuple):
    """One file's total for each cell, its lowest value or 0, its scale, and how many values are zero and present."""

    depth: np.ndarray
    low: float
    verdict: Verdict
    zeros: int
    present: int


def survey_cells(matrix: Matrix, given: Scale | None) -> Survey:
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
    if given is not None:
        verdict = Verdict(given, "--scale says so")
    elif whole and low >= 0:
        verdict = Verdict("counts", "all are whole and none is negative")
    elif low >= 0 and filled < _FILLED_WITHOUT_DROPOUT * size:
        verdict = _scale_with_dropout(matrix, high)
    else:
        verdict = _scale_as_bulk(matrix, low)
    return Survey(depth, low, verdict, zeros=size - missing - filled, present=size - missing)


def _scale_with_dropout(matrix: Matrix, high: float) -> Verdict:
    """The first block stands for all."""
    stored = stored_values(zero_filled(next(matrix.blocks())[2]))
    over_one = stored[stored > 1]
    if len(over_one) and (share := np.mean(over_one == np.rint(over_one))) > _WHOLE_SHARE:
        return Verdict("counts", f"{share:.0%} of those over 1 are whole, like the estimates of alevin or kallisto")
    if high <= LARGEST_LOG1P:
        return Verdict("log", f"they are not whole, and run from 0 to {high:.3g}")
    return Verdict("linear", f"they are not whole, and reach {high:.3g}")


def _scale_as_bulk(matrix: Matrix, low: float) -> Verdict:
    """Without the zeros of dropout, cells look like bulk samples. Some from every block stand for all."""
    step = 1 + len(matrix.samples) * len(matrix.genes) // BLOCK_VALUES
    sample = np.zeros((len(matrix.samples[::step]), len(matrix.genes)))
    for rows, columns, block in matrix.blocks():
        first = -(rows.start or 0) % step
        some = zero_filled(block[first::step])
        start = ((rows.start or 0) + first) // step
        sample[start : start + some.shape[0], columns] = some.toarray() if sparse.issparse(some) else some
    shape = Shape(sample, np.zeros(len(sample), dtype=bool))
    if low < 0 and shape.off_centre < _CENTRED and abs(np.median(shape.spread[shape.spread > 0]) - 1) < _CENTRED:
        layers = f"--layer ({examples(matrix.other_layers)})" if matrix.other_layers else "a file of counts"
        raise InputError(
            f"{matrix.name} holds z-scores, which hide each gene's level; choose unscaled values with {layers}, "
            "or give --scale logfc to use these as they are"
        )
    verdict = detect_scale(shape)
    return Verdict("log", "some are negative") if low < 0 and verdict.scale != "logfc" else verdict


def shared_scale(surveys: list[Survey], matrices: list[Matrix], given: Scale | None, notes: list[str]) -> Scale:
    if given in ("counts", "linear") and (low := min(survey.low for survey in surveys)) < 0:
        raise InputError(f"--scale {given} does not fit values down to {low:.3g}; try log, or another --layer")
    scales = [survey.verdict.scale for survey in surveys]
    if len(set(scales)) > 1:
        seen = ", ".join(f"{scale} in {matrix.name}" for scale, matrix in zip(scales, matrices, strict=True))
        raise InputError(f"the files do not seem to share a scale ({seen}); convert them, or give --scale if they do")
    if given is None:
        notes.append(surveys[0].verdict.decision())
    return scales[0]


def shared_log1p_base(surveys: list[Survey], matrices: list[Matrix]) -> float | None:
    """Judged on the cells, since pooling averages their zeros and their negative values away."""
    zero_share = sum(survey.zeros for survey in surveys) / sum(survey.present for survey in surveys)
    stated = [matrix.log1p_base for matrix in matrices]
    return log1p_base(stated, lowest=min(survey.low for survey in surveys), zero_share=zero_share, usual=CELL_BASE)

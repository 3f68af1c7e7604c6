"""Warn of an unused column of cells, such as their line, whose levels differ and are unevenly perturbed."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rids_torch.data.cells.matrix import CellMatrix
from rids_torch.data.cells.pseudobulk import GroupSums, accumulate, depth_table
from rids_torch.data.cells.reference import reference_of
from rids_torch.data.dataset import Dataset
from rids_torch.notes import Decision
from rids_torch.sheet.conditions import condition_label
from rids_torch.stats import safe_divide

_MIN_CELLS = 20  # controls of a level, for its mean to be known
_MIN_COVERED = 0.9  # of the perturbed cells must be in such levels; otherwise the column describes the perturbation
_CLEAR = 4.0  # standard errors, which chance reaches in one case of 16,000
_MIN_GENES = 3  # that the uneven mix alone moves so far


def confounding_columns(
    data: Dataset, columns: pd.DataFrame, samples: pd.Series, matrix: CellMatrix, depth: np.ndarray
) -> Iterator[Decision]:
    """Yield a note for each column whose mix of levels would, by itself, give some perturbation false calls.

    That bias is the difference in the mix, times the levels' means among the controls.

    Args:
        columns: the unused annotations of some of the cells.
        samples, depth: each cell's pseudobulk sample in ``data``, −1 if it has none, and its depth.
    """
    sample = samples.to_numpy()
    uneven = {}
    for name, column in columns.items():
        levels = _levels(column.reindex(samples.index), np.append(data.controls, False)[sample], sample >= 0)
        if levels is not None and (mix := _excess_mix(data, sample, levels, depth)).any():
            uneven[str(name)] = mix, GroupSums(np.where(data.controls[sample], levels, -1), depth, matrix.n_genes)
    if not uneven:
        return
    accumulate(matrix, [sums for _, sums in uneven.values()])
    noise = np.sqrt(reference_of(data).variance)
    for name, (mix, sums) in uneven.items():
        means, rows = np.nan_to_num(sums.means()), np.flatnonzero(mix.any(axis=1))
        cells = np.bincount(sample + 1)[1:]
        moved = [(np.abs(mix[row] @ means) > _CLEAR * noise / np.sqrt(cells[row])).sum() for row in rows]
        if max(moved) >= _MIN_GENES:
            worst, flag = condition_label(data.conditions[rows[np.argmax(moved)]]), shlex.quote(name)
            choice = f"The column {name} is not used, and gives false calls unless it is itself a response"
            evidence = (
                f"its levels are spread unevenly over the perturbations, which alone moves {max(moved):,} genes under "
                f"{worst}; adjust for it with --covariate {flag}, or test within its levels with --context {flag}"
            )
            yield Decision("confounder", choice, evidence, "", doubtful=True)


def _levels(column: pd.Series, is_control: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """Number the levels that have enough controls, with −1 for other cells. None if they do not cover the screen."""
    counts = column[is_control].value_counts()
    levels = np.where(used, counts.index[counts >= _MIN_CELLS].get_indexer(column), -1)
    perturbed = used & ~is_control
    return levels if levels.max() > 0 and perturbed.any() and (levels[perturbed] >= 0).mean() >= _MIN_COVERED else None


def _excess_mix(data: Dataset, sample: np.ndarray, levels: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Return [samples, levels]: each level's share less that among the batch's controls, or 0 if chance explains it."""
    known = levels >= 0
    totals = np.zeros((len(data.values), levels.max() + 1))
    table = depth_table(sample[known], levels[known], depth[known]).toarray()
    totals[: len(table)] = table
    controls = pd.DataFrame(totals * data.controls[:, None]).groupby(np.array(data.batches)).transform("sum").to_numpy()
    size, control_size = totals.sum(1, keepdims=True), controls.sum(1, keepdims=True)
    excess = safe_divide(totals, size) - safe_divide(controls, control_size)
    pooled = safe_divide(totals + controls, size + control_size)
    error = np.sqrt(pooled * (1 - pooled) * safe_divide(size + control_size, size * control_size))
    return excess * ((np.abs(excess) > _CLEAR * error) & (error > 0)).any(axis=1, keepdims=True)

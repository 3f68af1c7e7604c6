"""What a group of cells would show without its perturbation, and how far it lies from that."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.stats import group_sums, safe_divide

_ANSCOMBE = 3 / 8  # counts that are added before the square root, which then has an even variance


@dataclass(frozen=True)
class Reference:
    """The controls of each pseudobulk sample.

    Attributes:
        stratum: [samples] each one's batch and time, as an index into the next two.
        levels: [strata, genes] the mean of the controls there or, failing those, of all its cells.
        cells: [strata] the number of cells behind that mean.
        variance: [genes] the variance of a typical cell.
    """

    stratum: np.ndarray
    levels: np.ndarray
    cells: np.ndarray
    variance: np.ndarray

    def standardised(self, means: np.ndarray, expected: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the changes [groups, genes] of groups of ``cells``, in standard deviations of one cell; 0 if unknown.

        Values that are never negative are compared after Anscombe's (1948) square root, since counts are skewed.
        """
        change = means - expected
        if not (means < 0).any() and not (expected < 0).any():
            one_count = safe_divide(self.variance, expected) / cells[:, None]
            before, after = np.sqrt(expected + _ANSCOMBE * one_count), np.sqrt(means + _ANSCOMBE * one_count)
            change = 2 * (after - before) * np.sqrt(expected)
        return np.nan_to_num(safe_divide(change, np.sqrt(self.variance)))


def reference_of(data: Dataset) -> Reference:
    """Pool the controls of each batch and time."""
    assert data.cells is not None and data.variance is not None
    keys = data.timing()[["time", "stimulated"]].assign(batch=data.batches)
    stratum = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    unperturbed = np.array([not condition for condition in data.conditions])
    rows = np.flatnonzero(unperturbed | ~np.isin(stratum, stratum[unperturbed]))
    weights, count = data.cells[rows, None] * ~np.isnan(data.values[rows]), stratum.max() + 1
    totals = group_sums(weights * np.nan_to_num(data.values[rows]), stratum[rows], count)
    levels = safe_divide(totals, group_sums(1.0 * weights, stratum[rows], count), np.nan)
    variance = safe_divide((weights**2 * np.nan_to_num(data.variance[rows])).sum(0), weights.sum(0))
    return Reference(stratum, levels, np.bincount(stratum[rows], data.cells[rows], count), variance)


def against_other_cells(data: Dataset) -> Dataset:
    """Compare each target with the cells that lack it, in a screen whose controls are all its cells.

    A sample is moved so that it stands to all cells as it stood to the rest. This is SCEPTRE's complement set
    (Barry et al. 2021).
    """
    assert data.cells is not None and data.variance is not None
    reference, size = reference_of(data), data.cells if data.depth is None else data.depth
    unperturbed = np.array([not condition for condition in data.conditions])
    total = pd.Series(size * unperturbed).groupby(reference.stratum).transform("sum").to_numpy()
    share = np.where(unperturbed | (size >= total * (1 - 1e-9)), 0, size / total)[:, None]
    everyone = reference.levels[reference.stratum]
    rest = (everyone - share * data.values) / (1 - share)
    if data.scale in ("log", "logfc"):
        scale, shift = np.ones_like(rest), everyone - rest
    else:  # a gene that only these cells express is compared with a hundredth of its level
        scale, shift = safe_divide(everyone, rest.clip(min=everyone / 100), 1.0), np.zeros_like(rest)

    def moved(samples: Dataset, rows: np.ndarray | slice) -> Dataset:
        values = samples.values * scale[rows] + shift[rows]
        values = values if data.log1p_base is None else values.clip(min=0)
        return replace(samples, values=values, variance=samples.variance * scale[rows] ** 2, high_multiplicity=True)

    parts = data.parts and moved(data.parts, np.array(data._samples_of_parts()))
    return replace(moved(data, slice(None)), parts=parts)

"""Summaries that skip missing values, and that a few wild ones do not move."""

from __future__ import annotations

import numpy as np
from scipy import sparse

MAD_TO_SD = 1.4826  # the standard deviation of a normal law, over its median absolute deviation


def quantile(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """Along the first axis, skipping NaN. ``np.nanquantile`` takes minutes on a genome."""
    ordered = np.sort(values, axis=0)  # NaN goes last
    place = share * ((~np.isnan(values)).sum(0) - 1).clip(min=0)
    below, above = (np.take_along_axis(ordered, f(place).astype(int)[None], 0)[0] for f in (np.floor, np.ceil))
    return below + (above - below) * (place % 1)


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean along the first axis, skipping NaN; NaN where nothing is left."""
    total = weights @ ~np.isnan(values)
    return weights @ np.nan_to_num(values) / np.where(total > 0, total, np.nan)


def signal_share(z: np.ndarray, threshold: float) -> np.ndarray:
    """How much to keep of a change of ``z`` standard errors: half at the threshold, and soon all or nothing."""
    size = z**4
    return size / (size + threshold**4 + 1e-30)


def trend(x: np.ndarray, y: np.ndarray) -> float:
    """The slope of the line through the medians of the outer thirds of ``x``."""
    low, high = x <= np.quantile(x, 1 / 3), x >= np.quantile(x, 2 / 3)
    run = np.median(x[high]) - np.median(x[low])
    return float((np.median(y[high]) - np.median(y[low])) / run) if run > 1e-9 else 0.0


def safe_divide(top: np.ndarray, bottom: np.ndarray, otherwise: float | np.ndarray = 0.0) -> np.ndarray:
    """top / bottom where bottom is above zero."""
    result = np.empty(np.broadcast_shapes(np.shape(top), np.shape(bottom)))
    result[...] = otherwise
    return np.divide(top, bottom, out=result, where=bottom > 0)


def group_sums(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """[count, genes], the sum of the rows that have each label."""
    return indicator_matrix(labels, count) @ values


def indicator_matrix(labels: np.ndarray, count: int) -> sparse.csr_array:
    starts = np.append(0, np.bincount(labels, minlength=count).cumsum())
    rows = np.argsort(labels, kind="stable")
    return sparse.csr_array((np.ones(len(labels)), rows, starts), shape=(count, len(labels)))

"""Small statistical helpers: summaries that skip missing values or resist outliers, and sums by group."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

MAD_TO_SD = 1.4826  # a normal distribution's standard deviation over its median absolute deviation: 1 / Φ⁻¹(3/4)
NORMAL_QUARTILE = 0.3186  # the lower quartile of |z|, for a standard normal z
_SERIES_DF, _SERIES_T = 100, 6  # from so many degrees of freedom and up to this t, Hill's series gives ten digits
_MAX_FLOAT64 = 10_000_000  # values in an array; beyond this, memory is what limits the size of a study


def float_type(size: int) -> type:
    """Return the type in which to keep so many values. A large array is float32, as in a saved run."""
    return np.float32 if size > _MAX_FLOAT64 else np.float64


def quantile(values: np.ndarray, q: float = 0.5) -> np.ndarray:
    """Return the ``q``-quantile along the first axis, skipping NaN. ``np.nanquantile`` takes minutes on a genome."""
    ordered = np.sort(values, axis=0)  # NaN goes last
    position = q * ((~np.isnan(values)).sum(0) - 1).clip(min=0)
    below, above = (np.take_along_axis(ordered, f(position).astype(int)[None], 0)[0] for f in (np.floor, np.ceil))
    return below + (above - below) * (position % 1)


def row_totals(values: np.ndarray) -> np.ndarray:
    """Return the sum of each row, skipping NaN. ``np.nansum`` copies its array even if nothing is missing."""
    totals = values.sum(axis=1)
    return np.nansum(values, axis=1) if np.isnan(totals).any() else totals


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean along the first axis, skipping NaN. It is NaN where every value is missing."""
    if np.isfinite(sums := weights @ values).all() and weights.sum() > 0:  # so nothing is missing, and no copy is made
        return sums / weights.sum()
    total = weights @ ~np.isnan(values)
    return weights @ np.nan_to_num(values) / np.where(total > 0, total, np.nan)


def signal_share(z: np.ndarray, threshold: float) -> np.ndarray:
    """Return the fraction to keep of an estimate of ``z`` standard errors: z⁴ / (z⁴ + threshold⁴).

    This is a smooth form of hard thresholding: a half at the threshold, and soon 0 or 1 on either side.
    """
    size = np.square(np.square(z))
    return size / (size + threshold**4 + 1e-30)


def t_pvalue(t: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """Return the two-sided p-values of Student's t.

    Nearly all tests of a screen have many degrees of freedom and a moderate t. Those are turned into z-scores by the
    series of Hill (1970, Algorithm 395), which is several times faster than the incomplete beta function.
    """
    size, df = np.abs(t), np.asarray(df, float)
    if not (df >= _SERIES_DF).any():
        return 2 * special.stdtr(df, -size)
    bounded_df = df.clip(_SERIES_DF, 1 / np.finfo(float).eps)
    a = bounded_df - 0.5
    b, y = 48 * a**2, a * np.log1p(np.square(size.clip(max=_SERIES_T), dtype=float) / bounded_df)
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3
    pvalue = 2 * special.ndtr(-(1 + correction / b) * np.sqrt(y))
    others = (size > _SERIES_T) | ~(df >= _SERIES_DF)
    pvalue[others] = 2 * special.stdtr(np.broadcast_to(df, size.shape)[others], -size[others])
    return pvalue


def resistant_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Return the slope through the medians of the outer thirds of ``x`` (Tukey's resistant line, without iteration)."""
    low, high = x <= np.quantile(x, 1 / 3), x >= np.quantile(x, 2 / 3)
    run = np.median(x[high]) - np.median(x[low])
    return float((np.median(y[high]) - np.median(y[low])) / run) if run > 1e-9 else 0.0


def safe_divide(numerator: np.ndarray, denominator: np.ndarray, otherwise: float | np.ndarray = 0.0) -> np.ndarray:
    """Divide where the denominator is positive, and give ``otherwise`` elsewhere."""
    result = np.empty(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    result[...] = otherwise
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


def group_sums(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Sum the rows that share a label, from [rows, genes] to [count, genes]."""
    return indicator_matrix(labels, count) @ values


def indicator_matrix(labels: np.ndarray, count: int) -> sparse.csr_array:
    """Return the sparse [count, len(labels)] matrix whose row k is 1 where the label is k."""
    starts = np.append(0, np.bincount(labels, minlength=count).cumsum())
    rows = np.argsort(labels, kind="stable")
    return sparse.csr_array((np.ones(len(labels)), rows, starts), shape=(count, len(labels)))

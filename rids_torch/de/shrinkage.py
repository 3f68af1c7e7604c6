"""Shrunken fold changes by adaptive shrinkage (Stephens 2017), which is ``lfcShrink(type="ashr")`` in DESeq2."""

from __future__ import annotations

import numpy as np
from scipy import special

from rids_torch.runtime.parallel import by_rows
from rids_torch.stats import quantile, safe_divide

_COMPONENTS = 12  # of the prior; their widths then differ about two-fold
_NULL_PENALTY = 9  # genes added to the null component, which leans the estimate to the cautious side; ashr's default
_ITERATIONS = 80  # of EM; the posterior means settle long before the mixture's proportions do
_LOG_NEGLIGIBLE, _MIN_PROPORTION = -50.0, 1e-12  # their product stays clear of float32's slow subnormal numbers
_MIN_PVALUE = 1e-300  # whose z-score is still finite


def shrink(log2fc: np.ndarray, se: np.ndarray, pvalue: np.ndarray) -> np.ndarray:
    """Return each fold change's posterior mean, under a mixture of centred normals fitted to its row.

    All arrays are [perturbations, genes]. As in ashr, the error is the one that gives the p-value under a normal
    distribution, which allows for the tails of Student's t.
    """
    return by_rows(_shrink_rows, log2fc, se, pvalue)


def _shrink_rows(log2fc: np.ndarray, se: np.ndarray, pvalue: np.ndarray) -> np.ndarray:
    known = np.isfinite(log2fc * se * pvalue)
    shrunk = np.where(known, log2fc, np.nan)
    z = -special.ndtri(pvalue.clip(min=_MIN_PVALUE) / 2)
    error = safe_divide(np.abs(shrunk), z * (shrunk != 0), se)
    rows = (known & (log2fc != 0)).any(1)
    if rows.any():
        shrunk[rows] = _posterior_mean(shrunk[rows], np.where(known, error, np.nan)[rows])
    return shrunk


def _posterior_mean(change: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Fit several rows at once, since threads would wait for one another over the small steps of one."""
    largest = 2 * np.nanmax(np.abs(change), axis=1, keepdims=True)  # the unit, in which float32 holds every square
    error = (error / largest).clip(np.finfo(np.float32).eps, 1 / np.finfo(np.float32).eps)
    narrowest = np.minimum(quantile(error.T, 0.1), 1) / 10
    widths = np.pad(np.geomspace(narrowest, 1, _COMPONENTS - 1, axis=1), [(0, 0), (1, 0)])
    prior, known = np.square(widths[:, :, None], dtype=np.float32), ~np.isnan(change[:, None])
    squared_change, variance = (np.where(known, x[:, None] ** 2, 1).astype("f4") for x in (change / largest, error))
    total = prior + variance  # [rows, components, genes]
    log_likelihood = (np.log(total) + squared_change / total) / -2
    likelihood = np.exp((log_likelihood - log_likelihood.max(1, keepdims=True)).clip(min=_LOG_NEGLIGIBLE))
    proportions = _mixture_proportions(likelihood, known.astype(np.float32))
    return change * ((proportions @ (likelihood * prior / total)) / (proportions @ likelihood))[:, 0]


def _mixture_proportions(likelihood: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return [rows, 1, components] by expectation maximisation. ``weights`` is [rows, 1, genes], 0 where unknown."""
    proportions = np.full((len(likelihood), 1, _COMPONENTS), 1 / _COMPONENTS, np.float32)
    for _ in range(_ITERATIONS):
        proportions *= (weights / (proportions @ likelihood)) @ likelihood.swapaxes(1, 2)
        proportions[:, :, 0] += _NULL_PENALTY
        proportions = np.maximum(proportions / proportions.sum(2, keepdims=True), _MIN_PROPORTION)
    return proportions

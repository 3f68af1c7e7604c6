"""Shrunken fold changes by adaptive shrinkage (Stephens 2017), which is ``lfcShrink(type="ashr")`` in DESeq2."""

from __future__ import annotations

import numpy as np
from scipy import special

from rids_torch.runtime.parallel import stack_rows
from rids_torch.stats import safe_divide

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

    def shrink_rows(rows: slice) -> np.ndarray:
        shrunk = list(map(_shrink_row, log2fc[rows], se[rows], pvalue[rows]))
        return np.array(shrunk, log2fc.dtype).reshape(log2fc[rows].shape)

    return stack_rows(shrink_rows, log2fc.shape)


def _shrink_row(log2fc: np.ndarray, se: np.ndarray, pvalue: np.ndarray) -> np.ndarray:
    shrunk, known = np.full(len(log2fc), np.nan), np.isfinite(log2fc * se * pvalue)
    change = log2fc[known]
    z = -special.ndtri(pvalue[known].clip(min=_MIN_PVALUE) / 2)
    error = safe_divide(np.abs(change), z * (change != 0), se[known])
    shrunk[known] = _posterior_mean(change, error) if change.any() else change
    return shrunk


def _posterior_mean(change: np.ndarray, error: np.ndarray) -> np.ndarray:
    largest = 2 * np.abs(change).max()
    error = error.clip(min=largest * np.finfo(np.float32).eps)
    narrowest = min(np.quantile(error, 0.1), largest) / 10
    prior = np.append(0, np.geomspace(narrowest, largest, _COMPONENTS - 1))[:, None] ** 2
    total = prior + error**2  # [components, genes]
    log_likelihood = -(np.log(total) + change**2 / total) / 2
    likelihood = np.exp((log_likelihood - log_likelihood.max(0)).clip(min=_LOG_NEGLIGIBLE), dtype=np.float32)
    proportions = np.full(_COMPONENTS, 1 / _COMPONENTS, np.float32)
    for _ in range(_ITERATIONS):
        proportions = proportions * (likelihood @ (1 / (proportions @ likelihood)))
        proportions[0] += _NULL_PENALTY
        proportions = np.maximum(proportions / proportions.sum(), _MIN_PROPORTION)
    return change * (proportions @ (likelihood * prior / total)) / (proportions @ likelihood)

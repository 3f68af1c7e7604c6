"""False discovery rates: Benjamini–Hochberg q-values, with independent filtering."""

from __future__ import annotations

import numpy as np

FDR = 0.1  # the q-value up to which a gene is said to respond; DESeq2's default
_FILTER_QUANTILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)  # of the base mean: the thresholds that are tried
_MIN_GAIN = 5  # rule of thumb: calls that a threshold must gain, so that noise does not pick it


def q_values(pvalue: np.ndarray, base_mean: np.ndarray | None) -> np.ndarray:
    """Adjust the p-values within each row of [perturbations, genes] (Benjamini and Hochberg 1995).

    Genes with few counts can never be called, and only cost the others power. A ``base_mean``, which says nothing of a
    null p-value, allows independent filtering (Bourgon et al. 2010): the genes above a threshold are adjusted among
    themselves. The threshold is the one that gives most calls over the whole study. Unlike in DESeq2, the genes below
    it still get q-values, from the adjustment among all genes.
    """
    unfiltered = _benjamini_hochberg(pvalue)
    if base_mean is None:
        return unfiltered
    best, most_calls = unfiltered, (unfiltered <= FDR).sum() + _MIN_GAIN
    for threshold in np.unique(np.quantile(base_mean, _FILTER_QUANTILES)):
        kept = base_mean > threshold
        filtered = _benjamini_hochberg(pvalue[:, kept])
        if (calls := (filtered <= FDR).sum()) > most_calls:
            best, most_calls = unfiltered.copy(), calls
            best[:, kept] = filtered
    return best


def _benjamini_hochberg(pvalue: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalue, axis=1)  # NaN goes last
    tests = (~np.isnan(pvalue)).sum(1, keepdims=True)
    bounds = np.take_along_axis(pvalue, order, 1) * tests / np.arange(1, pvalue.shape[1] + 1)
    qvalue = np.empty_like(pvalue)
    np.put_along_axis(qvalue, order, np.fmin.accumulate(bounds[:, ::-1], axis=1)[:, ::-1].clip(max=1), 1)
    return qvalue

"""Epistasis: a pair's log2 fold change less the sum of its two singles'.

In one batch the contrast is pair − first − second + control, as one would give it to edgeR or limma.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from rids_torch.de.design import Design
from rids_torch.de.models import ModeratedFit
from rids_torch.stats import safe_divide, t_pvalue


class Epistasis(NamedTuple):
    """Each pair's effect less the sum of its singles'. The arrays of tests are [pairs, genes], NaN without a test.

    Attributes:
        rows: [3, pairs], the rows of the effects that hold each pair, its first single and its second.
    """

    rows: np.ndarray
    log2fc: np.ndarray
    se: np.ndarray
    pvalue: np.ndarray


def estimate_epistasis(
    model: ModeratedFit, design: Design, inflation: np.ndarray, log2fc: np.ndarray, se: np.ndarray
) -> Epistasis:
    """Test each pair against the sum of its singles. ``inflation``, ``log2fc`` and ``se`` are those of the effects."""
    fit, rows = model.fit, design.pairs - 1
    departure = _departure(log2fc, rows)
    known = np.isfinite(fit.epistasis_se + departure)
    # The shared controls make the error smaller than that of three independent effects.
    unscaled_se = np.where(known, fit.unscaled_se[design.pairs], np.nan)  # [3, pairs, genes]
    independent = np.linalg.norm(unscaled_se, axis=0)
    overlap = fit.epistasis_se / independent
    error = overlap * np.linalg.norm(se[rows], axis=0)
    if model.stabiliser.is_logarithm:
        pooled_sigma = np.linalg.norm(model.sigma(inflation[rows]) * unscaled_se, axis=0) / independent
        statistic = fit.epistasis_statistic / pooled_sigma
    else:  # fold changes do not add on the scale of the fit
        statistic = safe_divide(departure, error)
    pvalue = np.where(known, t_pvalue(statistic, model.df), np.nan)
    return Epistasis(rows, departure, error, pvalue)


def epistasis_of_given_tests(rows: np.ndarray, log2fc: np.ndarray, se: np.ndarray) -> Epistasis:
    """Test the pairs of finished tables. These do not say whether they share controls, so their variances are added.

    That is cautious if all three do share them.
    """
    departure, error = _departure(log2fc, rows), np.linalg.norm(se[rows], axis=0)
    return Epistasis(rows, departure, error, 2 * special.ndtr(-np.abs(departure / error)))


def _departure(log2fc: np.ndarray, rows: np.ndarray) -> np.ndarray:
    pair, first, second = rows
    return log2fc[pair] - log2fc[first] - log2fc[second]

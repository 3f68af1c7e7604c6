"""Share what is known of the noise among genes, by empirical Bayes (Smyth 2004, with a trend in expression)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from rids_torch.stats import MAD_TO_SD, safe_divide

_GENES_A_BIN = 30  # their mean log variance is then known to about a fifth
_MOST_BINS = 20  # enough to follow a smooth trend
MOST_FREEDOM = 50.0  # of the prior; beyond it the moments cannot tell one value from another
_DIGITS = 9  # genes with equal total counts differ in later digits, by the order of the sum
_WINSOR = 0.02  # the share of genes at each end whose variance may be anything


@dataclass(frozen=True, eq=False)
class VariancePrior:
    """A scaled inverse χ² law of each gene's variance.

    Attributes:
        centre: [genes], the variance that is usual at each one's level.
        freedom: how many degrees of freedom of a gene's own that is worth.
    """

    centre: np.ndarray
    freedom: float

    def update(self, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """Each gene's variance, given its sum of squares."""
        return (self.freedom * self.centre + squares) / (self.freedom + freedom)


def variance_prior(
    squares: np.ndarray, freedom: np.ndarray, level: np.ndarray, rounding: float, most: float = MOST_FREEDOM
) -> VariancePrior:
    """Match the mean and the variance of log(squares / freedom), whose sampling part is known.

    The prior is worth ``most`` degrees of freedom at most. A variance up to ``rounding`` counts as none.
    """
    variance = safe_divide(squares, freedom)
    usable = variance > rounding  # a constant gene tells nothing of the others
    if not usable.any():
        return VariancePrior(np.full(len(level), rounding), MOST_FREEDOM)
    half = freedom[usable] / 2
    logs = np.log(variance[usable]) - special.digamma(half) + np.log(half)
    usual = smooth(level[usable], logs, level)
    deviations = logs - usual[usable]
    deviations = deviations.clip(*np.quantile(deviations, [_WINSOR / 10, 1 - _WINSOR / 10]))
    between_genes = deviations.var() - special.polygamma(1, half).mean()
    # Few genes cannot vouch for much: the prior is worth no more than half a degree of freedom for each.
    prior_half = min(_inverse_trigamma(between_genes), max(usable.sum() / 4, 0.5))
    centre = np.exp(usual + deviations.mean() + special.digamma(prior_half) - np.log(prior_half))
    return VariancePrior(centre, min(2 * prior_half, most))


def variance_of_like_genes(statistic: np.ndarray, level: np.ndarray, rounding: float) -> np.ndarray:
    """[genes], from the median size of the changes [perturbations, genes] at each one's level."""
    varies = statistic**2 > rounding
    if not varies.any():
        return np.full(len(level), rounding)
    x, sizes = np.broadcast_to(level, statistic.shape)[varies], np.abs(statistic[varies])
    bins = _bins(x)
    medians = np.interp(level, [x[own].mean() for own in bins], [np.median(sizes[own]) for own in bins])
    return (MAD_TO_SD * medians) ** 2


def smooth(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The mean of ``y`` along ``x``, from bins of equal size, without their few most extreme values."""
    bins = _bins(x)
    heights = [y[own].clip(*np.quantile(y[own], [_WINSOR, 1 - _WINSOR])).mean() for own in bins]
    return np.interp(at, [x[own].mean() for own in bins], heights)


def _bins(x: np.ndarray) -> list[np.ndarray]:
    count = int(np.clip(len(x) // _GENES_A_BIN, 1, _MOST_BINS))
    x = safe_divide(x - x.min(), np.ptp(x)).round(_DIGITS)
    edges = np.quantile(x, np.arange(1, count) / count)
    labels = np.searchsorted(edges, x)  # so that equal values share a bin, whatever their order
    return [labels == label for label in np.unique(labels)]


def _inverse_trigamma(value: float) -> float:
    halves = np.geomspace(MOST_FREEDOM / 2, 0.25, 200)
    return float(np.interp(value, special.polygamma(1, halves), halves))

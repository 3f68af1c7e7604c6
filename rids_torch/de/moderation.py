"""Empirical Bayes moderation of the genes' variances (Smyth 2004), with a trend in expression as in limma-trend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from rids_torch.stats import MAD_TO_SD, safe_divide

_GENES_PER_BIN = 30  # their mean log variance is then known to about a fifth
_MIN_INFORMATIVE_GENES = 200  # the variance of their log variances is then known to about a fifth
_MAX_BINS = 20  # enough to follow a smooth trend
MAX_PRIOR_DF = 50.0  # beyond this the moments cannot tell one value from another
_DIGITS = 9  # genes with equal total counts differ in later digits, by the order of the sum
_WINSOR = 0.02  # rule of thumb: the fraction of genes that is winsorised at each end


@dataclass(frozen=True, eq=False)
class VariancePrior:
    """A scaled inverse χ² prior on each gene's variance.

    Attributes:
        variance: [genes], the prior variance s₀² at each gene's expression level.
        df: the prior degrees of freedom d₀.
    """

    variance: np.ndarray
    df: float

    def posterior(self, rss: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Return each gene's moderated variance, (d₀·s₀² + rss) / (d₀ + df), as limma's ``squeezeVar`` does."""
        return (self.df * self.variance + rss) / (self.df + df)


def fit_variance_prior(
    rss: np.ndarray,
    df: np.ndarray,
    level: np.ndarray,
    variance_floor: float,
    max_df: float = MAX_PRIOR_DF,
    informative: np.ndarray | None = None,
) -> VariancePrior:
    """Estimate the prior by matching the mean and the variance of log(rss / df), as limma's ``fitFDist`` does.

    The prior variance follows a trend in ``level``. The prior gets at most ``max_df`` degrees of freedom, and a
    variance up to ``variance_floor`` counts as zero. Where enough genes are ``informative``, they alone say how much
    genes differ.
    """
    variance = safe_divide(rss, df)
    usable = variance > variance_floor  # a constant gene tells nothing of the others
    if not usable.any():
        return VariancePrior(np.full(len(level), variance_floor), MAX_PRIOR_DF)
    half_df = df[usable] / 2
    logs = np.log(variance[usable]) - special.digamma(half_df) + np.log(half_df)
    trend = binned_trend(level[usable], logs, level)
    deviations = logs - trend[usable]
    deviations = deviations.clip(*np.quantile(deviations, [_WINSOR / 10, 1 - _WINSOR / 10]))
    spread = np.ones(len(deviations), bool)
    if informative is not None and informative[usable].sum() >= _MIN_INFORMATIVE_GENES:
        spread = informative[usable]
    between_genes = deviations[spread].var() - special.polygamma(1, half_df[spread]).mean()
    # A prior from few genes is uncertain, so it gets at most half a degree of freedom for each of them.
    half_prior_df = min(_inverse_trigamma(between_genes), max(usable.sum() / 4, 0.5))
    prior_variance = np.exp(trend + deviations.mean() + special.digamma(half_prior_df) - np.log(half_prior_df))
    return VariancePrior(prior_variance, min(2 * half_prior_df, max_df))


def trended_variance(statistic: np.ndarray, level: np.ndarray, variance_floor: float) -> np.ndarray:
    """Estimate each gene's variance from the median absolute change of the genes at a similar ``level``.

    ``statistic`` is [perturbations, genes]. This is the last resort, for a few perturbations without replicates.
    """
    varies = statistic**2 > variance_floor
    if not varies.any():
        return np.full(len(level), variance_floor)
    x, sizes = np.broadcast_to(level, statistic.shape)[varies], np.abs(statistic[varies])
    bins = _bins(x)
    medians = np.interp(level, [x[members].mean() for members in bins], [np.median(sizes[members]) for members in bins])
    return (MAD_TO_SD * medians) ** 2


def binned_trend(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Smooth ``y`` along ``x`` by winsorised means in bins of equal size, and interpolate at the points ``at``."""
    bins = _bins(x)
    heights = [y[members].clip(*np.quantile(y[members], [_WINSOR, 1 - _WINSOR])).mean() for members in bins]
    return np.interp(at, [x[members].mean() for members in bins], heights)


def _bins(x: np.ndarray) -> list[np.ndarray]:
    """Return a mask for each quantile bin of ``x``."""
    count = int(np.clip(len(x) // _GENES_PER_BIN, 1, _MAX_BINS))
    x = safe_divide(x - x.min(), np.ptp(x)).round(_DIGITS)
    edges = np.quantile(x, np.arange(1, count) / count)
    labels = np.searchsorted(edges, x)  # so that equal values share a bin, whatever their order
    return [labels == label for label in np.unique(labels)]


def _inverse_trigamma(value: float) -> float:
    halves = np.geomspace(MAX_PRIOR_DF / 2, 0.25, 200)
    return float(np.interp(value, special.polygamma(1, halves), halves))

"""Outliers: single values that their replicates contradict."""

from __future__ import annotations

import numpy as np
from scipy import special

from rids_torch.de.least_squares import fit_least_squares
from rids_torch.de.moderation import VariancePrior, fit_variance_prior
from rids_torch.de.observations import ModelFit, Observations, sum_of_squares
from rids_torch.stats import safe_divide

_ALPHA = 2e-3  # rule of thumb: the fraction of genes that may lose a value to ordinary noise
_MAX_OUTLIERS = 8  # per gene; rule of thumb, since a gene with more is simply noisy
_TIED = 0.8  # rule of thumb: a squared residual above this fraction of the largest ties with it


def find_outliers(observed: Observations) -> np.ndarray:
    """Return a mask of the outliers, [samples, genes].

    This is the Bonferroni outlier test on externally studentised residuals, with moderated variances. Of two
    replicates that disagree, the outlier is the one further from the gene's median.
    """
    if not observed.has_replicates:
        return np.zeros(observed.values.shape, bool)
    fit = fit_least_squares(observed)
    prior = fit_variance_prior(
        *sum_of_squares(observed, fit, unreplicated=False), observed.level, observed.variance_floor
    )

    def in_block(some: Observations, block: slice) -> np.ndarray:
        return _remove_in_turn(some, fit.of_genes(block), VariancePrior(prior.variance[block], prior.df))

    return observed.by_genes(in_block)


def winsorised(rss: np.ndarray, df: np.ndarray, prior: VariancePrior, outliers: np.ndarray) -> tuple[np.ndarray, ...]:
    """Count each outlier in the residual sum of squares as if it lay at the limit of the test. Return that, and its df.

    A gene loses a value most easily where its other replicates happen to agree. Their variance alone would be too low,
    and give too many very small p-values.
    """
    genes = np.flatnonzero(outliers.any(0))
    rss, df, lost = rss.copy(), df.copy(), outliers[:, genes].sum(0)
    limit = special.stdtrit(prior.df + df[genes], _ALPHA / len(outliers) / 2)
    rss[genes] += lost * limit**2 * prior.posterior(rss, df)[genes]
    df[genes] += lost
    return rss, df


def _remove_in_turn(observed: Observations, fit: ModelFit, prior: VariancePrior) -> np.ndarray:
    """Remove each gene's most extreme value and refit, for as long as that value is an outlier."""
    outliers = np.zeros(observed.values.shape, bool)
    genes, rest = np.arange(len(prior.variance)), observed
    for _ in range(_MAX_OUTLIERS):
        sample, is_outlier = _most_extreme(rest, fit, VariancePrior(prior.variance[genes], prior.df))
        genes = genes[is_outlier]
        if not len(genes):
            break
        outliers[sample[is_outlier], genes] = True
        rest = observed.select_genes(genes).without(outliers[:, genes])
        fit = fit_least_squares(rest)
    return outliers


def _most_extreme(observed: Observations, fit: ModelFit, prior: VariancePrior) -> tuple[np.ndarray, np.ndarray]:
    """Return each gene's most extreme sample, and whether it is an outlier. Both are [genes]."""
    design, weights, genes = observed.design, observed.weights, np.arange(observed.values.shape[1])
    rss, df = sum_of_squares(observed, fit, unreplicated=False)
    # 1 − leverage: the fraction of a value's variance that is left in its residual.
    residual_fraction = 1 - safe_divide(weights, design.sum_by_condition(weights)[design.condition])
    if len(design.batches) > 1:
        residual_fraction *= 1 - safe_divide(weights, design.sum_by_batch(weights)[design.batch])
    residual_fraction *= 1 - design.covariate_leverage[:, None]
    # By how much the residual sum of squares drops if the value is left out.
    rss_drop = safe_divide(fit.residuals**2, residual_fraction.round(9)) * observed.informs_variance
    change = observed.values - fit.baseline[design.batch]
    distance = np.abs(change - np.median(change, axis=0))
    sample = np.where(rss_drop >= _TIED * rss_drop.max(0), distance, -1).argmax(0)
    rss_drop = np.minimum(rss_drop[sample, genes], rss)
    rest_df = (df - 1).clip(min=0)
    t = np.sqrt(rss_drop / prior.posterior(rss - rss_drop, rest_df))
    pvalue = 2 * special.stdtr(prior.df + rest_df, -t) * len(weights)
    return sample, pvalue < _ALPHA

"""The negative binomial GLM for counts: mean = exposure × batch baseline × the condition's fold change.

The variance is μ + φμ², where the dispersion φ follows a trend in expression. A gene's departure from that trend is a
factor on its variance, the quasi-dispersion, as in the quasi-likelihood test of edgeR (Lund et al. 2012).
"""

from __future__ import annotations

import numpy as np

from rids_torch.de.moderation import binned_trend
from rids_torch.de.observations import ModelFit, Observations, fit_in_blocks, sum_of_squares
from rids_torch.stats import safe_divide

INITIAL_DISPERSION = 0.04  # replicates that differ by a fifth; only a start
_DISPERSION_RANGE = (1e-5, 10.0)  # from all but Poisson to more than any library shows
_ROUNDS = 3  # the trend hardly moves after the second
_TREND_VALUES, _TREND_GENES = 300_000, 1000  # more than both add nothing to a trend of some twenty points
_MIN_DISPERSION = 1e-8  # Poisson in effect, while the formulas still divide by it
_REWEIGHTINGS = 2  # the weights depend on the fit only where depths differ


def trended_dispersion(observed: Observations, mean_count: np.ndarray, *, unreplicated: bool) -> np.ndarray:
    """Estimate the dispersion φ as a smooth function of ``mean_count``, [genes].

    This is a method of moments: φ is adjusted until the Pearson χ² of similar genes matches its degrees of freedom.
    """
    dispersion, level = np.full(len(mean_count), INITIAL_DISPERSION), np.log(mean_count)
    step = max(min(observed.values.size // _TREND_VALUES, len(level) // _TREND_GENES), 1)
    subset = np.arange(len(level))
    if step > 1:  # evenly along the levels; their spread settles the order of genes with equal totals
        subset = np.lexsort((observed.values.var(0), level.astype(np.float32)))[::step]
        observed = observed.select_genes(subset)
    for _ in range(_ROUNDS):
        fit = fit_negative_binomial(observed, dispersion[subset])
        rss, df = sum_of_squares(observed, fit, unreplicated=unreplicated)
        if not (usable := (df > 0) & (rss > 0)).any():
            break
        quasi_dispersion = binned_trend(level[subset][usable], rss[usable] / df[usable], level)
        dispersion = (quasi_dispersion * (1 / mean_count + dispersion) - 1 / mean_count).clip(*_DISPERSION_RANGE)
    return dispersion


def fit_negative_binomial(observed: Observations, dispersion: np.ndarray) -> ModelFit:
    """Fit every gene by maximum likelihood at a fixed ``dispersion``. The values must be above zero.

    The solver updates the fold changes, the baselines and the weights in turn.
    """
    return fit_in_blocks(_fit_block, observed, dispersion)


def _fit_block(observed: Observations, dispersion: np.ndarray) -> ModelFit:
    design, values, exposure = observed.design, observed.values, observed.exposure
    assert exposure is not None
    weights = poisson_weights = observed.weights * exposure  # divided by 1 + φμ once there is a fitted mean μ
    baseline = safe_divide(design.sum_controls(weights * values), design.sum_controls(weights), values.mean(0))
    scaled_dispersion = dispersion * exposure
    for _ in range(design.sweeps + _REWEIGHTINGS + 1):
        weighted = weights * values
        fold = safe_divide(
            design.sum_by_condition(weighted), design.sum_by_condition(weights * baseline[design.batch]), 1.0
        )
        baseline = safe_divide(
            design.sum_by_batch(weighted), design.sum_by_batch(weights * fold[design.condition]), baseline
        )
        expected = baseline[design.batch] * fold[design.condition]
        weights = poisson_weights / (1 + scaled_dispersion * expected)
    baseline, fold = baseline * fold[0], fold / fold[0]  # only now: a fixed reference level converges slowly
    information = weights * expected  # Fisher information on the log of each mean
    variance = design.coefficient_variance(information)
    residuals = (values / expected - 1) * np.sqrt(information)

    null_counts = poisson_weights * baseline[design.batch]
    perturbed = design.sum_by_condition(null_counts), safe_divide(np.ones(1), design.sum_by_condition(information))
    control = design.sum_over_batches(design.sum_controls(null_counts)), variance - perturbed[1]
    statistic = np.zeros_like(fold)
    known = np.isfinite(variance)
    statistic[known] = _signed_root_lr(fold[known], *(side[known] for side in (*perturbed, *control)))
    return ModelFit(baseline, np.log(fold), np.sqrt(variance), statistic, residuals)


def _signed_root_lr(
    fold: np.ndarray,
    perturbed: np.ndarray,
    perturbed_variance: np.ndarray,
    control: np.ndarray,
    control_variance: np.ndarray,
) -> np.ndarray:
    """Return the signed root of the likelihood ratio statistic.

    Unlike the Wald statistic, it stays large when a gene is switched off. Each side is treated as one negative binomial
    count: ``perturbed`` and ``control`` are their means if nothing changed, and their dispersions are those that give
    the variances of their logarithms.
    """
    perturbed_dispersion = (perturbed_variance - 1 / (perturbed * fold)).clip(min=_MIN_DISPERSION)
    control_dispersion = (control_variance - 1 / control).clip(min=_MIN_DISPERSION)
    # The level that both share under the null solves a·m² − b·m − c = 0.
    a = perturbed * control * (perturbed_dispersion + control_dispersion)
    b = perturbed * control * (fold * control_dispersion + perturbed_dispersion) - perturbed - control
    c = perturbed * fold + control
    shared = (b + np.sqrt(b**2 + 4 * a * c)) / (2 * a)
    deviance = _deviance(perturbed * fold, perturbed * shared, perturbed_dispersion)
    deviance += _deviance(control, control * shared, control_dispersion)
    return np.sign(fold - 1) * np.sqrt(deviance.clip(min=0))


def _deviance(count: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Return the unit deviance of the negative binomial."""
    overdispersed = np.log1p(dispersion * count) - np.log1p(dispersion * mean)
    return 2 * (count * np.log(count / mean) - (count + 1 / dispersion) * overdispersed)

"""The negative binomial GLM for counts: mean = exposure × batch baseline × the condition's fold change × covariates.

The variance is μ + φμ², where the dispersion φ follows a trend in expression. A gene's departure from that trend is a
factor on its variance, the quasi-dispersion, as in the quasi-likelihood test of edgeR (Lund et al. 2012).
"""

from __future__ import annotations

import numpy as np

from rids_torch.de.covariates import CovariateFit
from rids_torch.de.likelihood_ratio import Group, interaction_statistic, ratio_statistic
from rids_torch.de.moderation import binned_trend
from rids_torch.de.observations import GeneBlocks, ModelFit, Observations, OnDemand, fit_in_blocks, sum_of_squares
from rids_torch.stats import safe_divide

INITIAL_DISPERSION = 0.04  # replicates that differ by a fifth; only a start
_DISPERSION_RANGE = (1e-5, 10.0)  # from all but Poisson to more than any library shows
_ROUNDS = 3  # the trend hardly moves after the second
_TREND_VALUES, _TREND_GENES = 300_000, 1000  # more than both add nothing to a trend of some twenty points
_REWEIGHTINGS = 2  # the weights depend on the fit only where depths differ
_MAX_SCORING_STEPS = 12  # a few genes with stray counts converge slowly, and no call depends on them
_CONVERGED = 1e-3  # the root mean square step of the log means, weighted by their information
_MAX_STEP = 2.0  # of a log mean; Fisher scoring overshoots where a count lies far above its mean


def trended_dispersion(observed: GeneBlocks, mean_count: np.ndarray, *, unreplicated: bool) -> np.ndarray:
    """Estimate the dispersion φ as a smooth function of ``mean_count``, [genes].

    This is a method of moments: φ is adjusted until the Pearson χ² of similar genes matches its degrees of freedom.
    """
    dispersion, level = np.full(len(mean_count), INITIAL_DISPERSION), np.log(mean_count)
    step = max(min(len(observed.design.condition) * len(level) // _TREND_VALUES, len(level) // _TREND_GENES), 1)
    subset = np.arange(len(level))
    if step > 1:  # evenly along the levels; their spread settles the order of genes with equal totals
        spread = observed.by_genes(lambda some, _: some.values.var(0))
        subset = np.lexsort((spread, level.astype(np.float32)))[::step]
    chosen = OnDemand(observed.design, len(subset), lambda genes: observed.select_genes(subset[genes]))
    for _ in range(_ROUNDS):
        fit = fit_negative_binomial(chosen, dispersion[subset])
        rss, df = sum_of_squares(chosen, fit, unreplicated=unreplicated)
        if not (usable := (df > 0) & (rss > 0)).any():
            break
        quasi_dispersion = binned_trend(level[subset][usable], rss[usable] / df[usable], level)
        dispersion = (quasi_dispersion * (1 / mean_count + dispersion) - 1 / mean_count).clip(*_DISPERSION_RANGE)
    return dispersion


def fit_negative_binomial(observed: GeneBlocks, dispersion: np.ndarray) -> ModelFit:
    """Fit every gene by maximum likelihood at a fixed ``dispersion``. The values must be above zero.

    Without covariates the solver updates the fold changes, the baselines and the weights in turn. With them it is
    iteratively reweighted least squares.
    """
    return fit_in_blocks(_fit_block, observed, dispersion)


def _fit_block(observed: Observations, dispersion: np.ndarray) -> ModelFit:
    design, (first, second) = observed.design, observed.design.interactions
    assert observed.exposure is not None
    baseline, fold = _backfit(observed, dispersion)
    unperturbed = baseline[design.batch]
    if design.covariates.size:
        baseline, fold, unperturbed = _score(observed, dispersion, unperturbed * fold[design.condition])
    expected = unperturbed * fold[design.condition]
    information = _information(observed, dispersion, expected)
    if design.covariates.size:
        equations = CovariateFit(design, information)
        variance, interaction_variance = equations.contrast_variances()
        epistasis_variance = equations.epistasis_variance()
    else:
        variance, interaction_variance = design.contrast_variances(information)
        epistasis_variance = design.epistasis_variance(information)
    residuals = (observed.values / expected - 1) * np.sqrt(information)

    # Each side of a comparison is summed into one count, with the dispersion that gives its log the fitted variance.
    null_counts = observed.weights * observed.exposure * unperturbed
    known = np.isfinite(variance)
    own_variance = safe_divide(np.ones(1), design.sum_by_condition(information))
    perturbed = Group.of(design.sum_by_condition(null_counts) * fold, own_variance, known)
    control = Group.of(design.sum_over_batches(design.sum_controls(null_counts)), variance - own_variance, known)
    statistic = ratio_statistic(fold, perturbed, control) * known
    sides = (side.rows(rows) for rows in (first, second) for side in (perturbed, control))
    interaction = interaction_statistic(fold[first] / fold[second], *sides)
    # Covariates make the two effects correlated, which those four counts do not show.
    both = known[first] & known[second]
    interaction *= np.sqrt(safe_divide(np.where(both, variance[first] + variance[second], 0), interaction_variance))
    control_variance = epistasis_variance - np.where(known, own_variance, 0)[design.pairs].sum(axis=0)
    return ModelFit(
        baseline=baseline,
        coefficients=np.log(fold),
        unscaled_se=np.sqrt(variance),
        statistic=statistic,
        residuals=residuals,
        interaction_se=np.sqrt(interaction_variance),
        interaction_statistic=interaction,
        epistasis_se=np.sqrt(epistasis_variance),
        epistasis_statistic=_epistasis_statistic(design.pairs, fold, perturbed, control, control_variance),
    )


def _epistasis_statistic(
    pairs: np.ndarray, fold: np.ndarray, perturbed: Group, control: Group, control_variance: np.ndarray
) -> np.ndarray:
    """Test whether each pair is to its first single as the second is to the control, [pairs, genes].

    ``control_variance`` is the part of the contrast's variance that the three perturbed groups do not account for.
    """
    if not pairs.size:
        return np.zeros_like(control_variance)
    pair, first, second = pairs
    shared = Group.of(control.total[pair], control_variance, np.isfinite(control_variance))
    ratio = fold[pair] / (fold[first] * fold[second])
    return interaction_statistic(ratio, perturbed.rows(pair), perturbed.rows(first), perturbed.rows(second), shared)


def _information(observed: Observations, dispersion: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the Fisher information on the log of each mean, [samples, genes]."""
    counts = observed.exposure * expected
    return observed.weights * counts / (1 + dispersion * counts)


def _score(observed: Observations, dispersion: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit with covariates by Fisher scoring. Return the baselines, the folds, and each sample's unperturbed mean."""
    design, log_mean = observed.design, np.log(expected)
    for _ in range(_MAX_SCORING_STEPS):
        information = _information(observed, dispersion, np.exp(log_mean))
        working = log_mean + (observed.values * np.exp(-log_mean) - 1).clip(max=_MAX_STEP)
        baseline, coefficients, slopes = CovariateFit(design, information).solve(working)
        unperturbed = baseline[design.batch] + design.covariates @ slopes
        previous, log_mean = log_mean, unperturbed + coefficients[design.condition]
        if (information * (log_mean - previous) ** 2).mean(0).max() < _CONVERGED**2:
            break
    return np.exp(baseline), np.exp(coefficients), np.exp(unperturbed)


def _backfit(observed: Observations, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit without the covariates. Return the batches' baselines and the conditions' fold changes."""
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
    return baseline * fold[0], fold / fold[0]  # only now: a fixed reference level converges slowly

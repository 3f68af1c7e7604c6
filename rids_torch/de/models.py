"""The models for counts and for continuous values. Each removes outliers, fits the design and moderates variances."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.de.least_squares import fit_least_squares
from rids_torch.de.moderation import MAX_PRIOR_DF, fit_variance_prior, trended_variance
from rids_torch.de.negative_binomial import INITIAL_DISPERSION, fit_negative_binomial, trended_dispersion
from rids_torch.de.observations import (
    ROUNDING_VARIANCE,
    GeneBlocks,
    Genes,
    ModelFit,
    Observations,
    sum_of_squares,
    with_pseudo_controls,
)
from rids_torch.de.outliers import find_outliers, winsorised
from rids_torch.de.stabilisation import VarianceStabiliser, for_intensities, for_logarithms, stabilising_power
from rids_torch.de.variance_source import VarianceSource, is_unreplicated, make_observations
from rids_torch.runtime.parallel import by_columns
from rids_torch.stats import quantile, safe_divide

_PRIOR_COUNT = 0.125  # added to a typical sample's count, as in edgeR, to keep fold changes finite
_TRENDED_DF = 4.0  # rule of thumb: tails this heavy allow for genes that are noisier than the trend
# The median of a few changes varies less than the χ² that stands for it, so genes seem more alike than they are.
# This cap on their prior's degrees of freedom keeps simulated null studies nearly free of calls.
_MAX_PRIOR_DF_UNREPLICATED = 12.0
_MAX_PRIOR_DF_NO_CONTROLS = 6.0  # changes from the perturbations' median, for want of controls, seem smaller still
_MIN_INFORMATIVE_COUNT = 10  # rarer genes all look alike, as Poisson noise hides their dispersions; as in filterByExpr
_OVERDISPERSION_CAP = 3.0  # times the gene's lower quartile; dozens of cells exceed it only through an extreme one


class ModeratedFit(NamedTuple):
    """A fit with moderated variances. Its arrays are on the stabilised scale.

    Attributes:
        control: [genes], the unperturbed level over the whole study.
        variance: [genes], the moderated residual variance, or for counts the quasi-dispersion.
        df: [genes], its degrees of freedom, residual plus prior.
        sd: [genes], the standard deviation of a typical sample, outliers apart.
        outliers: [samples, genes], true for the values that were left out.
    """

    fit: ModelFit
    stabiliser: VarianceStabiliser
    control: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    sd: np.ndarray
    outliers: np.ndarray

    def sigma(self, inflation: np.ndarray) -> np.ndarray:
        """Return the residual standard deviations, [..., genes], of some comparisons with this ``inflation`` [...]."""
        return inflation[..., None] * np.sqrt(self.variance)


def fit_counts(data: Dataset, source: VarianceSource) -> ModeratedFit:
    """Fit a negative binomial GLM with moderated quasi-dispersions, like edgeR's ``glmQLFit``."""
    depth = np.ones(len(data.values)) if data.depth is None else data.depth
    overdispersion = np.ones(len(data.genes))
    if data.variance is not None:
        overdispersion = by_columns(partial(_cell_overdispersion, depth), data.values, data.variance)
    typical_exposure = np.median(depth) / overdispersion

    def as_counts(some: Observations, genes: Genes) -> Observations:
        values, exposure = some.values + _PRIOR_COUNT / typical_exposure[genes], depth[:, None] / overdispersion[genes]
        return replace(some, values=values, weights=1.0 * (some.weights > 0), exposure=exposure)

    observed = make_observations(data, source).then(as_counts)
    outliers = _count_outliers(observed, typical_exposure)
    observed = observed.then(lambda some, genes: some.without(outliers[:, genes]))
    mean_count = _mean_count(observed, typical_exposure)
    observed = with_pseudo_controls(observed, unreplicated=is_unreplicated(source))
    dispersion = trended_dispersion(observed, mean_count, unreplicated=is_unreplicated(source))
    fit = fit_negative_binomial(observed, dispersion)
    informative = mean_count >= _MIN_INFORMATIVE_COUNT
    level, floor = np.log(mean_count), ROUNDING_VARIANCE  # the statistic of counts has no unit
    variances, df = _moderated_variance(observed, fit, level, floor, source, outliers, informative)
    typical, variance = np.maximum(variances, 1 / (1 + dispersion * mean_count))  # never below Poisson noise

    control = np.log(_control_level(observed, fit.baseline))
    control_count = np.maximum(np.exp(control) * typical_exposure, 1)
    sd = np.sqrt(typical * (1 / control_count + dispersion))
    stabiliser = VarianceStabiliser(np.log, np.exp, np.log2, is_logarithm=True)
    return ModeratedFit(fit._replace(baseline=np.log(fit.baseline)), stabiliser, control, variance, df, sd, outliers)


def _mean_count(observed: GeneBlocks, typical_exposure: np.ndarray) -> np.ndarray:
    """Return each gene's mean count in a sample of typical exposure."""

    def mean_level(some: Observations, _: slice) -> np.ndarray:
        exposure = some.weights * some.exposure
        return safe_divide((some.values * exposure).sum(0), exposure.sum(0), 1.0)

    return typical_exposure * observed.by_genes(mean_level)


def _count_outliers(observed: GeneBlocks, typical_exposure: np.ndarray) -> np.ndarray:
    """Find the outliers among counts, after the negative binomial's variance-stabilising transformation."""
    if not observed.has_replicates:
        return np.zeros((len(observed.design.condition), observed.n_genes), bool)
    extra_poisson = INITIAL_DISPERSION * _mean_count(observed, typical_exposure)

    def stabilised(some: Observations, genes: Genes) -> Observations:
        values = np.arcsinh(np.sqrt(INITIAL_DISPERSION * some.values * typical_exposure[genes]))
        precision = (1 + extra_poisson[genes]) / (typical_exposure[genes] / some.exposure + extra_poisson[genes])
        return replace(some, values=values, weights=some.weights * precision, exposure=None)

    return find_outliers(observed.then(stabilised).held())


def _cell_overdispersion(depth: np.ndarray, values: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Estimate each gene's variance-to-mean ratio in pseudobulk counts, which exceeds 1 because cells differ."""
    counts = np.nan_to_num(values) * depth[:, None]
    per_sample = safe_divide(variance * depth[:, None] ** 2, counts, np.nan)
    # The lower quartile is typical even if one of two samples holds an extreme cell; the median would not be.
    ordered = np.sort(per_sample, axis=0)
    lower_quartile = np.take_along_axis(ordered, (counts > 0).sum(0, keepdims=True) // 4, 0)[0]
    capped = np.nan_to_num(np.minimum(per_sample, _OVERDISPERSION_CAP * lower_quartile))
    # Weighted by depth, not by count, since the extreme cell may hold most of the counts.
    return safe_divide(depth @ capped, depth @ (counts > 0), 1.0).clip(min=1)


def fit_continuous(data: Dataset, source: VarianceSource) -> ModeratedFit:
    """Fit a linear model with moderated variances, like limma's ``lmFit`` and ``eBayes(trend=True)``.

    Linear values are fitted again after a power transformation if their noise grows with their level.
    """
    observed = make_observations(data, source).held()
    if data.scale != "linear":
        return _fit_stabilised(data, observed, source, for_logarithms(data))
    untransformed = _fit_stabilised(data, observed, source, for_intensities(data, 1.0))
    power = stabilising_power(untransformed.control.clip(min=0), untransformed.sd)
    return untransformed if power >= 1 else _fit_stabilised(data, observed, source, for_intensities(data, power))


def _fit_stabilised(
    data: Dataset, observed: Observations, source: VarianceSource, stabiliser: VarianceStabiliser
) -> ModeratedFit:
    observed = replace(observed, values=stabiliser.transform(observed.values))
    outliers = find_outliers(observed)
    observed = observed.without(outliers)
    # Not the controls' level: where they happen to detect nothing, the gene would pass for one without noise.
    level = observed.level
    if data.scale == "logfc":  # fold changes hide the level; their mean is the very effect that is tested
        level = np.zeros_like(level)
    observed = with_pseudo_controls(observed, unreplicated=is_unreplicated(source)).held()
    fit = fit_least_squares(observed)
    variances, df = _moderated_variance(observed, fit, level, observed.variance_floor, source, outliers)
    if data.variance is not None:  # a pseudobulk value varies at least as much as the sampling of its cells implies
        sampling_sd = stabiliser.transform(data.values + np.sqrt(data.variance)) - stabiliser.transform(data.values)
        variances = np.fmax(variances, quantile(sampling_sd**2 * data.precision[:, None]))
    typical, variance = variances
    return ModeratedFit(
        fit, stabiliser, _control_level(observed, fit.baseline), variance, df, np.sqrt(typical), outliers
    )


def _moderated_variance(
    observed: GeneBlocks,
    fit: ModelFit,
    level: np.ndarray,
    variance_floor: float,
    source: VarianceSource,
    outliers: np.ndarray,
    informative: np.ndarray | None = None,
) -> tuple[np.ndarray, ...]:
    """Return each gene's moderated variances, [2, genes], and the degrees of freedom of the second.

    The first variance ignores the ``outliers``. The second, for the tests, allows for them.
    """
    if source == "other genes":  # a gene's own change cannot be both its effect and its noise
        variance = trended_variance(fit.statistic[1:], level, variance_floor)
        return np.array([variance, variance]), np.full(len(level), _TRENDED_DF)
    rss, df = sum_of_squares(observed, fit, unreplicated=is_unreplicated(source))
    max_df = MAX_PRIOR_DF
    if is_unreplicated(source):
        controls = observed.design.condition == 0
        has_controls = observed.by_genes(lambda some, _: some.informs_variance[controls].any(0)).any()
        max_df = _MAX_PRIOR_DF_UNREPLICATED if has_controls else _MAX_PRIOR_DF_NO_CONTROLS
    prior = fit_variance_prior(rss, df, level, variance_floor, max_df, informative)
    tested_rss, tested_df = winsorised(rss, df, prior, outliers)
    return np.array([prior.posterior(rss, df), prior.posterior(tested_rss, tested_df)]), prior.df + tested_df


def _control_level(observed: GeneBlocks, baseline: np.ndarray) -> np.ndarray:
    """Return each gene's mean baseline over the batches, weighted by their controls' precision."""
    weights = observed.by_genes(lambda some, _: some.design.sum_controls(some.weights))
    return safe_divide((weights * baseline).sum(0), weights.sum(0), baseline.mean(0))

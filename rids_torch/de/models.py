"""The two models of noise, each as a list of steps: drop wild values, find references, fit, and moderate."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.de import stabilisation as scales
from rids_torch.de.least_squares import compare_normal
from rids_torch.de.moderation import MOST_FREEDOM, variance_of_like_genes, variance_prior
from rids_torch.de.negative_binomial import USUAL_DISPERSION, compare_counts, shared_dispersion
from rids_torch.de.observations import Comparison, Observations, scatter, with_stand_ins
from rids_torch.de.outliers import wild_values
from rids_torch.de.variance_source import leans
from rids_torch.stats import quantile, safe_divide

_PRIOR_COUNT = 0.125  # added to a typical sample's count, so that a gene that is gone has a finite fold change
_UNKNOWN_FREEDOM = 4.0  # tails as heavy as this allow for genes that are noisier than their like
# The median of a few changes varies less than a χ² of its worth, so genes seem more alike than they are. Their prior
# then gets no more degrees of freedom than this, which keeps simulated null studies nearly free of calls.
_MOST_BORROWED = 12.0
_MOST_BORROWED_ALONE = 6.0  # without controls the changes are taken from their own median, and seem smaller still
# Dispersions have a longer tail than the prior, and Pearson's residuals hide part of it. With the prior's full worth,
# 11 to 12 % of the calls at q ≤ 0.1 were false in simulated counts; with this share, about 9 %, at 98 % of the power.
_TRUST_IN_COUNTS = 0.6
_MOST_CLUMPED = 3.0  # times a gene's usual clumping; a pool of dozens of cells exceeds it only through an extreme one


class Model(NamedTuple):
    """A fit of the noise. Its arrays are on the scale of ``scale``; ``deviation`` is that of a typical sample."""

    fit: Comparison
    scale: scales.VarianceStabiliser
    control: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray
    deviation: np.ndarray
    wild: int


def count_model(data: Dataset, observed: Observations, source: str) -> Model:
    depth = np.ones(len(data.values)) if data.depth is None else data.depth
    clumping = _clumping(data, depth)
    exposure, typical = depth[:, None] / clumping, np.median(depth) / clumping
    present = observed.weights > 0
    observed = replace(observed, values=observed.values + _PRIOR_COUNT / typical, weights=1.0 * present)
    observed = replace(observed, exposure=exposure)

    wild = _wild_counts(observed, typical)
    observed = observed.without(wild)
    mean_count = _mean_count(observed, typical)
    observed = with_stand_ins(observed, lean_on_others=leans(source))
    dispersion = shared_dispersion(observed, mean_count, lean_on_others=leans(source))
    fit = compare_counts(observed, dispersion)
    variance, freedom = _moderated(observed, fit, np.log(mean_count), source)
    variance = np.maximum(variance, 1 / (1 + dispersion * mean_count))  # never below counting noise

    control = np.log(_overall(observed, fit.base))
    control_count = np.maximum(np.exp(control) * typical, 1)
    deviation = np.sqrt(variance * (1 / control_count + dispersion))
    scale = scales.VarianceStabiliser(np.log, np.exp, np.log2)
    return Model(fit._replace(base=np.log(fit.base)), scale, control, variance, freedom, deviation, int(wild.sum()))


def _mean_count(observed: Observations, typical: np.ndarray) -> np.ndarray:
    """[genes], in a sample of ``typical`` exposure."""
    exposure = observed.weights * observed.exposure
    return typical * safe_divide((observed.values * exposure).sum(0), exposure.sum(0), 1.0)


def _wild_counts(observed: Observations, typical: np.ndarray) -> np.ndarray:
    steady = np.arcsinh(np.sqrt(USUAL_DISPERSION * observed.values * typical))  # evens out negative-binomial noise
    beyond_counting = USUAL_DISPERSION * _mean_count(observed, typical)
    precision = (1 + beyond_counting) / (typical / observed.exposure + beyond_counting)
    return wild_values(Observations(observed.layout, steady, observed.weights * precision, observed.tells_noise))


def _clumping(data: Dataset, depth: np.ndarray) -> np.ndarray:
    """[genes]: how many times more a pool's count varies than a Poisson count, because its cells differ."""
    if data.variance is None:
        return np.ones(len(data.genes))
    counts = np.nan_to_num(data.values) * depth[:, None]
    of_pool = safe_divide(data.variance * depth[:, None] ** 2, counts, np.nan)
    # The lower quartile is usual even if one of two pools holds an extreme cell; the median would not be.
    ordered = np.sort(of_pool, axis=0)
    usual = np.take_along_axis(ordered, (counts > 0).sum(0, keepdims=True) // 4, 0)[0]
    capped = np.nan_to_num(np.minimum(of_pool, _MOST_CLUMPED * usual))
    # Weighted by depth, not by count, since the extreme cell may hold most of the counts.
    return safe_divide(depth @ capped, depth @ (counts > 0), 1.0).clip(min=1)


def normal_model(data: Dataset, observed: Observations, source: str) -> Model:
    if data.scale != "linear":
        return _on_scale(data, observed, source, scales.for_logarithms(data))
    plain = _on_scale(data, observed, source, scales.for_intensities(data, 1.0))
    power = scales.stabilising_power(plain.control.clip(min=0), plain.deviation)
    return plain if power >= 1 else _on_scale(data, observed, source, scales.for_intensities(data, power))


def _on_scale(data: Dataset, observed: Observations, source: str, scale: scales.VarianceStabiliser) -> Model:
    observed = replace(observed, values=scale.forth(observed.values))
    wild = wild_values(observed)
    observed = observed.without(wild)
    # Not the controls' level: where they happen to detect nothing, the gene would pass for one without noise.
    level = observed.level
    if data.scale == "logfc":  # which hides the level; its mean is the very effect that is tested
        level = np.zeros_like(level)
    observed = with_stand_ins(observed, lean_on_others=leans(source))
    fit = compare_normal(observed)
    variance, freedom = _moderated(observed, fit, level, source)
    if data.variance is not None:  # no pool is surer than the spread of its cells allows
        above = scale.forth(data.values + np.sqrt(data.variance)) - scale.forth(data.values)
        variance = np.fmax(variance, quantile(above**2 * data.precision[:, None]))
    return Model(fit, scale, _overall(observed, fit.base), variance, freedom, np.sqrt(variance), int(wild.sum()))


def _moderated(observed: Observations, fit: Comparison, level: np.ndarray, source: str) -> tuple[np.ndarray, ...]:
    """[genes]: each one's variance, and its degrees of freedom."""
    rounding = observed.rounding
    if source == "other genes":  # a gene's own change cannot be both its effect and its noise
        return variance_of_like_genes(fit.statistic[1:], level, rounding), np.full(len(level), _UNKNOWN_FREEDOM)
    squares, freedom = scatter(observed, fit, lean_on_others=leans(source))
    has_controls = observed.tells_noise[observed.layout.condition == 0].any()
    borrowed = _MOST_BORROWED if has_controls else _MOST_BORROWED_ALONE
    most = borrowed if leans(source) else MOST_FREEDOM
    prior = variance_prior(squares, freedom, level, rounding, most)
    if observed.exposure is not None and not leans(source):
        prior = replace(prior, freedom=_TRUST_IN_COUNTS * prior.freedom)
    return prior.update(squares, freedom), prior.freedom + freedom


def _overall(observed: Observations, base: np.ndarray) -> np.ndarray:
    """[genes], the mean of the batches' unperturbed levels, by how well each is known."""
    weights = observed.layout.of_controls(observed.weights)
    return safe_divide((weights * base).sum(0), weights.sum(0), base.mean(0))

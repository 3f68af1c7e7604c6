"""Test every gene under every perturbation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from rids_torch.evidence.effects import scales
from rids_torch.evidence.effects.comparison import FEWEST_OTHERS, Comparison, Observations, scatter, with_stand_ins
from rids_torch.evidence.effects.counts import USUAL_DISPERSION, compare_counts, shared_dispersion
from rids_torch.evidence.effects.layout import Layout, ratio
from rids_torch.evidence.effects.moderation import variance_prior
from rids_torch.evidence.effects.normal import compare_normal
from rids_torch.evidence.effects.wild import wild_values
from rids_torch.evidence.robust import mean, quantile
from rids_torch.study.dataset import Condition, Dataset, held

_PRIOR_COUNT = 0.125  # added to a typical sample's count, so that a gene that is gone has a finite fold change
_UNKNOWN_FREEDOM = 4.0  # tails as heavy as this allow for genes that are noisier than their like
_QUARTILE = 0.3186  # of |z|, for a standard normal z
_HALF_TRUSTED = 20  # genes, at which a comparison's own roughness counts half


@dataclass(frozen=True, eq=False)
class Effects:
    """Arrays of two axes are [conditions, genes], and NaN where there was nothing to compare.

    Attributes:
        conditions: the perturbations, sorted.
        statistic: Student's t where nothing changed.
        freedom: [genes], its degrees of freedom.
        level: each gene's value under each perturbation, in the input's units and beside ``control``.
        control: [genes], the unperturbed value over the whole study.
        noise: [genes], how far one standard deviation of a typical sample takes a gene up from there.
        error: [conditions], a typical gene's standard error, in such deviations.
        abundance: [genes], for counts, each gene's mean over all samples.
        screens: the unperturbed values of each batch that holds several perturbations.
        source: what told the noise: replicates, guides, split pools, other perturbations or other genes.
        wild: how many values were left out because their replicates contradict them.
    """

    conditions: tuple[Condition, ...]
    log2fc: np.ndarray
    se: np.ndarray
    statistic: np.ndarray
    freedom: np.ndarray
    level: np.ndarray
    control: np.ndarray
    noise: np.ndarray
    error: np.ndarray
    abundance: np.ndarray | None
    screens: dict[str, np.ndarray]
    source: str
    wild: int

    @property
    def pvalue(self) -> np.ndarray:
        return 2 * special.stdtr(self.freedom, -np.abs(self.statistic))


class _Model(NamedTuple):
    """A fit of the noise. Its arrays are on the scale of ``scale``; ``deviation`` is that of a typical sample."""

    fit: Comparison
    scale: scales.Steadying
    control: np.ndarray
    variance: np.ndarray
    freedom: np.ndarray
    deviation: np.ndarray
    wild: int


def estimate_effects(data: Dataset) -> Effects:
    samples, source = noise_source(data)
    observed = _observations(samples)
    model = (_count_model if samples.scale == "counts" else _normal_model)(samples, observed, source)
    fit, scale, layout = model.fit, model.scale, observed.layout
    change = np.where(np.isfinite(fit.error), fit.change, np.nan)[1:]
    spread = np.sqrt(model.variance) * _roughness(fit.statistic[1:] / np.sqrt(model.variance), source)[:, None]
    statistic = np.where(np.isnan(change), np.nan, fit.statistic[1:] / spread)

    def log2_of(steady: np.ndarray) -> np.ndarray:
        return scale.log2(scale.back(steady))

    # The error is carried to log2 along the line that joins the two levels, so that it keeps its ratio to the change.
    error = np.where(np.isnan(change), np.nan, fit.error[1:] * spread)
    log2fc = log2_of(model.control + change) - log2_of(model.control)
    step = np.where(log2fc == 0, error, change)
    slope = (log2_of(model.control + step) - log2_of(model.control)) / step
    control = scale.back(model.control)
    condition, batch, _ = layout.groups
    screens = np.flatnonzero(np.bincount(batch[condition > 0], minlength=len(layout.batches)) >= FEWEST_OTHERS)
    return Effects(
        conditions=layout.conditions[1:],
        log2fc=log2fc,
        se=error * slope,
        statistic=statistic,
        freedom=model.freedom,
        level=scale.back(model.control + change),
        control=control,
        noise=scale.back(model.control + model.deviation) - control,
        error=np.nan_to_num(quantile((error / model.deviation).T), nan=1.0),
        abundance=mean(data.values, np.ones(len(data.values))) if data.scale == "counts" else None,
        screens={layout.batches[own]: scale.back(fit.base[own]) for own in screens},
        source=source,
        wild=model.wild,
    )


def noise_source(data: Dataset) -> tuple[Dataset, str]:
    """The samples to test, and the best measure of noise that they offer.

    Replicates serve where they give a degree of freedom for every other perturbation.
    """
    guided = data.parts is not None and np.mean([bool(guide) for guide in data.parts.guides or ()]) >= 0.5
    for samples, name in ((data, "replicates"), (data.parts, "guides" if guided else "split pools")):
        if samples is not None:
            layout = Layout.of(samples.conditions, samples.batches)
            freedom = layout.freedom(np.ones((len(samples.conditions), 1)))[0]
            if freedom >= max((len(layout.conditions) - 1) / 2, 1):
                return samples, name
    perturbations = len(set(data.conditions) - {()})
    return data, "other perturbations" if perturbations >= FEWEST_OTHERS else "other genes"


def _observations(data: Dataset) -> Observations:
    present = ~np.isnan(data.values)
    layout, tells_noise = Layout.of(data.conditions, data.batches), present & ~held(data.conditions, data.genes)
    return Observations(layout, np.nan_to_num(data.values), present * data.precision[:, None], tells_noise)


def _count_model(data: Dataset, observed: Observations, source: str) -> _Model:
    depth = np.ones(len(data.values)) if data.depth is None else data.depth
    exposure = depth[:, None] / _clumping(data, depth)
    typical = np.median(exposure, axis=0)
    present, values = observed.weights > 0, observed.values + _PRIOR_COUNT / typical
    mean_count = typical * ratio((values * exposure * present).sum(0), (exposure * present).sum(0), 1.0)

    steady = np.arcsinh(np.sqrt(USUAL_DISPERSION * values * typical))  # evens out negative-binomial noise
    precision = (1 + USUAL_DISPERSION * mean_count) / (typical / exposure + USUAL_DISPERSION * mean_count)
    wild = wild_values(replace(observed, values=steady, weights=present * precision))
    # Replicates that all count nothing agree whatever the noise.
    counted = (observed.layout.by_condition(observed.values) > 0)[observed.layout.condition] | _leans(source)
    tells_noise = observed.tells_noise & counted & ~wild
    observed = Observations(observed.layout, values, 1.0 * (present & ~wild), tells_noise, exposure)
    observed = with_stand_ins(observed, lean_on_others=_leans(source))

    dispersion = shared_dispersion(observed, mean_count, lean_on_others=_leans(source))
    fit = compare_counts(observed, dispersion)
    variance, freedom = _moderated(observed, fit, np.log(mean_count), source)
    variance = np.maximum(variance, 1 / (1 + dispersion * mean_count))  # never below counting noise
    control = np.log(_overall(observed, fit.base))
    deviation = np.sqrt(variance * (1 / np.maximum(np.exp(control) * typical, 1) + dispersion))
    scale = scales.Steadying(np.log, np.exp, np.log2)
    return _Model(fit._replace(base=np.log(fit.base)), scale, control, variance, freedom, deviation, int(wild.sum()))


def _clumping(data: Dataset, depth: np.ndarray) -> np.ndarray:
    """[genes]: how many times more a pool's count varies than a Poisson count, because its cells differ."""
    if data.variance is None:
        return np.ones(len(data.genes))
    counted = data.values > 0
    variance = np.sum(data.variance * depth[:, None] ** 2, axis=0, where=counted)
    return ratio(variance, np.sum(data.values * depth[:, None], axis=0, where=counted), 1.0).clip(min=1)


def _normal_model(data: Dataset, observed: Observations, source: str) -> _Model:
    if data.scale != "linear":
        return _on_scale(data, observed, source, scales.for_logarithms(data))
    plain = _on_scale(data, observed, source, scales.for_intensities(data, 1.0))
    power = scales.steadying_power(plain.control.clip(min=0), plain.deviation)
    return plain if power >= 1 else _on_scale(data, observed, source, scales.for_intensities(data, power))


def _on_scale(data: Dataset, observed: Observations, source: str, scale: scales.Steadying) -> _Model:
    observed = replace(observed, values=scale.forth(observed.values))
    wild = wild_values(observed)
    observed = replace(observed, weights=observed.weights * ~wild, tells_noise=observed.tells_noise & ~wild)
    observed = with_stand_ins(observed, lean_on_others=_leans(source))
    fit = compare_normal(observed)
    control = _overall(observed, fit.base)
    variance, freedom = _moderated(observed, fit, control, source)
    if data.variance is not None:  # no pool is surer than the spread of its cells allows
        above = scale.forth(data.values + np.sqrt(data.variance)) - scale.forth(data.values)
        variance = np.fmax(variance, quantile(above**2 * data.precision[:, None]))
    return _Model(fit, scale, control, variance, freedom, np.sqrt(variance), int(wild.sum()))


def _leans(source: str) -> bool:
    return source.startswith("other")


def _moderated(observed: Observations, fit: Comparison, level: np.ndarray, source: str) -> tuple[np.ndarray, ...]:
    """[genes]: each one's variance, and its degrees of freedom."""
    squares, freedom = scatter(observed, fit, lean_on_others=_leans(source))
    prior = variance_prior(squares, freedom, level)
    if source == "other genes":  # a gene's own change cannot be both its effect and its noise
        return prior.centre, np.full(len(level), _UNKNOWN_FREEDOM)
    return prior.update(squares, freedom), prior.freedom + freedom


def _overall(observed: Observations, base: np.ndarray) -> np.ndarray:
    """[genes], the mean of the batches' unperturbed levels, by how well each is known."""
    weights = observed.layout.of_controls(observed.weights)
    return ratio((weights * base).sum(0), weights.sum(0), base.mean(0))


def _roughness(z: np.ndarray, source: str) -> np.ndarray:
    """[conditions]: how much noisier each is than the rest. Without replicates, its quietest genes tell."""
    if not _leans(source):
        return np.ones(len(z))
    quiet = quantile(np.where(z == 0, np.nan, np.abs(z)).T, 0.25) / _QUARTILE
    trust = z.shape[1] / (z.shape[1] + _HALF_TRUSTED)
    return np.nan_to_num(quiet, nan=1.0).clip(min=1) ** trust

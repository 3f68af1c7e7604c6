"""Put a data set on the scale on which a network is fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.data.scaling import Units
from rids_torch.de.estimate import Effects
from rids_torch.de.stabilisation import LOWEST_POWER, stabilising_power
from rids_torch.runtime.parallel import by_rows, on_this_rank
from rids_torch.sheet.conditions import PROTEIN_MODES, Condition, perturbed_mask
from rids_torch.stats import row_totals

# A perturbed gene's activity, in times its control level, where its mRNA does not give it.
ASSUMED = {"knockout": 0.0, "knockdown": 0.5, "overexpression": 2.0, "activation": 2.0, "inhibition": 0.0}
_INHIBITED = 0.1  # of its activity, what an inhibited protein keeps on a log scale, which has no zero
_MIN_RANGE = 1e-4  # a range below this fraction of a gene's level is lost in float32
_MIN_NOISE = 1e-6  # of a gene's range; float32 resolves no less


@dataclass(frozen=True, eq=False)
class ScaledEffects:
    """The effects of the perturbations, on the scale of the network.

    Attributes:
        change: [conditions, genes]; NaN where the gene was perturbed or is missing.
        error: [conditions], the standard error of a change, in units of ``noise``.
        noise: [genes], the standard deviation of one sample.
        control: [genes], the unperturbed level over the whole study.
    """

    conditions: tuple[Condition, ...]
    change: np.ndarray
    error: np.ndarray
    noise: np.ndarray
    control: np.ndarray


@dataclass(frozen=True, eq=False)
class ScaledData:
    """A study on the scale of the network.

    Its genes are the measured ones, followed by the perturbed ones that were not measured, whose control level is 1.

    Attributes:
        measured: how many of ``genes`` were measured.
        levels: [samples, genes], each gene's activity as a regulator: zero under its knockout, and as assumed where
            its protein is perturbed, whatever its mRNA does; and the control level where the value is missing.
        perturbed: [samples, genes].
        known: [samples, genes], true where a level was measured and not clamped, and so gives an equation.
        precision: [samples], the inverse of a sample's noise variance, relative to the typical one.
        batches, timed, disturbed: [samples], as the data set has them.
        screen: whether the samples are pools of single cells.
        produced: [samples, genes], what the regulators are to explain, where that is not ``levels``, as in a course.
    """

    genes: tuple[str, ...]
    measured: int
    conditions: tuple[Condition, ...]
    levels: np.ndarray
    perturbed: np.ndarray
    known: np.ndarray
    precision: np.ndarray
    contrasts: ScaledEffects
    units: Units
    batches: tuple[str, ...]
    timed: np.ndarray
    disturbed: np.ndarray
    screen: bool = False
    produced: np.ndarray | None = None

    @property
    def observed(self) -> np.ndarray:
        """What the regulators are to explain, [samples, genes]."""
        return self.levels if self.produced is None else self.produced

    @cached_property
    def index(self) -> dict[str, int]:
        return {gene: position for position, gene in enumerate(self.genes)}

    @cached_property
    def varies(self) -> np.ndarray:
        """Whether each gene's level varies at all, [genes]."""
        return np.ptp(self.levels, axis=0) > _MIN_RANGE

    @property
    def varies_unperturbed(self) -> np.ndarray:
        """Whether each gene varies among the samples that do not perturb it, [genes]."""
        highest = self.levels.max(0, where=self.known, initial=-np.inf)
        return highest - self.levels.min(0, where=self.known, initial=np.inf) > _MIN_RANGE

    @property
    def signal_to_noise(self) -> np.ndarray:
        """The sum of each gene's squared changes, in units of its noise, [genes]."""
        return np.nansum((self.contrasts.change / self.contrasts.noise) ** 2, axis=0)


def standardise(
    data: Dataset,
    effects: Effects,
    unmeasured: tuple[str, ...] | None = None,
    power: float | None = None,
    dtype: type = np.float64,
) -> ScaledData:
    """Stabilise the variance with a power, then scale each gene to [0, 1]: from 0, or for logs from its minimum."""
    logarithmic = data.scale in ("log", "logfc")
    if power is None:
        power = (
            1.0 if logarithmic else float(np.clip(stabilising_power(effects.control, effects.noise), LOWEST_POWER, 1))
        )
    values = _with_activities(data, effects)
    low = np.nan_to_num(np.fmin.reduce(values) ** power) if logarithmic else np.zeros(len(data.genes))
    span = np.nan_to_num(np.fmax.reduce(values) ** power) - low
    span = np.where(span > 0, span, 1.0)
    units = Units(power, low, span, logarithmic, data.log1p_base, typical_depth(data))
    return scale_data(data, effects, units, unmeasured=unmeasured, dtype=dtype)


def _with_activities(data: Dataset, effects: Effects) -> np.ndarray:
    """Return the values, with the assumed activity in place of the mRNA of each gene whose protein is perturbed."""
    index = {gene: column for column, gene in enumerate(data.genes)}
    changed = [
        (sample, index[gene], ASSUMED[mode])
        for sample, condition in enumerate(data.conditions)
        for gene, mode in condition
        if mode in PROTEIN_MODES and gene in index
    ]
    values = data.values.copy() if changed else data.values
    plain = Units(1.0, np.zeros(1), np.ones(1), data.scale in ("log", "logfc"), data.log1p_base)
    for sample, gene, factor in changed:
        values[sample, gene] = plain.times(effects.control[gene], max(factor, _INHIBITED * plain.logarithmic))
    return values


def typical_depth(data: Dataset) -> float | None:
    """Return the median library size, to which the study was normalised. None unless the values are counts."""
    return float(np.median(row_totals(data.values))) if data.scale == "counts" else None


def scale_data(
    data: Dataset,
    effects: Effects,
    units: Units,
    *,
    correct: bool = True,
    unmeasured: tuple[str, ...] | None = None,
    dtype: type = np.float64,
) -> ScaledData:
    """Put ``data`` and its ``effects`` on the scale of ``units``.

    ``correct`` sets a knocked-out gene to zero, and takes out the drift between the batches of a screen, which would
    make every gene seem to follow every other. ``unmeasured`` replaces the study's unmeasured genes, and
    ``dtype`` is that of the levels.
    """
    unmeasured = data.unmeasured if unmeasured is None else unmeasured
    genes = data.genes + unmeasured

    def pad(values: np.ndarray, fill: float) -> np.ndarray:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, len(unmeasured))], constant_values=fill)

    control = units.to_level(effects.control)
    noise = (units.to_level(effects.control + effects.noise) - control).clip(min=_MIN_NOISE)
    baselines = effects.screen_baselines if correct else {}
    drifts = {batch: units.to_level(unperturbed) - control for batch, unperturbed in baselines.items()}

    def to_changes(level: np.ndarray) -> np.ndarray:
        return pad((units.to_level(level) - control).astype(level.dtype, copy=False), np.nan)

    def to_levels(values: np.ndarray, batches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        levels = units.to_level(values)
        for batch in drifts.keys() & set(batches):
            levels[batches == batch] = (levels[batches == batch] - drifts[batch]).clip(min=0)
        present = ~np.isnan(levels)
        levels = np.where(present, levels, control).astype(dtype, copy=False)
        return pad(levels, 1), pad(present, False)

    with on_this_rank():
        change = by_rows(to_changes, effects.level)
        levels, present = by_rows(to_levels, _with_activities(data, effects), np.array(data.batches))
    change[:, : len(data.genes)][perturbed_mask(effects.conditions, data.genes)] = np.nan
    control, index = pad(control, 1), {gene: i for i, gene in enumerate(genes)}
    for sample, condition in enumerate(data.conditions):
        for gene, mode in condition:
            if not present[sample, index[gene]] or (correct and not ASSUMED[mode]):
                levels[sample, index[gene]] = ASSUMED[mode] * control[index[gene]]
    perturbed = perturbed_mask(data.conditions, genes)
    return ScaledData(
        genes=genes,
        measured=len(data.genes),
        conditions=data.conditions,
        levels=levels,
        perturbed=perturbed,
        known=present & ~perturbed,
        precision=data.precision,
        contrasts=ScaledEffects(effects.conditions, change, effects.error, pad(noise, 1), control),
        units=replace(units, low=pad(units.low, 0), span=pad(units.span, 1)),
        batches=data.batches,
        timed=data.timed,
        disturbed=data.disturbed,
        screen=data.cells is not None,
    )


def scale_values(data: Dataset, scaled: ScaledData) -> np.ndarray:
    """Return ``scaled.levels`` with the differences between batches, and so between contexts, left in."""
    values = np.pad(data.values, [(0, 0), (0, len(scaled.genes) - scaled.measured)], constant_values=np.nan)
    levels = np.where(np.isnan(values), scaled.levels, scaled.units.to_level(values))
    for sample, condition in enumerate(data.conditions):
        for gene, mode in condition:
            if mode in ("knockout", *PROTEIN_MODES):
                levels[sample, scaled.index[gene]] = scaled.levels[sample, scaled.index[gene]]
    return levels

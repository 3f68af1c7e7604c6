"""A data set as the numbers that a network is fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rids_torch.evidence.noise import Contrasts, contrasts, quantile, trend
from rids_torch.study.dataset import Condition, Dataset
from rids_torch.study.units import Units

ASSUMED = {"knockout": 0.0, "knockdown": 0.5, "overexpression": 2.0}  # times the control level, where none is measured
_STILL = 1e-4  # a range below this share of a gene's level is lost in float32


@dataclass(frozen=True, eq=False)
class Frame:
    """The measured genes, followed by the perturbed ones that were not measured, whose control level is 1.

    Attributes:
        measured: how many of ``genes`` were measured.
        levels: [samples, genes], as a gene's targets feel it: zero under its knockout whatever its mRNA does, and
            the control level where the value is missing.
        perturbed: [samples, genes].
        known: [samples, genes], true where a level was measured and not clamped, and so is there to be explained.
        precision: [samples], the inverse of a sample's noise variance, relative to the typical one.
        contrasts: on the scale of ``levels``.
    """

    genes: tuple[str, ...]
    measured: int
    conditions: tuple[Condition, ...]
    levels: np.ndarray
    perturbed: np.ndarray
    known: np.ndarray
    precision: np.ndarray
    contrasts: Contrasts
    units: Units

    @property
    def index(self) -> dict[str, int]:
        return {gene: position for position, gene in enumerate(self.genes)}

    @property
    def moves(self) -> np.ndarray:
        """[genes], true for those whose level varies at all."""
        return np.ptp(self.levels, axis=0) > _STILL

    @property
    def responds(self) -> np.ndarray:
        """[genes], true for those that vary while they are free."""
        free = np.where(self.known, self.levels, np.nan)
        return np.fmax.reduce(free) - np.fmin.reduce(free) > _STILL

    @property
    def signal(self) -> np.ndarray:
        """[genes], the sum of each one's squared changes, in units of its noise."""
        return np.nansum((self.contrasts.change / self.contrasts.noise) ** 2, axis=0)


def standard_frame(data: Dataset, power: float | None = None) -> Frame:
    """Steady the noise with a power, then scale each gene to [0, 1]: from zero, or for logarithms from its lowest.

    The power follows from how noise grows with expression, unless it is given.
    """
    logarithmic = data.scale in ("log", "logfc")
    if logarithmic:
        power = 1.0
    elif power is None:
        raw = _contrasts(data, 1.0)
        power = float(np.clip(1 - trend(np.log(raw.control + raw.noise), np.log(raw.noise))[1], 0.5, 1).round(1))
    stabilised = data.values**power
    low = np.nan_to_num(np.fmin.reduce(stabilised)) if logarithmic else np.zeros(len(data.genes))
    span = np.nan_to_num(np.fmax.reduce(stabilised)) - low
    span = np.where(span > 0, span, 1.0)
    return frame(data, Units(power, low, span, logarithmic, data.log1p_base, typical_depth(data)))


def typical_depth(data: Dataset) -> float | None:
    """The total count of a sample, to which the study was normalised."""
    return float(np.median(np.nansum(data.values, axis=1))) if data.scale == "counts" else None


def frame(data: Dataset, units: Units, *, correct: bool = True, unmeasured: tuple[str, ...] | None = None) -> Frame:
    """Put ``data`` on the scale of ``units``.

    ``correct`` sets a knocked-out gene to zero, and takes out the drift between the batches of a screen, which would
    make every gene seem to follow every other. ``unmeasured`` takes the place of the study's own unmeasured genes.
    """
    unmeasured = data.unmeasured if unmeasured is None else unmeasured
    genes, extra = data.genes + unmeasured, len(unmeasured)

    def widen(values: np.ndarray, fill: float) -> np.ndarray:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, extra)], constant_values=fill)

    compared = _contrasts(data, units.power)
    control = widen((compared.control - units.low) / units.span, 1)
    change, noise = widen(compared.change / units.span, np.nan), widen(compared.noise / units.span, 1)
    values = units.to_level(data.values)
    for batch, drift in compared.drift.items() if correct else ():
        rows = np.array(data.batches) == batch
        values[rows] = (values[rows] - drift / units.span).clip(min=0)
    values = widen(values, np.nan)
    levels, index = np.where(np.isnan(values), control, values), {gene: i for i, gene in enumerate(genes)}
    for sample, condition in enumerate(data.conditions):
        for gene, mode in condition:
            if np.isnan(values[sample, index[gene]]) or (correct and mode == "knockout"):
                levels[sample, index[gene]] = ASSUMED[mode] * control[index[gene]]
    perturbed = _perturbed(data, genes)
    return Frame(
        genes=genes,
        measured=len(data.genes),
        conditions=data.conditions,
        levels=levels,
        perturbed=perturbed,
        known=~perturbed & ~np.isnan(values),
        precision=_precision(data),
        contrasts=replace(compared, change=change, noise=noise, control=control),
        units=replace(units, low=widen(units.low, 0), span=widen(units.span, 1)),
    )


def _perturbed(data: Dataset, genes: tuple[str, ...]) -> np.ndarray:
    index, perturbed = {gene: i for i, gene in enumerate(genes)}, np.zeros((len(data.conditions), len(genes)), bool)
    for sample, condition in enumerate(data.conditions):
        perturbed[sample, [index[p.gene] for p in condition if p.gene in index]] = True
    return perturbed


def _precision(data: Dataset) -> np.ndarray:
    """Pools of few cells count for less. Cells are no replicates, so no pool counts for more than five typical ones."""
    if data.variance is None:
        return np.ones(len(data.conditions))
    variance = np.where(data.variance > 0, data.variance, np.nan)
    relative = quantile((variance / quantile(variance)).T)
    return 1 / (0.2 + 0.8 * np.nan_to_num(relative, nan=np.fmax.reduce(relative, initial=1.0)))


def _contrasts(data: Dataset, power: float) -> Contrasts:
    logarithmic = data.scale in ("log", "logfc")
    floor: np.ndarray | float = 0.0
    if data.variance is not None:  # no pool is surer than the spread of its cells allows
        level, deviation = quantile(data.values), np.sqrt(quantile(data.variance))
        floor = deviation if logarithmic else (level + deviation) ** power - level**power
    values = np.where(_perturbed(data, data.genes), np.nan, data.values**power)
    return contrasts(values, data.conditions, data.batches, _precision(data), logarithmic=logarithmic, floor=floor)

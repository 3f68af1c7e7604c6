"""What the two models of noise take, and what they give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rids_torch.de.design import Layout
from rids_torch.runtime.parallel import parallel_map
from rids_torch.stats import MAD_TO_SD, group_sums, quantile, safe_divide

FEWEST_OTHERS = 4  # perturbations, from which most of them leave a given gene alone
_MEDIAN_EFFICIENCY = 0.37  # of the median absolute deviation, beside the standard deviation
_UNMATCHED = 0.1  # how many controls the study's usual level counts for, in a batch that has none
_FEW_COUNTS = 10  # below this, the median of counts lies well under their mean
_ROUNDING = 1e-14  # the square of float32's precision, in which files often come
_BLOCK_VALUES = 80_000  # a few arrays of this size fit in a processor's cache


@dataclass(frozen=True, eq=False)
class Observations:
    """Samples, and perhaps stand-ins for controls. The arrays are [samples, genes].

    Attributes:
        values: all finite.
        weights: each value's precision, beside that of a typical one; zero where it is missing.
        tells_noise: false for what is missing, a stand-in, or the perturbed gene's own value.
        exposure: for counts, what turns a value into the number of molecules counted.
    """

    layout: Layout
    values: np.ndarray
    weights: np.ndarray
    tells_noise: np.ndarray
    exposure: np.ndarray | None = None

    @property
    def level(self) -> np.ndarray:
        """[genes], the mean of the values that are there."""
        present = self.weights > 0
        return safe_divide(self.values.sum(0, where=present), present.sum(0))

    @property
    def rounding(self) -> float:
        """The variance of a fit's statistic that arithmetic alone may leave in data without noise."""
        if self.exposure is not None:  # the statistic of counts has no unit
            return _ROUNDING
        return _ROUNDING * (float(np.mean(np.abs(self.values))) ** 2 or 1.0)

    @property
    def blocks(self) -> list[slice]:
        """The genes, a few at a time."""
        samples, genes = self.values.shape
        width = max(_BLOCK_VALUES // samples, 1)
        return [slice(start, start + width) for start in range(0, genes, width)]

    def without(self, dropped: np.ndarray) -> Observations:
        return replace(self, weights=self.weights * ~dropped, tells_noise=self.tells_noise & ~dropped)

    def of_genes(self, genes: np.ndarray | slice) -> Observations:
        values, weights, tells_noise = (
            np.ascontiguousarray(array[:, genes]) for array in (self.values, self.weights, self.tells_noise)
        )
        exposure = None if self.exposure is None else np.ascontiguousarray(self.exposure[:, genes])
        return Observations(self.layout, values, weights, tells_noise, exposure)


class Comparison(NamedTuple):
    """A fit of the layout, with errors for noise of variance 1.

    Attributes:
        base: [batches, genes], the unperturbed level.
        change: [conditions, genes], a difference, or for counts the logarithm of a ratio.
        error: [conditions, genes], its standard error; infinite where there is nothing to compare.
        statistic: [conditions, genes], standard normal where nothing changed.
        residuals: [samples, genes], standardised.
    """

    base: np.ndarray
    change: np.ndarray
    error: np.ndarray
    statistic: np.ndarray
    residuals: np.ndarray


def in_blocks(compare: Callable[..., Comparison], observed: Observations, *by_gene: np.ndarray) -> Comparison:
    """Genes are fitted apart, so a few at a time give the same answer, sooner and in less memory."""
    blocks = observed.blocks
    if len(blocks) == 1:
        return compare(observed, *by_gene)
    fits = parallel_map(lambda own: compare(observed.of_genes(own), *(array[own] for array in by_gene)), blocks)
    return Comparison(*map(np.hstack, zip(*fits, strict=True)))


def with_stand_ins(observed: Observations, *, lean_on_others: bool) -> Observations:
    """Give every batch a reference.

    Most perturbations leave a given gene alone, so the median of many of them can join a batch's controls: always
    with ``lean_on_others``, and otherwise where it has none. Failing both, the study's usual level stands in.
    """
    layout = observed.layout
    condition, batch, _ = layout.groups
    has_controls = np.isin(np.arange(len(layout.batches)), batch[condition == 0])
    others = np.bincount(batch[condition > 0], minlength=len(layout.batches))
    screens = (others >= FEWEST_OTHERS) & (lean_on_others | ~has_controls)
    needy = np.flatnonzero(screens | ~has_controls)
    if not len(needy):
        return observed
    perturbed = layout.condition > 0
    overall = _usual(observed, perturbed if perturbed.all() else ~perturbed)
    levels = [_usual(observed, perturbed & (layout.batch == own)) if screens[own] else overall for own in needy]
    # A median is worth about half of its groups, less the few that may respond; a group is worth its replicates.
    replicates = safe_divide(np.bincount(layout.batch[perturbed], minlength=len(others)), others)
    worth = np.where(screens, replicates * (others - FEWEST_OTHERS + 1) / 2, _UNMATCHED)[needy]
    stand_ins = np.array(levels)
    exposure = observed.exposure
    if exposure is not None:
        exposure = np.vstack([exposure, np.broadcast_to(np.median(exposure, axis=0), stand_ins.shape)])
    return Observations(
        replace(layout, condition=np.append(layout.condition, 0 * needy), batch=np.append(layout.batch, needy)),
        np.vstack([observed.values, np.nan_to_num(stand_ins)]),
        np.vstack([observed.weights, worth[:, None] * ~np.isnan(stand_ins)]),
        np.vstack([observed.tells_noise, np.zeros(stand_ins.shape, bool)]),
        exposure,
    )


def _usual(observed: Observations, samples: np.ndarray) -> np.ndarray:
    """[genes], the median of the groups that these samples form; NaN where all are missing."""
    values, weights = observed.values[samples], observed.weights[samples]
    distinct, group = np.unique(observed.layout.groups[2][samples], return_inverse=True)
    means = safe_divide(
        group_sums(weights * values, group, len(distinct)), group_sums(weights, group, len(distinct)), np.nan
    )
    if observed.exposure is None:
        return quantile(means)
    exposure = observed.exposure[samples] * weights
    pooled = safe_divide((exposure * values).sum(0), exposure.sum(0), np.nan)
    return np.where(pooled * np.median(exposure, axis=0) < _FEW_COUNTS, pooled, quantile(means))


def scatter(observed: Observations, fit: Comparison, *, lean_on_others: bool) -> tuple[np.ndarray, np.ndarray]:
    """[genes]: the sum of squares that tells each gene's noise, and its degrees of freedom.

    It comes from replicates and, with ``lean_on_others``, from the median size of the changes, most of which are null.
    """
    freedom = observed.layout.freedom(observed.tells_noise)
    squares = (fit.residuals**2).sum(0, where=observed.tells_noise) * (freedom > 0)
    if not lean_on_others or len(fit.statistic) == 1:
        return squares, freedom
    seen = (observed.layout.by_condition(observed.tells_noise * 1.0) > 0) & np.isfinite(fit.error)
    sizes = np.where(seen, np.abs(fit.statistic), np.nan)[1:]
    count = seen[1:].sum(0)
    spread = np.nan_to_num(MAD_TO_SD * quantile(sizes)) ** 2
    # A gene that is mostly undetected has a median change of zero, and is far from exact.
    at_floor = (observed.values == observed.values.min(0)).mean(0) >= 0.5
    spread = np.where(at_floor, safe_divide(np.nansum(sizes**2, axis=0), count), spread)
    borrowed = np.maximum(_MEDIAN_EFFICIENCY * count, count > 0)
    return squares + borrowed * spread, freedom + borrowed

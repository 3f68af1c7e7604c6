"""What the linear model and the count model share: their input, their result, pseudo-controls and sums of squares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rids_torch.de.design import Design
from rids_torch.runtime.parallel import Arrays, joined, runs_of
from rids_torch.stats import MAD_TO_SD, group_sums, quantile, safe_divide

Genes = slice | np.ndarray
MIN_SCREEN_SIZE = 4  # perturbations; rule of thumb for when most of them leave a given gene unchanged
_MEDIAN_EFFICIENCY = 0.37  # the asymptotic efficiency of the median absolute deviation, for normal data
_UNMATCHED_WEIGHT = 0.1  # rule of thumb: how many controls the study-wide level is worth in a batch without any
_FEW_COUNTS = 10  # below this, the median of counts lies well under their mean
ROUNDING_VARIANCE = 1e-14  # the square of float32's precision, in which files often come
_BLOCK_VALUES = 80_000  # a few arrays of this size fit in a processor's cache
_COVARIATES_PER_BLOCK = 8  # with more, a block has fewer genes, since it holds an array for each covariate


class GeneBlocks(ABC):
    """The observations of a study, which are worked on a block of genes at a time."""

    design: Design

    @property
    @abstractmethod
    def n_genes(self) -> int: ...

    @abstractmethod
    def select_genes(self, genes: Genes) -> Observations: ...

    @property
    def blocks(self) -> list[slice]:
        """Slices of the genes, each small enough for the processor's cache."""
        samples = len(self.design.condition)
        width = max(_BLOCK_VALUES // max(samples, self.design.covariates.size // _COVARIATES_PER_BLOCK), 1)
        return runs_of(self.n_genes, width)

    @property
    def has_replicates(self) -> bool:
        """Whether any gene has a residual degree of freedom."""
        return bool(self.by_genes(lambda some, _: self.design.residual_df(some.informs_variance)).any())

    def by_genes(self, task: Callable[[Observations, slice], Arrays]) -> Arrays:
        """Apply ``task`` to each block of genes and its slice, in parallel, and join the results along the genes."""
        return joined(lambda block: task(self.select_genes(block), block), self.blocks, axis=-1)

    def held(self) -> Observations:
        """Return the observations of all genes at once."""
        return self.select_genes(slice(None))

    def then(self, step: Callable[[Observations, Genes], Observations], design: Design | None = None) -> GeneBlocks:
        """Return these observations as ``step`` changes each block, with a new ``design`` if it adds samples."""
        return OnDemand(design or self.design, self.n_genes, lambda genes: step(self.select_genes(genes), genes))


class OnDemand(GeneBlocks):
    """Observations that are computed whenever a block is asked for, since a screen's would take gigabytes to hold."""

    def __init__(self, design: Design, n_genes: int, of_genes: Callable[[Genes], Observations]) -> None:
        self.design, self._n_genes, self._of_genes = design, n_genes, of_genes

    @property
    def n_genes(self) -> int:
        return self._n_genes

    def select_genes(self, genes: Genes) -> Observations:
        return self._of_genes(genes)


@dataclass(frozen=True, eq=False)
class Observations(GeneBlocks):
    """The values to fit, with their design and weights. The arrays are [samples, genes].

    Attributes:
        values: all finite. Rows for pseudo-controls may follow those of the samples.
        weights: each value's precision, relative to a typical one's; zero where it is missing.
        informs_variance: whether a value counts in estimating the variance. It is false for missing values,
            pseudo-controls and the perturbed gene itself.
        exposure: for counts, the factor that turns a normalised value into the number of molecules counted. Its
            logarithm is the GLM's offset.
        independence: the independent units for each sample; below 1 where one unit is measured in several contexts.
    """

    design: Design
    values: np.ndarray
    weights: np.ndarray
    informs_variance: np.ndarray
    exposure: np.ndarray | None = None
    independence: float = 1.0

    @property
    def n_genes(self) -> int:
        return self.values.shape[1]

    @property
    def level(self) -> np.ndarray:
        """Each gene's mean over the values that are not missing, [genes]."""
        present = self.weights > 0
        return safe_divide(self.values.sum(0, where=present), present.sum(0))

    @property
    def variance_floor(self) -> float:
        """The variance that rounding alone may give a fit's statistic in continuous values without noise."""
        return ROUNDING_VARIANCE * (float(np.mean(np.abs(self.values))) ** 2 or 1.0)

    def without(self, dropped: np.ndarray) -> Observations:
        """Return the observations with the ``dropped`` values counted as missing."""
        if not dropped.any():
            return self
        return replace(self, weights=self.weights * ~dropped, informs_variance=self.informs_variance & ~dropped)

    def select_genes(self, genes: Genes) -> Observations:
        values, weights, informs_variance = (
            np.ascontiguousarray(array[:, genes]) for array in (self.values, self.weights, self.informs_variance)
        )
        exposure = None if self.exposure is None else np.ascontiguousarray(self.exposure[:, genes])
        return Observations(self.design, values, weights, informs_variance, exposure, self.independence)


class ModelFit(NamedTuple):
    """A fit of the design to every gene, before the residual variance is estimated: it is taken to be 1.

    Attributes:
        baseline: [batches, genes], the unperturbed level.
        coefficients: [conditions, genes], the difference from the control, or for counts the natural log of the ratio.
        unscaled_se: [conditions, genes], their standard errors, like limma's ``stdev.unscaled``; infinite where there
            is nothing to compare.
        statistic: [conditions, genes], standard normal under the null hypothesis.
        residuals: [samples, genes], Pearson residuals.
        interaction_se, interaction_statistic: [interactions, genes], the same for the design's ``interactions``.
        epistasis_se, epistasis_statistic: [pairs, genes], the same for the design's ``pairs`` less their singles.
    """

    baseline: np.ndarray
    coefficients: np.ndarray
    unscaled_se: np.ndarray
    statistic: np.ndarray
    residuals: np.ndarray
    interaction_se: np.ndarray
    interaction_statistic: np.ndarray
    epistasis_se: np.ndarray
    epistasis_statistic: np.ndarray

    def of_genes(self, genes: slice) -> ModelFit:
        return ModelFit(*(array[:, genes] for array in self))


def fit_in_blocks(fit_block: Callable[..., ModelFit], observed: GeneBlocks, *by_gene: np.ndarray) -> ModelFit:
    """Fit blocks of genes in parallel. Genes are fitted independently, so this only saves time and memory."""
    return ModelFit(*observed.by_genes(lambda some, block: fit_block(some, *(array[block] for array in by_gene))))


def with_pseudo_controls(observed: GeneBlocks, *, unreplicated: bool) -> GeneBlocks:
    """Add a pseudo-control to each batch that needs a reference.

    Most perturbations leave a given gene unchanged, so in a screen their median can serve as a control. It is added to
    every screen of an ``unreplicated`` study, and otherwise to those without controls. Any other batch without
    controls gets the study-wide level, at a low weight.
    """
    design = observed.design
    condition, batch, _ = design.groups
    has_controls = np.isin(np.arange(len(design.batches)), batch[condition == 0])
    perturbations = np.bincount(batch[condition > 0], minlength=len(design.batches))
    is_screen = (perturbations >= MIN_SCREEN_SIZE) & (unreplicated | ~has_controls)
    batches = np.flatnonzero(is_screen | ~has_controls)
    if not len(batches):
        return observed
    perturbed = design.condition > 0

    def typical_samples(some: Observations, _: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the pseudo-controls' values, [batches, genes], and their exposure, [genes]."""
        levels = np.empty((len(batches), some.n_genes))
        if not is_screen[batches].all():
            levels[:] = _typical_level(some, perturbed if perturbed.all() else ~perturbed)
        for row in np.flatnonzero(is_screen[batches]):
            levels[row] = _typical_level(some, perturbed & (design.batch == batches[row]))
        return levels, np.ones(some.n_genes) if some.exposure is None else quantile(some.exposure)

    # A median is worth about half of its groups, less the few that may respond; a group is worth its replicates.
    replicates = safe_divide(np.bincount(design.batch[perturbed], minlength=len(perturbations)), perturbations)
    weight = np.where(is_screen, replicates * (perturbations - MIN_SCREEN_SIZE + 1) / 2, _UNMATCHED_WEIGHT)[batches]
    (levels, exposure), extended = observed.by_genes(typical_samples), design.with_controls(batches)

    def extend(some: Observations, genes: Genes) -> Observations:
        added = levels[:, genes]
        return Observations(
            extended,
            np.vstack([some.values, np.nan_to_num(added)]),
            np.vstack([some.weights, weight[:, None] * ~np.isnan(added)]),
            np.vstack([some.informs_variance, np.zeros(added.shape, bool)]),
            None if some.exposure is None else np.vstack([some.exposure, *[exposure[genes]] * len(added)]),
            some.independence,
        )

    return observed.then(extend, extended)


def _typical_level(observed: Observations, samples: np.ndarray) -> np.ndarray:
    """Return each gene's median over the groups that these samples form, or for low counts its pooled mean."""
    values, weights = observed.values[samples], observed.weights[samples]
    distinct, group = np.unique(observed.design.groups[2][samples], return_inverse=True)
    means = safe_divide(
        group_sums(weights * values, group, len(distinct)), group_sums(weights, group, len(distinct)), np.nan
    )
    if observed.exposure is None:
        return quantile(means)
    exposure = observed.exposure[samples] * weights
    pooled = safe_divide((exposure * values).sum(0), exposure.sum(0), np.nan)
    return np.where(pooled * quantile(exposure) < _FEW_COUNTS, pooled, quantile(means))


def sum_of_squares(observed: GeneBlocks, fit: ModelFit, *, unreplicated: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return each gene's residual sum of squares and its degrees of freedom, both [genes].

    In an ``unreplicated`` study, both also include a robust variance of the gene's changes across perturbations,
    most of which are null.
    """
    return observed.by_genes(lambda some, block: _sum_of_squares(some, fit.of_genes(block), unreplicated))


def _sum_of_squares(observed: Observations, fit: ModelFit, unreplicated: bool) -> tuple[np.ndarray, np.ndarray]:
    df = observed.design.residual_df(observed.informs_variance)
    rss = (fit.residuals**2).sum(0, where=observed.informs_variance) * (df > 0)
    rss, df = rss * observed.independence, df * observed.independence
    if not unreplicated or len(fit.statistic) == 1:
        return rss, df
    usable = (observed.design.sum_by_condition(observed.informs_variance * 1.0) > 0) & np.isfinite(fit.unscaled_se)
    sizes = np.where(usable, np.abs(fit.statistic), np.nan)[1:]
    count = usable[1:].sum(0)
    variance = np.nan_to_num(MAD_TO_SD * quantile(sizes)) ** 2
    # A gene that is mostly undetected has a median change of zero, and is far from exact.
    at_floor = (observed.values == observed.values.min(0)).mean(0) >= 0.5
    variance = np.where(at_floor, safe_divide(np.nansum(sizes**2, axis=0), count), variance)
    extra_df = np.maximum(_MEDIAN_EFFICIENCY * count, count > 0)
    return rss + extra_df * variance, df + extra_df

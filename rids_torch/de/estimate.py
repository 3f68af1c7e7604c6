"""Differential expression of every gene under every perturbation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from rids_torch.data.dataset import Dataset
from rids_torch.data.time_points import steady_state_view
from rids_torch.data.units import independent_samples
from rids_torch.de.design import Design
from rids_torch.de.epistasis import Epistasis, epistasis_of_given_tests, estimate_epistasis
from rids_torch.de.models import ModeratedFit, fit_continuous, fit_counts
from rids_torch.de.observations import MIN_SCREEN_SIZE
from rids_torch.de.variance_source import (
    VarianceSource,
    choose_variance_source,
    full_design,
    is_unreplicated,
    tested_against_zero,
)
from rids_torch.runtime.parallel import by_rows
from rids_torch.sheet.conditions import Condition
from rids_torch.stats import NORMAL_QUARTILE, float_type, mean, quantile, safe_divide, t_pvalue

_HALF_WEIGHT_GENES = 20  # rule of thumb: with this many genes, an estimated log inflation is shrunk by half
_MIN_PVALUE = 1e-300  # whose z-score is still finite
_NORMAL = 1e12  # degrees of freedom, with which Student's t is normal even at that z-score
_NEGLIGIBLE = 1e-6  # standard errors, below which a change is mostly rounding


class Interactions(NamedTuple):
    """Each effect less that of the same perturbation in the ``reference`` context. Arrays are [rows, genes].

    Attributes:
        rows: the rows of the effects that have such a partner.
    """

    rows: np.ndarray
    reference: str
    log2fc: np.ndarray
    se: np.ndarray
    pvalue: np.ndarray


@dataclass(frozen=True, eq=False)
class Effects:
    """The differential expression of every gene under every perturbation.

    Arrays of two axes are [conditions, genes], and NaN where there was nothing to compare.

    Attributes:
        conditions, contexts: each row's perturbation and its context, sorted.
        log2fc, se: the log2 fold change against the control, and its standard error.
        statistic: the moderated statistic, which follows Student's t under the null hypothesis.
        df: [genes], its degrees of freedom.
        level: each gene's fitted value under each perturbation, in the input's units and comparable with ``control``.
        control: [genes], the unperturbed value over the whole study.
        noise: [genes], a typical sample's standard deviation in the input's units, measured upwards from ``control``.
        error: [conditions], the median gene's standard error, in standard deviations of a typical sample.
        base_mean: [genes], for counts, each gene's mean normalised count over all samples; otherwise None.
        screen_baselines: for each batch that holds several perturbations, its unperturbed values, [genes].
        source: what the variance was estimated from.
        outliers: a row for each value that was left out because its replicates contradict it: the name of its
            ``sample``, the index of its ``gene``, and the ``row`` of its perturbation, −1 for a control.
        interactions: how the effects differ between contexts.
        epistasis: how the effects of pairs differ from the sums of their singles'.
    """

    conditions: tuple[Condition, ...]
    contexts: tuple[str, ...]
    log2fc: np.ndarray
    se: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    level: np.ndarray
    control: np.ndarray
    noise: np.ndarray
    error: np.ndarray
    base_mean: np.ndarray | None
    screen_baselines: dict[str, np.ndarray]
    source: VarianceSource
    outliers: pd.DataFrame
    interactions: Interactions
    epistasis: Epistasis

    @property
    def replicated(self) -> bool:
        """Whether the variance was estimated from replicates or pseudo-replicates."""
        return not is_unreplicated(self.source)

    @property
    def pvalue(self) -> np.ndarray:
        """The two-sided p-values, [conditions, genes]."""
        return by_rows(lambda some: t_pvalue(some, self.df), self.statistic)


def estimate_effects(data: Dataset) -> Effects:
    """Test every gene under each distinct perturbation against the controls of its context, adjusting for the design.

    Counts get a quasi-likelihood negative binomial test, and other values a moderated t-test. Time courses and stimuli
    take part as ``steady_state_view`` says.
    """
    if data.tests is not None:
        return _with_given_tests(estimate_effects(replace(data, tests=None)), data)
    data = steady_state_view(independent_samples(data))
    samples, source = choose_variance_source(data)
    model = (fit_counts if samples.scale == "counts" else fit_continuous)(samples, source)
    fit, stabiliser, design = model.fit, model.stabiliser, full_design(samples)
    inflation = np.ones(len(design.conditions) - 1)
    # Neither other perturbations nor the replicates of a fold change show all of a comparison's noise.
    if is_unreplicated(source) or tested_against_zero(samples, source):
        inflation = by_rows(lambda statistic: _inflation(statistic / np.sqrt(model.variance)), fit.statistic[1:])
    baselines = np.broadcast_to(_context_baselines(model, design, samples), fit.statistic[1:].shape)
    log2fc, se, statistic, level, error = by_rows(
        partial(_effect_arrays, model),
        fit.coefficients[1:],
        fit.unscaled_se[1:],
        fit.statistic[1:],
        baselines,
        inflation,
    )
    control = stabiliser.inverse(model.control)
    condition, batch, _ = design.groups
    screen_batches = np.flatnonzero(np.bincount(batch[condition > 0], minlength=len(design.batches)) >= MIN_SCREEN_SIZE)
    sample, gene = np.nonzero(model.outliers[: len(samples.values)])
    return Effects(
        conditions=design.conditions[1:],
        contexts=design.contexts[1:],
        log2fc=log2fc,
        se=se,
        statistic=statistic,
        df=model.df,
        level=level,
        control=control,
        noise=stabiliser.inverse(model.control + model.sd) - control,
        error=error,
        base_mean=mean(data.values, np.ones(len(data.values))) if data.scale == "counts" else None,
        screen_baselines={design.batches[index]: stabiliser.inverse(fit.baseline[index]) for index in screen_batches},
        source=source,
        outliers=pd.DataFrame(
            {"sample": samples.sheet["sample"].to_numpy()[sample], "gene": gene, "row": design.condition[sample] - 1}
        ),
        interactions=_interactions(model, design, inflation, log2fc, se),
        epistasis=estimate_epistasis(model, design, inflation, log2fc, se),
    )


def _with_given_tests(effects: Effects, data: Dataset) -> Effects:
    """Replace the tests by those of finished tables. Several of one perturbation are pooled by Stouffer's method."""
    assert data.tests is not None
    z = -np.sign(data.values) * special.ndtri(data.tests.pvalue.clip(min=_MIN_PVALUE) / 2)
    errors = np.where(np.isnan(data.tests.se), safe_divide(data.values, z, np.nan), data.tests.se)
    keys = list(zip(data.conditions, data.sheet["context"], strict=True))
    members = np.array([[key == row for key in keys] for row in zip(effects.conditions, effects.contexts, strict=True)])
    tables = members.astype(float) @ ~np.isnan(z)
    log2fc = safe_divide(members @ np.where(np.isnan(z), 0, data.values), tables, np.nan)
    se = safe_divide(np.sqrt(members @ np.nan_to_num(errors) ** 2), tables, np.nan)
    typical = np.nanmedian(np.where(se > 0, se, np.nan))
    se = np.where(se == 0, typical, se)
    means = np.fmax.reduce(data.tests.mean)
    return replace(
        effects,
        log2fc=log2fc,
        se=se,
        statistic=safe_divide(members @ np.nan_to_num(z), np.sqrt(tables), np.nan),
        df=np.full(len(data.genes), _NORMAL),
        level=effects.control + log2fc,
        noise=np.nan_to_num(np.fmin.reduce(se), nan=typical),
        error=np.ones(len(log2fc)),
        base_mean=None if np.isnan(means).all() else np.nan_to_num(means),
        source="given tests",
        epistasis=epistasis_of_given_tests(effects.epistasis.rows, log2fc, se),
    )


def _interactions(
    model: ModeratedFit, design: Design, inflation: np.ndarray, log2fc: np.ndarray, se: np.ndarray
) -> Interactions:
    """Test the differences between contexts. ``inflation``, ``log2fc`` and ``se`` are those of the effects."""
    fit, (first, second) = model.fit, design.interactions
    rows, partners = first - 1, second - 1
    difference = log2fc[rows] - log2fc[partners]
    # How much smaller or larger the error is than that of two independent effects.
    both = np.isfinite(fit.interaction_se + difference)
    overlap = safe_divide(np.where(both, fit.interaction_se, np.nan), np.hypot(*fit.unscaled_se[[first, second]]))
    error = overlap * np.hypot(se[rows], se[partners])
    statistic = fit.interaction_statistic / model.sigma(np.maximum(inflation[rows], inflation[partners]))
    if not model.stabiliser.is_logarithm:  # then equal differences on its scale are not equal fold changes
        statistic = safe_divide(difference, error)
    pvalue = np.where(both, t_pvalue(statistic, model.df), np.nan)
    return Interactions(rows, design.reference, difference, error, pvalue)


def _context_baselines(model: ModeratedFit, design: Design, samples: Dataset) -> np.ndarray:
    """Return the unperturbed level that each effect starts from, on the stabilised scale: that of its context."""
    if not design.reference:
        return model.control
    of_samples = model.fit.baseline[design.batch[: len(samples.values)]]
    means = pd.DataFrame(of_samples).groupby(samples.sheet["context"]).mean()
    return means.loc[list(design.contexts[1:])].to_numpy()


def _effect_arrays(
    model: ModeratedFit,
    coefficients: np.ndarray,
    unscaled_se: np.ndarray,
    statistic: np.ndarray,
    baselines: np.ndarray,
    inflation: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Turn some rows of a fit into those of ``Effects``: log2fc, se, statistic, level and error."""
    sigma, compared = model.sigma(inflation), np.isfinite(unscaled_se)
    change, error, statistic = (
        np.where(compared, values, np.nan) for values in (coefficients, unscaled_se * sigma, statistic / sigma)
    )
    arrays = *_in_log2(model, baselines, change, error), statistic, model.stabiliser.inverse(model.control + change)
    kind = float_type(model.fit.statistic[1:].size)
    return *(array.astype(kind) for array in arrays), np.nan_to_num(quantile((error / model.sd).T), nan=1.0)


def _in_log2(
    model: ModeratedFit, baselines: np.ndarray, change: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Convert changes and their standard errors from the stabilised scale to log2 fold changes.

    This is the delta method with the secant between the two levels, so that an error keeps its ratio to the change.
    """

    def log2_at(distance: np.ndarray | float) -> np.ndarray:
        return model.stabiliser.log2(model.stabiliser.inverse(baselines + distance))

    control = log2_at(0.0)
    log2fc = log2_at(change) - control
    # Two levels that all but coincide give no line, so a step of one error up stands in.
    moved = (log2fc != 0) & (np.abs(change) > _NEGLIGIBLE * error)
    by_secant = error * safe_divide(np.abs(log2fc), np.abs(change))
    return log2fc, np.where(moved, by_secant, log2_at(error) - control)


def _inflation(z: np.ndarray) -> np.ndarray:
    """Estimate how much wider each perturbation's null statistics are than a standard normal, [conditions].

    As in genomic control (Devlin and Roeder 1999), but from the lower quartile of |z|, where true effects matter less.
    """
    inflation = quantile(np.where(z == 0, np.nan, np.abs(z)).T, 0.25) / NORMAL_QUARTILE
    weight = z.shape[1] / (z.shape[1] + _HALF_WEIGHT_GENES)
    return np.nan_to_num(inflation, nan=1.0).clip(min=1) ** weight

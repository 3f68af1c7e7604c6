"""Differential expression of every gene under every perturbation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from rids_torch.data.dataset import Condition, Dataset
from rids_torch.data.time_points import steady_state_view
from rids_torch.de.models import ModeratedFit, fit_continuous, fit_counts
from rids_torch.de.observations import MIN_SCREEN_SIZE
from rids_torch.de.variance_source import (
    VarianceSource,
    choose_variance_source,
    is_unreplicated,
    make_observations,
    tested_against_zero,
)
from rids_torch.stats import mean, quantile, safe_divide

_QUARTILE = 0.3186  # the lower quartile of |z|, for a standard normal z
_HALF_WEIGHT_GENES = 20  # rule of thumb: with this many genes, an estimated log inflation is shrunk by half
_NEGLIGIBLE = 1e-6  # standard errors, below which a change is mostly rounding


@dataclass(frozen=True, eq=False)
class Effects:
    """The differential expression of every gene under every perturbation.

    Arrays of two axes are [conditions, genes], and NaN where there was nothing to compare.

    Attributes:
        conditions: the perturbations, sorted.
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
        outliers: how many values were left out because their replicates contradict them.
    """

    conditions: tuple[Condition, ...]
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
    outliers: int

    @property
    def replicated(self) -> bool:
        """Whether the variance was estimated from replicates or pseudo-replicates."""
        return not is_unreplicated(self.source)

    @property
    def pvalue(self) -> np.ndarray:
        """The two-sided p-values, [conditions, genes]."""
        return 2 * special.stdtr(self.df, -np.abs(self.statistic))


def estimate_effects(data: Dataset) -> Effects:
    """Test every gene under each distinct perturbation against the controls, adjusting for batches.

    Counts get a quasi-likelihood negative binomial test, and other values a moderated t-test. Time courses and stimuli
    take part as ``steady_state_view`` says.
    """
    data = steady_state_view(data)
    samples, source = choose_variance_source(data)
    observed = make_observations(samples, source)
    model = (fit_counts if samples.scale == "counts" else fit_continuous)(samples, observed, source)
    fit, stabiliser, design = model.fit, model.stabiliser, observed.design
    sigma = np.sqrt(model.variance)
    # Neither other perturbations nor the replicates of a fold change show all of a comparison's noise.
    if is_unreplicated(source) or tested_against_zero(samples, source):
        sigma = sigma * _inflation(fit.statistic[1:] / sigma)[:, None]
    compared = np.isfinite(fit.unscaled_se[1:])
    change = np.where(compared, fit.coefficients[1:], np.nan)
    error = np.where(compared, fit.unscaled_se[1:] * sigma, np.nan)
    log2fc, se = _in_log2(model, change, error)
    control = stabiliser.inverse(model.control)
    condition, batch, _ = design.groups
    screen_batches = np.flatnonzero(np.bincount(batch[condition > 0], minlength=len(design.batches)) >= MIN_SCREEN_SIZE)
    return Effects(
        conditions=design.conditions[1:],
        log2fc=log2fc,
        se=se,
        statistic=np.where(compared, fit.statistic[1:] / sigma, np.nan),
        df=model.df,
        level=stabiliser.inverse(model.control + change),
        control=control,
        noise=stabiliser.inverse(model.control + model.sd) - control,
        error=np.nan_to_num(quantile((error / model.sd).T), nan=1.0),
        base_mean=mean(data.values, np.ones(len(data.values))) if data.scale == "counts" else None,
        screen_baselines={design.batches[index]: stabiliser.inverse(fit.baseline[index]) for index in screen_batches},
        source=source,
        outliers=model.outliers,
    )


def _in_log2(model: ModeratedFit, change: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert changes and their standard errors from the stabilised scale to log2 fold changes.

    This is the delta method with the secant between the two levels, so that an error keeps its ratio to the change.
    """

    def log2_at(step: np.ndarray | float) -> np.ndarray:
        return model.stabiliser.log2(model.stabiliser.inverse(model.control + step))

    control = log2_at(0.0)
    log2fc = log2_at(change) - control
    # Two levels that all but coincide give no line, so a step of one error up stands in.
    moved = (log2fc != 0) & (np.abs(change) > _NEGLIGIBLE * error)
    return log2fc, np.where(moved, error * safe_divide(np.abs(log2fc), np.abs(change)), log2_at(error) - control)


def _inflation(z: np.ndarray) -> np.ndarray:
    """Estimate how much wider each perturbation's null statistics are than a standard normal, [conditions].

    As in genomic control (Devlin and Roeder 1999), but from the lower quartile of |z|, where true effects matter less.
    """
    inflation = quantile(np.where(z == 0, np.nan, np.abs(z)).T, 0.25) / _QUARTILE
    weight = z.shape[1] / (z.shape[1] + _HALF_WEIGHT_GENES)
    return np.nan_to_num(inflation, nan=1.0).clip(min=1) ** weight

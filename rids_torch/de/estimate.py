"""Test every gene under every perturbation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from rids_torch.data.dataset import Condition, Dataset
from rids_torch.data.time_points import steady_state_view
from rids_torch.de.models import Model, count_model, normal_model
from rids_torch.de.observations import FEWEST_OTHERS
from rids_torch.de.variance_source import against_zero, leans, noise_source, observations
from rids_torch.stats import mean, quantile, safe_divide

_QUARTILE = 0.3186  # of |z|, for a standard normal z
_HALF_TRUSTED = 20  # genes, at which a comparison's own roughness counts half
_UNMOVED = 1e-6  # of its error, below which a change is mostly rounding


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


def estimate_effects(data: Dataset) -> Effects:
    """A row for each distinct gene perturbation. Time courses and stimuli take part as ``steady_state_view`` says."""
    data = steady_state_view(data)
    samples, source = noise_source(data)
    observed = observations(samples, source)
    model = (count_model if samples.scale == "counts" else normal_model)(samples, observed, source)
    fit, scale, layout = model.fit, model.scale, observed.layout
    spread = np.sqrt(model.variance)
    # Neither other perturbations nor the replicates of a fold change show all of a comparison's noise.
    if leans(source) or against_zero(samples, source):
        spread = spread * _roughness(fit.statistic[1:] / spread)[:, None]
    compared = np.isfinite(fit.error[1:])
    change = np.where(compared, fit.change[1:], np.nan)
    error = np.where(compared, fit.error[1:] * spread, np.nan)
    log2fc, se = _in_log2(model, change, error)
    control = scale.back(model.control)
    condition, batch, _ = layout.groups
    screens = np.flatnonzero(np.bincount(batch[condition > 0], minlength=len(layout.batches)) >= FEWEST_OTHERS)
    return Effects(
        conditions=layout.conditions[1:],
        log2fc=log2fc,
        se=se,
        statistic=np.where(compared, fit.statistic[1:] / spread, np.nan),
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


def _in_log2(model: Model, change: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The error is carried along the line that joins the two levels, so that it keeps its ratio to the change."""

    def log2_at(step: np.ndarray | float) -> np.ndarray:
        return model.scale.log2(model.scale.back(model.control + step))

    control = log2_at(0.0)
    log2fc = log2_at(change) - control
    # Two levels that all but coincide give no line, so a step of one error up stands in.
    moved = (log2fc != 0) & (np.abs(change) > _UNMOVED * error)
    return log2fc, np.where(moved, error * safe_divide(np.abs(log2fc), np.abs(change)), log2_at(error) - control)


def _roughness(z: np.ndarray) -> np.ndarray:
    """[conditions]: how much noisier each is than its errors say. Its quietest genes tell."""
    quiet = quantile(np.where(z == 0, np.nan, np.abs(z)).T, 0.25) / _QUARTILE
    trust = z.shape[1] / (z.shape[1] + _HALF_TRUSTED)
    return np.nan_to_num(quiet, nan=1.0).clip(min=1) ** trust

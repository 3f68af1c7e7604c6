"""Time courses as steps from one time point to the next.

Over a step of length Δ in which the regulators change little, the model gives

    x(t + Δ) = k · x(t) + (1 − k) · production,    k = exp(−Δ / τ)

so (x(t + Δ) − k · x(t)) / (1 − k) is the production, just as a steady state is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from rids_torch.data.dataset import Dataset
from rids_torch.features.ridge import Ridge, self_columns, unit_profiles
from rids_torch.stats import group_sums, safe_divide
from rids_torch.training.scaled_data import ScaledData

# Rules of thumb.
RIDGE_PENALTY = 0.5  # on profiles of unit norm
_TAU_GRID = np.geomspace(0.2, 8, 14)  # in median steps; a course cannot resolve shorter or longer time constants
_STIMULUS_PRECISION = 0.5  # scales a step's precision, since a stimulus's unknown offset is only roughly constant
_MEASUREMENT_SHARE = 0.75  # of the noise variance; the rest is biological, and the next time point inherits it
_TAU_GENES = 500  # the common time constant is estimated from so many of the most variable genes


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """All steps of all time courses. Arrays are [steps] or [steps, genes]; replicates at one time are averaged.

    Attributes:
        earlier, later: the levels at both ends. A gene that is perturbed during a step has its later level in both.
        known: true where the gene was measured at both ends, and not perturbed.
        series, batch, time: each step's course and batch, and when it ends.
            The steps of a course stand together, in order.
        stimulated: true where a stimulus acted.
        segment: equal for the steps of one course that are all under a stimulus, or all not.
        tau: the time constant that suits the genes best as a whole.
    """

    earlier: np.ndarray
    later: np.ndarray
    known: np.ndarray
    perturbed: np.ndarray
    elapsed: np.ndarray
    precision: np.ndarray
    series: np.ndarray
    batch: np.ndarray
    time: np.ndarray
    stimulated: np.ndarray
    segment: np.ndarray
    tau: float

    def production(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the production, [steps, genes], and its precision relative to that of one sample, [steps]."""
        decay = np.exp(-self.elapsed / self.tau)
        production = (self.later - decay[:, None] * self.earlier) / (1 - decay[:, None])
        return production, self.precision * (1 - decay) ** 2 / (1 + decay**2)

    def effective_levels(self) -> np.ndarray:
        """Return the regulator levels that act on a target during each step, [steps, genes].

        They lie between the two ends: the nearer the later one, the longer the step is relative to τ.
        """
        span = self.elapsed[:, None] / self.tau
        later_weight = 1 / -np.expm1(-span) - 1 / span  # exact for a straight line; from ½ for a short step to 1
        later_weight = (later_weight - 1 / span).clip(min=0)  # a regulator's protein trails its mRNA by about τ
        return self.earlier + later_weight * (self.later - self.earlier)


def time_courses(data: Dataset, scaled: ScaledData, regulators: Sequence[str]) -> TimeSteps | None:
    """Split the time courses into steps and estimate their common τ. Return None if no course has two time points."""
    timed = data.timed
    if data.series is None or data.times is None or not timed.any():
        return None
    points = pd.DataFrame({"series": np.array(data.series)[timed], "time": data.times[timed]})
    groups = points.groupby(["series", "time"])
    point, keys = groups.ngroup().to_numpy(), groups.size().index.to_frame(index=False)
    course, time = pd.factorize(keys["series"])[0], keys["time"].to_numpy()
    later = 1 + np.flatnonzero(course[1:] == course[:-1])
    if not len(later):
        return None

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return safe_divide(
            group_sums(values[timed] * weights[timed], point, len(keys)), group_sums(weights[timed], point, len(keys))
        )

    sample_precision = scaled.precision[:, None]
    levels = mean(scaled.levels, sample_precision * np.where(scaled.known | scaled.perturbed, 1, 1e-9))
    measured, perturbed = mean(scaled.known, sample_precision) > 0, mean(scaled.perturbed, sample_precision)[later] > 0
    precision = np.bincount(point, scaled.precision[timed])
    applied = np.zeros_like(timed) if data.stimulated is None else data.stimulated
    stimulated = np.bincount(point, applied[timed])[later] > 0
    steps = TimeSteps(
        earlier=np.where(perturbed, levels[later], levels[later - 1]),
        later=levels[later],
        known=measured[later] & measured[later - 1] & ~perturbed,
        perturbed=perturbed,
        elapsed=time[later] - time[later - 1],
        precision=2 / (1 / precision[later] + 1 / precision[later - 1]),
        series=keys["series"].to_numpy()[later],
        batch=np.array(data.batches)[timed][np.unique(point, return_index=True)[1]][later],
        time=time[later],
        stimulated=stimulated,
        segment=2 * course[later] + stimulated,
        tau=np.nan,
    )
    positions = np.array([scaled.index[name] for name in regulators])
    return replace(steps, tau=_common_tau(steps, positions, scaled.contrasts.noise))


def _common_tau(steps: TimeSteps, regulators: np.ndarray, noise: np.ndarray) -> float:
    """Estimate the common time constant by a grid search on the likelihood of a ridge regression of the steps.

    Both ends of a step are measured with noise, and that of the earlier biases least squares toward a short τ
    (regression dilution). So its expected part in the residual sum of squares is subtracted.
    """
    root_precision = np.sqrt(steps.precision)[:, None]
    like = torch.zeros(0, dtype=torch.float64)
    ridge = Ridge(unit_profiles(steps.earlier[:, regulators], root_precision, like, steps.segment), RIDGE_PENALTY)
    genes = np.argsort(-(steps.later * steps.known).std(0))[:_TAU_GENES]
    self_column = self_columns(regulators, steps.later.shape[1], like.device)[genes]
    weights = steps.known[:, genes] * root_precision
    taus, losses = _TAU_GRID * np.median(steps.elapsed), []
    free_share = 1 - (steps.segment.max() + 1) / (
        2 * len(steps.segment)
    )  # of the steps, after an intercept per segment
    for tau in taus:
        decay = np.exp(-steps.elapsed / tau)[:, None]
        innovation = (steps.later[:, genes] - decay * steps.earlier[:, genes]) * weights
        constant = (1 - decay) * weights  # what a constant production adds
        y = torch.tensor((innovation - constant * _segment_means(steps, innovation * constant, constant**2)).T)
        rss = ridge.residual_sum_of_squares(y, ridge.leave_out(y, self_column))[:, 0].numpy()
        carried_noise = (decay[:, 0] ** 2 * ridge.inverse_diagonal().numpy()) @ steps.known[:, genes]
        carried_noise *= free_share * _MEASUREMENT_SHARE * noise[genes] ** 2
        all_noise = rss / (1 + np.mean(decay**2))  # what would be left if the residuals were only noise
        losses.append(np.log(np.maximum(rss - carried_noise, all_noise)).sum())
    return float(taus[np.argmin(losses)])


def thinned(scaled: ScaledData, steps: TimeSteps) -> ScaledData:
    """Weight each time point by its effective sample size in an AR(1) series, as close ones repeat one another."""
    effective_share = np.tanh(np.median(steps.elapsed) / steps.tau / 2)
    return replace(scaled, precision=scaled.precision * np.where(scaled.timed, effective_share, 1))


def _segment_means(steps: TimeSteps, weighted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean over each step's segment, [steps, genes]."""
    count = steps.segment.max() + 1
    return safe_divide(group_sums(weighted, steps.segment, count), group_sums(weights, steps.segment, count))[
        steps.segment
    ]


def with_steps(scaled: ScaledData, steps: TimeSteps) -> ScaledData:
    """Return the rows of the regression: the steady states, and then a row for each step.

    A stimulus may shift any gene by an unknown constant, so each segment under one is centred on the control's level.
    """
    steady = ~scaled.timed
    production, precision = steps.production()

    def without_offset(values: np.ndarray, included: np.ndarray) -> np.ndarray:
        weights = precision[:, None] * included
        shift = scaled.contrasts.control - _segment_means(steps, weights * values, weights)
        return values + shift * steps.stimulated[:, None] * ~steps.perturbed

    return replace(
        scaled,
        conditions=(),
        levels=np.vstack(
            [scaled.levels[steady], without_offset(steps.effective_levels(), ~steps.perturbed).clip(min=0)]
        ),
        produced=np.vstack([scaled.levels[steady], without_offset(production, steps.known)]),
        perturbed=np.vstack([scaled.perturbed[steady], steps.perturbed]),
        known=np.vstack([scaled.known[steady], steps.known]),
        precision=np.append(scaled.precision[steady], precision * np.where(steps.stimulated, _STIMULUS_PRECISION, 1)),
    )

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
from rids_torch.features.ridge import Ridge, own_columns, profiles
from rids_torch.stats import group_sums, safe_divide
from rids_torch.training.scaled_data import ScaledData

PENALTY = 0.5  # of the ridge, beside regulators of unit norm
_TAUS = np.geomspace(0.2, 8, 14)  # in typical steps; a course tells no shorter or longer time constant from these
_UNDER_STIMULUS = 0.5  # of a step's precision, since an unknown push is only roughly constant
_OF_MEASUREMENT = 0.75  # of the noise variance; the rest is the cells' own, which the next time point inherits
_TOLD_BY = 500  # genes, the liveliest, that tell the common time constant


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """Arrays are [steps] or [steps, genes]; replicates at one time are averaged.

    Attributes:
        earlier, later: levels. A gene that is perturbed during a step has its later level in both.
        known: true where the gene was measured at both ends, and free.
        series, batch, time: each step's course and batch, and when it ends.
            The steps of a course stand together, in order.
        stimulated: true where a stimulus acted.
        spell: equal for the steps of one course that are all under a stimulus, or all not.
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
    spell: np.ndarray
    tau: float

    def production(self) -> tuple[np.ndarray, np.ndarray]:
        """[steps, genes] as the module says, and [steps] its precision beside that of one sample."""
        kept = np.exp(-self.elapsed / self.tau)
        production = (self.later - kept[:, None] * self.earlier) / (1 - kept[:, None])
        return production, self.precision * (1 - kept) ** 2 / (1 + kept**2)

    def felt(self) -> np.ndarray:
        """[steps, genes], the regulators' levels as a target felt them: the later, the more it has forgotten."""
        span = self.elapsed[:, None] / self.tau
        lateness = 1 / -np.expm1(-span) - 1 / span  # exact for a straight line; from ½ for a short step to 1
        lateness = (lateness - 1 / span).clip(min=0)  # a regulator's protein trails its mRNA by about τ
        return self.earlier + lateness * (self.later - self.earlier)


def time_courses(data: Dataset, scaled: ScaledData, regulators: Sequence[str]) -> TimeSteps | None:
    """None if no course has two time points."""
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

    each = scaled.precision[:, None]
    levels = mean(scaled.levels, each * np.where(scaled.known | scaled.perturbed, 1, 1e-9))
    measured, perturbed = mean(scaled.known, each) > 0, mean(scaled.perturbed, each)[later] > 0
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
        spell=2 * course[later] + stimulated,
        tau=np.nan,
    )
    positions = np.array([scaled.index[name] for name in regulators])
    return replace(steps, tau=_common_tau(steps, positions, scaled.contrasts.noise))


def _common_tau(steps: TimeSteps, regulators: np.ndarray, noise: np.ndarray) -> float:
    """The time constant under which the regulators explain the steps best, by the likelihood of a ridge regression.

    Both ends of a step are measured with noise, and least squares would take that of the earlier for a short memory.
    So what it carries into the misfit is taken off.
    """
    weights = np.sqrt(steps.precision)[:, None]
    like = torch.zeros(0, dtype=torch.float64)
    ridge = Ridge(profiles(steps.earlier[:, regulators], weights, like, steps.spell), PENALTY)
    genes = np.argsort(-(steps.later * steps.known).std(0))[:_TOLD_BY]
    own = own_columns(regulators, steps.later.shape[1], like.device)[genes]
    counted = steps.known[:, genes] * weights
    taus, misfits = _TAUS * np.median(steps.elapsed), []
    left = 1 - (steps.spell.max() + 1) / (2 * len(steps.spell))  # of the steps, once each spell has its constant
    for tau in taus:
        kept = np.exp(-steps.elapsed / tau)[:, None]
        fresh = (steps.later[:, genes] - kept * steps.earlier[:, genes]) * counted
        constant = (1 - kept) * counted  # what a constant production adds
        y = torch.tensor((fresh - constant * _fit_in_spells(steps, fresh * constant, constant**2)).T)
        misfit = ridge.unexplained(y, ridge.without(y, own))[:, 0].numpy()
        carried = (kept[:, 0] ** 2 * ridge.inverse_diagonal().numpy()) @ steps.known[:, genes]
        carried *= left * _OF_MEASUREMENT * noise[genes] ** 2
        all_noise = misfit / (1 + np.mean(kept**2))  # what would be left if noise were the whole misfit
        misfits.append(np.log(np.maximum(misfit - carried, all_noise)).sum())
    return float(taus[np.argmin(misfits)])


def thinned(scaled: ScaledData, steps: TimeSteps) -> ScaledData:
    """Close time points repeat one another, so each counts for the share of it that is new, as in an AR(1) series."""
    new = np.tanh(np.median(steps.elapsed) / steps.tau / 2)
    return replace(scaled, precision=scaled.precision * np.where(scaled.timed, new, 1))


def _fit_in_spells(steps: TimeSteps, weighted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[steps, genes], the weighted mean over each step's spell."""
    count = steps.spell.max() + 1
    return safe_divide(group_sums(weighted, steps.spell, count), group_sums(weights, steps.spell, count))[steps.spell]


def with_steps(scaled: ScaledData, steps: TimeSteps) -> ScaledData:
    """The frame of the equations: the steady states, and then a row for each step.

    A stimulus may push any gene by an unknown constant, so each spell under one is moved to the control's level.
    """
    steady = ~scaled.timed
    production, precision = steps.production()

    def unpushed(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        weights = precision[:, None] * counted
        shift = scaled.contrasts.control - _fit_in_spells(steps, weights * values, weights)
        return values + shift * steps.stimulated[:, None] * ~steps.perturbed

    return replace(
        scaled,
        conditions=(),
        levels=np.vstack([scaled.levels[steady], unpushed(steps.felt(), ~steps.perturbed).clip(min=0)]),
        produced=np.vstack([scaled.levels[steady], unpushed(production, steps.known)]),
        perturbed=np.vstack([scaled.perturbed[steady], steps.perturbed]),
        known=np.vstack([scaled.known[steady], steps.known]),
        precision=np.append(scaled.precision[steady], precision * np.where(steps.stimulated, _UNDER_STIMULUS, 1)),
    )

"""A study as whole states, each with what was done to it: what a network is trained through."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from torch import Tensor

from rids_torch.features.time_courses import TimeSteps
from rids_torch.stats import group_sums, safe_divide
from rids_torch.training.minibatches import Experiments, States
from rids_torch.training.scaled_data import ScaledData

_STRETCH = 5  # steps; a course is taken up again at its measured state, before chance has carried it off
_GRADED = 6.0  # deviations of noise; replicates span no more


def experiments(
    scaled: ScaledData, courses: TimeSteps | None, tensor: Callable[[np.ndarray], Tensor]
) -> tuple[Experiments, Tensor]:
    """Also gives each step's environments, [2, steps]."""
    steady = np.flatnonzero(~scaled.timed)
    batches, stimuli = list(np.array(scaled.batches)[steady]), [f"{row}" * int(scaled.disturbed[row]) for row in steady]
    if courses:
        batches += list(courses.batch)
        stimuli += [f"spell {spell}" * int(on) for spell, on in zip(courses.spell, courses.stimulated, strict=True)]
    environments = _numbered(batches, stimuli)
    at_rest, of_steps = np.split(environments, [len(steady)], axis=1)
    resting, scatter = _averaged(scaled, steady, at_rest)
    *moving, start, elapsed = _stretches(courses, of_steps, len(scaled.genes))

    def states(levels: np.ndarray, weights: np.ndarray, clamp: np.ndarray, numbers: np.ndarray) -> States:
        return States(tensor(levels), tensor(weights), tensor(clamp), tensor(numbers).long())

    samples = np.bincount(environments.ravel(), minlength=1)[1:]
    tensors = states(*resting), tensor(scatter), states(*moving), tensor(start), tensor(elapsed), tensor(samples)
    return Experiments(*tensors), tensor(of_steps).long()


def _numbered(batches: list[str], stimuli: list[str]) -> np.ndarray:
    """[2, rows]: each one's batch and stimulus as environments, counted from 1. A study's only batch is none."""
    names, batch = np.unique(batches, return_inverse=True)
    batch = (batch + 1) * (len(names) > 1)
    stimulus = pd.factorize(pd.Series(stimuli, dtype=object).replace("", None))[0]
    return np.stack([batch, np.where(stimulus < 0, 0, stimulus + 1 + batch.max(initial=0))])


def _averaged(
    scaled: ScaledData, steady: np.ndarray, environments: np.ndarray
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The fields of ``States``, and the scatter. Replicates must agree in their clamps, as graded doses do not."""
    perturbed, levels = scaled.perturbed[steady], scaled.levels[steady]
    in_noise = np.where(perturbed, levels / scaled.contrasts.noise, 0)
    keys = [(scaled.conditions[row], *environments[:, place]) for place, row in enumerate(steady)]
    first: dict[tuple, list[int]] = {}
    for place, key in enumerate(keys):
        first.setdefault(key, []).append(place)
    for key, places in first.items():
        if np.ptp(in_noise[places], axis=0).max() > _GRADED:
            for place in places:
                keys[place] = (*key, *in_noise[place][perturbed[place]])
    numbers = {key: number for number, key in enumerate(sorted(set(keys)))}
    group = np.array([numbers[key] for key in keys], dtype=int)
    member = np.unique(group, return_index=True)[1]
    counted = (scaled.known[steady] | perturbed) * scaled.precision[steady, None]
    precision = group_sums(counted, group, len(numbers))
    means = safe_divide(group_sums(counted * levels, group, len(numbers)), precision)
    scatter = (counted * ~perturbed * (levels - means[group]) ** 2).sum(0)
    held = perturbed[member]
    return (means.T, np.sqrt(precision * ~held).T, np.where(held, means, np.nan).T, environments[:, member]), scatter


def _stretches(courses: TimeSteps | None, environments: np.ndarray, genes: int) -> tuple[np.ndarray, ...]:
    """The fields of ``States``, the starts and the times elapsed. A short stretch ends in steps of no time."""
    if courses is None:
        return *np.zeros((3, 0, genes, 0)), np.zeros((0, 2, 0)), np.zeros((genes, 0)), np.zeros((0, 0))
    depth = pd.Series(courses.series).groupby(courses.series).cumcount().to_numpy()
    first = np.flatnonzero(depth % _STRETCH == 0)
    lengths = np.diff(first, append=len(depth))
    longest_first = np.argsort(-lengths, kind="stable")
    first, lengths = first[longest_first], lengths[longest_first]
    ahead = np.arange(lengths.max())[:, None]
    step, real = first + np.minimum(ahead, lengths - 1), ahead < lengths

    def laid_out(values: np.ndarray) -> np.ndarray:
        return values[step].transpose(0, 2, 1)

    weights = laid_out(courses.known * np.sqrt(courses.precision)[:, None])
    clamp = laid_out(np.where(courses.perturbed, courses.later, np.nan))
    levels, numbers = laid_out(courses.later), laid_out(environments.T)
    return levels, weights, clamp, numbers, courses.earlier[first].T, courses.elapsed[step] * real

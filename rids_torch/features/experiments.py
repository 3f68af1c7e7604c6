"""Arrange a study as the steady states and the windows of time courses that steady-state training fits."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.features.regression.eigenbasis import array_type
from rids_torch.features.time_courses import TimeSteps
from rids_torch.runtime.parallel import column_runs, joined
from rids_torch.stats import group_sums, safe_divide
from rids_torch.training.minibatches import Experiments, States
from rids_torch.training.scaled_data import ScaledData

# Rules of thumb.
_WINDOW = 5  # steps, after which a course restarts from its measured state, before noise has carried it off
_MAX_REPLICATE_RANGE = 6.0  # standard deviations of noise; clamps that span more are graded doses


def experiments(
    scaled: ScaledData, steps: TimeSteps | None, tensor: Callable[[np.ndarray], Tensor]
) -> tuple[Experiments, Tensor]:
    """Return the experiments to train on, and the environments of each time step, [2, steps]."""
    steady = np.flatnonzero(~scaled.timed)
    batches, stimuli = list(np.array(scaled.batches)[steady]), [f"{row}" * int(scaled.disturbed[row]) for row in steady]
    if steps:
        batches += list(steps.batch)
        stimuli += [f"segment {segment}" * int(on) for segment, on in zip(steps.segment, steps.stimulated, strict=True)]
    environments = _number_environments(batches, stimuli)
    of_steady_states, of_steps = np.split(environments, [len(steady)], axis=1)
    like = tensor(np.empty(0))
    by_state, of_averages, scatter = _average_replicates(scaled, steady, of_steady_states, array_type(like))
    *windows, start, elapsed = _windows(steps, of_steps, len(scaled.genes))

    def states(levels: np.ndarray, weights: np.ndarray, clamp: np.ndarray, numbers: np.ndarray) -> States:
        return States(tensor(levels), tensor(weights), tensor(clamp), tensor(numbers).long())

    samples = np.bincount(environments.ravel(), minlength=1)[1:]
    # These are views, since a copy of a screen's states would take gigabytes.
    levels, weights, clamp = (torch.from_numpy(field).to(like).T for field in by_state)
    steady_states = States(levels, weights, clamp, tensor(of_averages).long())
    tensors = steady_states, tensor(scatter), states(*windows), tensor(start), tensor(elapsed), tensor(samples)
    return Experiments(*tensors), tensor(of_steps).long()


def _number_environments(batches: list[str], stimuli: list[str]) -> np.ndarray:
    """Number each row's batch and stimulus from 1, as [2, rows]. No stimulus, and a study's only batch, get 0."""
    names, batch = np.unique(batches, return_inverse=True)
    batch = (batch + 1) * (len(names) > 1)
    stimulus = pd.factorize(pd.Series(stimuli, dtype=object).replace("", None))[0]
    return np.stack([batch, np.where(stimulus < 0, 0, stimulus + 1 + batch.max(initial=0))])


def _average_replicates(
    scaled: ScaledData, steady: np.ndarray, environments: np.ndarray, kind: type
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Average the replicates. They must agree in their clamps, as graded doses do not.

    Returns:
        The levels, weights and clamps, each [states, genes]; the states' environments; and each gene's sum of squares
        about the averages.
    """

    def clamps_in_noise(indices: list[int]) -> np.ndarray:
        levels, perturbed = scaled.levels[steady[indices]], scaled.perturbed[steady[indices]]
        return np.where(perturbed, levels / scaled.contrasts.noise, 0)[:, perturbed.any(0)]

    keys = [(scaled.conditions[row], *environments[:, index]) for index, row in enumerate(steady)]
    members: dict[tuple, list[int]] = {}
    for index, key in enumerate(keys):
        members.setdefault(key, []).append(index)
    for key, indices in members.items():
        if len(indices) == 1:
            continue
        clamps = clamps_in_noise(indices)
        if np.ptp(clamps, axis=0).max(initial=0) > _MAX_REPLICATE_RANGE:
            for index, doses in zip(indices, clamps, strict=True):
                keys[index] = (*key, *doses)
    numbers = {key: number for number, key in enumerate(sorted(set(keys)))}
    group = np.array([numbers[key] for key in keys], dtype=int)
    member = np.unique(group, return_index=True)[1]

    def of_genes(genes: slice) -> tuple[np.ndarray, ...]:
        levels, perturbed, known = (x[steady, genes] for x in (scaled.levels, scaled.perturbed, scaled.known))
        weights = (known | perturbed) * scaled.precision[steady, None]
        precision = group_sums(weights, group, len(numbers))
        means = safe_divide(group_sums(weights * levels, group, len(numbers)), precision)
        scatter = (weights * ~perturbed * (levels - means[group]) ** 2).sum(0)
        clamped = perturbed[member]
        fields = means, np.sqrt(precision * ~clamped), np.where(clamped, means, np.nan)
        return *(field.astype(kind) for field in fields), scatter

    *fields, scatter = joined(of_genes, column_runs(scaled.levels.shape), axis=-1)
    return fields, environments[:, member], scatter


def _windows(steps: TimeSteps | None, environments: np.ndarray, genes: int) -> tuple[np.ndarray, ...]:
    """Cut the courses into windows, as in multiple shooting. A short one is padded with steps of no time.

    Returns:
        The fields of ``States``, the starting states and the times elapsed.
    """
    if steps is None:
        return *np.zeros((3, 0, genes, 0)), np.zeros((0, 2, 0)), np.zeros((genes, 0)), np.zeros((0, 0))
    step_in_course = pd.Series(steps.series).groupby(steps.series).cumcount().to_numpy()
    first = np.flatnonzero(step_in_course % _WINDOW == 0)
    lengths = np.diff(first, append=len(step_in_course))
    longest_first = np.argsort(-lengths, kind="stable")
    first, lengths = first[longest_first], lengths[longest_first]
    step_in_window = np.arange(lengths.max())[:, None]
    step, real = first + np.minimum(step_in_window, lengths - 1), step_in_window < lengths

    def by_window(values: np.ndarray) -> np.ndarray:
        return values[step].transpose(0, 2, 1)

    weights = by_window(steps.known * np.sqrt(steps.precision)[:, None])
    clamp = by_window(np.where(steps.perturbed, steps.later, np.nan))
    levels, numbers = by_window(steps.later), by_window(environments.T)
    return levels, weights, clamp, numbers, steps.earlier[first].T, steps.elapsed[step] * real

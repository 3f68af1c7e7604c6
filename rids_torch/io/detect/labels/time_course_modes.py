"""Modes in a study with time courses and stimuli, where only some samples show what a perturbation does."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Condition, Mode, Perturbation, stimulated_so_far
from rids_torch.io.detect.labels.parser import Target
from rids_torch.wording import examples


def true_controls(targets: Sequence[tuple[Target, ...]], course: pd.DataFrame) -> np.ndarray:
    """[samples] true where no gene was perturbed, and no stimulus was felt."""
    return np.array([not target for target in targets]) & ~_disturbed(course)


def telling(targets: Sequence[tuple[Target, ...]], batches: np.ndarray, course: pd.DataFrame) -> np.ndarray:
    """[samples] those whose levels may tell a mode.

    A gene takes time to fall, so a course tells by its last point, and never by time 0. A stimulus may move any gene.
    """
    times = course["time"].to_numpy()
    steady, calm, controls = np.isnan(times), ~_disturbed(course), true_controls(targets, course)
    names = np.array([str(target) for target in targets])
    end = pd.Series(times).where(calm).groupby([course["series"].to_numpy(), names]).transform("max").to_numpy()
    settled = ~controls & (times == end) & (times > 0)
    needed = controls & ~np.isin(batches, batches[controls & steady])
    return calm & (steady | settled | needed)


def only(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The values, with those of all other samples missing."""
    return values if samples.all() else np.where(samples[:, None], values, np.nan)


def spread_modes(
    conditions: tuple[Condition, ...],
    targets: Sequence[tuple[Target, ...]],
    told: np.ndarray,
    course: pd.DataFrame,
    notes: list[str],
) -> tuple[Condition, ...]:
    """An open mode that a sample cannot tell is the one told in its course, or else the gene's commonest."""
    if told.all():
        return conditions
    series = course["series"].to_numpy()
    in_course: dict[tuple[str, str], Mode] = {}
    anywhere: dict[str, list[Mode]] = {}
    for sample in map(int, np.flatnonzero(told)):
        for gene, mode in conditions[sample]:
            anywhere.setdefault(gene, []).append(mode)
            if series[sample]:
                in_course[series[sample], gene] = mode
    usual = {gene: max(sorted(set(modes)), key=modes.count) for gene, modes in anywhere.items()}
    spread = list(conditions)
    for sample in map(int, np.flatnonzero(~told)):
        spread[sample] = tuple(
            Perturbation(gene, mode or in_course.get((series[sample], gene)) or usual.get(gene, "knockout"))
            for gene, mode in targets[sample]
        )
    if untold := sorted({gene for target in targets for gene, mode in target if mode is None} - set(usual)):
        notes.append(
            f"Taken for knockouts, being seen only at time 0 or after a stimulus: {examples(untold)}; "
            "--mode or a mode column says otherwise."
        )
    return tuple(spread)


def _disturbed(course: pd.DataFrame) -> np.ndarray:
    return stimulated_so_far(course["stimulated"].to_numpy(), course["series"].to_numpy(), course["time"].to_numpy())

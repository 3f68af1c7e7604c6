"""Infer modes in a study that may have time courses and stimuli, where only some samples show a perturbation's size."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rids_torch.propose.modes import infer_conditions, infer_screen_conditions, target_levels
from rids_torch.sheet.conditions import Condition, Mode, Perturbation
from rids_torch.sheet.grammar import Target
from rids_torch.sheet.schema import stimulated_so_far
from rids_torch.wording import examples


def infer_modes(
    values: np.ndarray,
    genes: Sequence[str],
    targets: Sequence[tuple[Target, ...]],
    batches: np.ndarray,
    timing: pd.DataFrame,
    informative: np.ndarray,
    notes: list[str],
    *,
    log: bool,
    screen: bool,
) -> tuple[Condition, ...]:
    """Return each sample's condition. Unstated modes are inferred in the ``informative`` samples, and copied to others.

    Args:
        values: [samples, genes] expression, as log2 if ``log``.
        screen: whether the samples are pools of cells, whose targets share one mode.
    """
    levels = target_levels(mask_samples(values, informative), genes, targets, batches, log)
    if screen:
        return infer_screen_conditions(targets, levels)
    conditions = infer_conditions(targets, levels)
    return _propagate_modes(conditions, targets, informative, timing, notes)


def control_mask(targets: Sequence[tuple[Target, ...]], timing: pd.DataFrame) -> np.ndarray:
    """Return a [samples] mask of the controls: no gene is perturbed, and no stimulus has acted."""
    return np.array([not target for target in targets]) & ~stimulated_so_far(timing)


def informative_samples(targets: Sequence[tuple[Target, ...]], batches: np.ndarray, timing: pd.DataFrame) -> np.ndarray:
    """Return a [samples] mask of the samples from which modes can be inferred.

    A gene takes time to fall, so only a course's last point counts, and never time 0. A stimulus may move any gene.
    """
    times = timing["time"].to_numpy()
    steady, undisturbed, controls = np.isnan(times), ~stimulated_so_far(timing), control_mask(targets, timing)
    names = np.array([str(target) for target in targets])
    end = pd.Series(times).where(undisturbed).groupby([timing["series"].to_numpy(), names]).transform("max").to_numpy()
    settled = ~controls & (times == end) & (times > 0)
    needed = controls & ~np.isin(batches, batches[controls & steady])
    return undisturbed & (steady | settled | needed)


def mask_samples(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return the values with NaN in all but the given samples."""
    return values if samples.all() else np.where(samples[:, None], values, np.nan)


def _propagate_modes(
    conditions: tuple[Condition, ...],
    targets: Sequence[tuple[Target, ...]],
    informative: np.ndarray,
    timing: pd.DataFrame,
    notes: list[str],
) -> tuple[Condition, ...]:
    """Give each uninformative sample the mode inferred in its time course, or else the gene's commonest."""
    if informative.all():
        return conditions
    series = timing["series"].to_numpy()
    in_course: dict[tuple[str, str], Mode] = {}
    anywhere: dict[str, list[Mode]] = {}
    for sample in map(int, np.flatnonzero(informative)):
        for gene, mode in conditions[sample]:
            anywhere.setdefault(gene, []).append(mode)
            if series[sample]:
                in_course[series[sample], gene] = mode
    commonest = {gene: max(sorted(set(modes)), key=modes.count) for gene, modes in anywhere.items()}
    propagated = list(conditions)
    for sample in map(int, np.flatnonzero(~informative)):
        propagated[sample] = tuple(
            Perturbation(gene, mode or in_course.get((series[sample], gene)) or commonest.get(gene, "knockout"))
            for gene, mode in targets[sample]
        )
    if unknown := sorted({gene for target in targets for gene, mode in target if mode is None} - set(commonest)):
        notes.append(
            f"Taken for knockouts, being seen only at time 0 or after a stimulus: {examples(unknown)}; "
            "--mode or a mode column says otherwise."
        )
    return tuple(propagated)

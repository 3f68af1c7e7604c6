"""Each perturbation against its matched controls, and the noise that such a comparison has."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rids_torch.study.dataset import Condition

_POOLED = 10  # how many comparisons the trend across genes counts for in a gene's noise
_SCREEN = 4  # perturbations in a batch, from which it is taken for a plate and not for a growth condition
_UNMATCHED = 0.1  # how many controls the study's median counts for, in a batch that has none


@dataclass(frozen=True, eq=False)
class Contrasts:
    """One comparison for each perturbed condition in each batch.

    Attributes:
        conditions: what was perturbed.
        change: [contrasts, genes], mean minus reference; NaN where the gene was perturbed or is missing.
        error: [contrasts], the standard error of a change, in units of ``noise``.
        noise: [genes], the standard deviation of one sample.
        control: [genes], the unperturbed level over the whole study.
        drift: for each batch that screens several perturbations, how far its unperturbed level lies from that.
    """

    conditions: tuple[Condition, ...]
    change: np.ndarray
    error: np.ndarray
    noise: np.ndarray
    control: np.ndarray
    drift: dict[str, np.ndarray]


def quantile(values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """Along the first axis, skipping NaN. ``np.nanquantile`` takes minutes on a genome."""
    ordered, place = np.sort(values, axis=0), share * ((~np.isnan(values)).sum(0) - 1).clip(min=0)
    below, above = (np.take_along_axis(ordered, f(place).astype(int)[None], 0)[0] for f in (np.floor, np.ceil))
    return below + (above - below) * (place % 1)


def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean along the first axis, skipping NaN; NaN where nothing is left."""
    total = weights @ ~np.isnan(values)
    return weights @ np.nan_to_num(values) / np.where(total > 0, total, np.nan)


def contrasts(
    values: np.ndarray,
    conditions: tuple[Condition, ...],
    batches: tuple[str, ...],
    precision: np.ndarray,
    *,
    logarithmic: bool,
    floor: np.ndarray | float = 0.0,
) -> Contrasts:
    """Compare ``values`` [samples, genes], NaN where perturbed or missing. ``precision`` [samples] is about 1.

    A gene's noise blends the spread of its replicates with the median size of its changes, most of which are null.
    It is then drawn toward the trend of noise with expression, and is at least ``floor``.
    """
    groups: dict[tuple[str, Condition], list[int]] = defaultdict(list)
    for sample, key in enumerate(zip(batches, conditions, strict=True)):
        groups[key].append(sample)
    means = np.array([mean(values[rows], precision[rows]) for rows in groups.values()])
    counts = np.array([precision[rows].sum() for rows in groups.values()])
    batch, is_control = np.array([key[0] for key in groups]), np.array([not key[1] for key in groups])

    typical = np.nan_to_num(quantile(values))
    control = _reference(means, counts, is_control, typical)[0]
    change, error, matched = np.empty_like(means), np.empty(len(means)), ~is_control
    drift = {}
    for name in set(batch):
        rows = batch == name
        reference, count = _reference(means[rows], counts[rows], is_control[rows], control)
        change[rows], error[rows] = means[rows] - reference, np.sqrt(1 / counts[rows] + 1 / (count or _UNMATCHED))
        matched[rows] &= count > 0
        if count and (rows & ~is_control).sum() >= _SCREEN:
            drift[str(name)] = reference - control

    usable = matched if matched.any() else ~is_control
    sizes = np.abs(change[usable] / error[usable, None])
    spread = 1.4826 * quantile(sizes)
    if not logarithmic:  # a gene that is mostly undetected has a median change of zero, and is far from exact
        spread = np.where(typical > 0, spread, np.sqrt(mean(sizes**2, np.ones(len(sizes)))))
    squares = sum(precision[r] @ np.nan_to_num(values[r] - m) ** 2 for r, m in zip(groups.values(), means, strict=True))
    freedom = (~np.isnan(values)).sum(0) - (~np.isnan(means)).sum(0)
    least = 1e-3 * np.nan_to_num(mean(sizes, np.ones(len(sizes)))).mean() or 1.0
    spread = np.fmax(spread, least)
    replicates = np.maximum(np.sqrt(squares / freedom.clip(min=1)), spread / 10)
    evidence = freedom + len(sizes)
    own = (freedom * np.log(replicates) + len(sizes) * np.log(spread)) / evidence
    level = control if logarithmic else np.log(control + spread)
    noise = np.exp((evidence * own + _POOLED * trend(level, own)[0]) / (evidence + _POOLED))
    perturbed = tuple(key[1] for key in groups if key[1])
    return Contrasts(perturbed, change[~is_control], error[~is_control], np.fmax(noise, floor), control, drift)


def signal_share(z: np.ndarray, threshold: float) -> np.ndarray:
    """How much to keep of a change of ``z`` standard errors: half at the threshold, and soon all or nothing."""
    size = z**4
    return size / (size + threshold**4 + 1e-30)


def trend(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """A line that outliers do not move, through the medians of the outer thirds: its values at ``x``, and its slope."""
    low, high = x <= np.quantile(x, 1 / 3), x >= np.quantile(x, 2 / 3)
    run = np.median(x[high]) - np.median(x[low])
    slope = float((np.median(y[high]) - np.median(y[low])) / run) if run > 1e-9 else 0.0
    return slope * x + np.median(y - slope * x), slope


def _reference(
    means: np.ndarray, counts: np.ndarray, is_control: np.ndarray, fallback: np.ndarray
) -> tuple[np.ndarray, float]:
    """The unperturbed level, and how many samples it is worth.

    Most perturbations leave a given gene alone, so the median of many of them joins the controls.
    """
    levels, weights = means[is_control], counts[is_control]
    if (worth := ((~is_control).sum() - 3) / 2) > 0:
        levels, weights = np.vstack([levels, quantile(means[~is_control])]), np.append(weights, worth)
    level = mean(levels, weights)
    return np.where(np.isnan(level), fallback, level), float(weights.sum())

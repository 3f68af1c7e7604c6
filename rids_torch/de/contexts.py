"""One summary of the effects in several contexts, for the network that serves them all."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from rids_torch.de.estimate import Effects
from rids_torch.stats import safe_divide


def across_contexts(effects: Effects) -> Effects:
    """Return one row for each perturbation, so that a response in any of its contexts counts.

    A gene gets the effect of its clearest context, with the statistic reduced by Bonferroni's correction, or else the
    mean effect with Stouffer's combined statistic, whichever is larger.
    """
    if not any(effects.contexts):
        return effects
    conditions = tuple(dict.fromkeys(effects.conditions))
    groups = [[row for row, other in enumerate(effects.conditions) if other == condition] for condition in conditions]
    statistic, weights = zip(*(_combine(effects.statistic[rows], effects.df) for rows in groups), strict=True)

    def averaged(values: np.ndarray) -> np.ndarray:
        sums = [(weight * np.nan_to_num(values[rows])).sum(0) for rows, weight in zip(groups, weights, strict=True)]
        return np.where(np.isnan(statistic), np.nan, sums)

    return replace(
        effects,
        conditions=conditions,
        contexts=("",) * len(conditions),
        statistic=np.array(statistic),
        log2fc=averaged(effects.log2fc),
        se=averaged(effects.se),
        level=averaged(effects.level),
        error=np.array([effects.error[rows].min() for rows in groups]),
    )


def _combine(statistic: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Combine the statistics [contexts, genes]. Return the result, and each context's weight in the effect."""
    tested = ~np.isnan(statistic)
    n, statistic = tested.sum(0), np.nan_to_num(statistic)
    clearest = np.arange(len(statistic))[:, None] == np.abs(statistic).argmax(0)
    largest = (statistic * clearest).sum(0)
    tail = special.stdtr(df, -np.abs(largest))
    corrected = np.fmin(-special.stdtrit(df, (n * tail).clip(max=0.5)), np.abs(largest)) * np.sign(largest)
    pooled = safe_divide(statistic.sum(0), np.sqrt(n), np.nan)
    alone = np.abs(corrected) > np.abs(pooled)
    return np.where(alone, corrected, pooled), np.where(alone, clearest, safe_divide(tested, n))

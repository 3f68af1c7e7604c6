"""Select the effects that the report embeds for each perturbation's volcano plot and table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rids_torch.output.report.columns import columns

_MAX_EFFECTS = 80_000  # effects, about 2 MB: every gene of a genome under four perturbations
_MIN_PER_PERTURBATION = 10  # responding genes, and as many others, for each perturbation, even beyond that budget


def volcanoes(effects: pd.DataFrame, perturbations: int) -> list[dict[str, Any]]:
    """Return each perturbation's effects as columns, with its ``targets`` and the number of rows ``listed`` in all.

    Its ``threshold`` is the largest p-value of a gene that responds, if any does.
    ``effects`` comes from ``placed_effects``. If there are too many, half of the budget goes to the most significant
    responding genes, and the rest to a sample of the others.
    """
    groups = effects.groupby("row").indices
    is_target, responds = effects["is_target"].to_numpy(), effects["responds"].to_numpy()
    pvalue = effects["pvalue"].to_numpy()
    rows = [groups.get(row, np.empty(0, int)) for row in range(perturbations)]
    best = _allocate(np.array([responds[indices].sum() for indices in rows], int), _MAX_EFFECTS // 2)
    sampled = _allocate(np.array([len(indices) for indices in rows], int) - best, _MAX_EFFECTS - best.sum())
    shown = []
    for indices, n_best, n_sampled in zip(rows, best, sampled, strict=True):
        targets, others = indices[is_target[indices]], indices[~is_target[indices]]
        shown.append(np.sort(np.concatenate([targets, others[:n_best], _subsample(others[n_best:], n_sampled)])))
    table = columns(
        effects[["gene", "log2fc", "pvalue", "qvalue"]].iloc[np.concatenate([np.empty(0, int), *shown])], digits=3
    )
    plots, start = [], 0
    for indices, kept in zip(rows, shown, strict=True):
        plot = {name: values[start : start + len(kept)] for name, values in table.items()}
        start += len(kept)
        # Rounding must not carry a q-value across the threshold, so the page is told which genes respond.
        marks = {"targets": np.flatnonzero(is_target[kept]).tolist(), "responds": responds[kept].astype(int).tolist()}
        threshold = pvalue[indices][responds[indices]].max(initial=-1)
        plots.append(plot | marks | {"listed": len(indices), "threshold": float(threshold) if threshold >= 0 else None})
    return plots


def _allocate(wanted: np.ndarray, budget: int) -> np.ndarray:
    """Divide ``budget`` by max-min fairness: each gets what it wants, up to the highest common limit that fits."""
    for served, smallest in enumerate(np.sort(wanted)):
        equal_share = budget // (len(wanted) - served)
        if smallest > equal_share:
            return wanted.clip(max=max(equal_share, _MIN_PER_PERTURBATION))
        budget -= smallest
    return wanted


def _subsample(indices: np.ndarray, size: int) -> np.ndarray:
    """Subsample a ranking geometrically. Null p-values grow with rank, so the sample is even in −log p."""
    if len(indices) <= size:
        return indices
    skipped = np.geomspace(1, len(indices) - size + 1, size).round().astype(int) - 1
    return indices[np.arange(size) + skipped]

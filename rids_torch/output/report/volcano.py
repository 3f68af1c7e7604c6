"""The effects that the page holds for each perturbation's volcano plot and table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rids_torch.output.report.figures import columns

_HELD = 80_000  # effects, about 2 MB: every gene of a genome under four perturbations
_FEWEST = 10  # of either kind for a perturbation, however many there are


def volcanoes(effects: pd.DataFrame, perturbations: int) -> list[dict[str, Any]]:
    """From ``placed_effects``: each perturbation's columns, its ``targets``, and how many rows were ``listed``.

    Where there are too many, half of the room goes to the best responding genes and the rest to a sample of the others.
    """
    groups, own, responds = effects.groupby("row").indices, effects["own"].to_numpy(), effects["responds"].to_numpy()
    rows = [groups.get(row, np.empty(0, int)) for row in range(perturbations)]
    best = _shares(np.array([responds[places].sum() for places in rows], int), _HELD // 2)
    sampled = _shares(np.array([len(places) for places in rows], int) - best, _HELD - best.sum())
    shown, found = effects[["gene", "log2fc", "pvalue", "qvalue"]], []
    for places, first, more in zip(rows, best, sampled, strict=True):
        targets, others = places[own[places]], places[~own[places]]
        kept = np.sort(np.concatenate([targets, others[:first], _thinned(others[first:], more)]))
        table = columns(shown.iloc[kept], digits=3)
        # Rounding must not carry a q-value across the threshold, so the page is told who responds.
        marks = {"targets": np.flatnonzero(own[kept]).tolist(), "responds": responds[kept].astype(int).tolist()}
        found.append(table | marks | {"listed": len(places)})
    return found


def _shares(wanted: np.ndarray, room: int) -> np.ndarray:
    """Each gets what it wants, up to the highest common limit that the room allows."""
    for served, smallest in enumerate(np.sort(wanted)):
        even = room // (len(wanted) - served)
        if smallest > even:
            return wanted.clip(max=max(even, _FEWEST))
        room -= smallest
    return wanted


def _thinned(places: np.ndarray, most: int) -> np.ndarray:
    """Ever fewer down the ranking. By chance, p-values grow with rank, so these spread evenly over −log p."""
    if len(places) <= most:
        return places
    skipped = np.geomspace(1, len(places) - most + 1, most).round().astype(int) - 1
    return places[np.arange(most) + skipped]

"""A row for each perturbation: how much data it has, and whether it worked."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Condition, Dataset, perturbed_mask
from rids_torch.de.design import Layout
from rids_torch.de.estimate import Effects
from rids_torch.de.fdr import labels
from rids_torch.de.observations import FEWEST_OTHERS
from rids_torch.stats import safe_divide

_SLIGHT = np.log2(1.25)  # a target that moves by less than a quarter was hardly touched
_CLEAR = 1.0  # log2 of a halving; a target so noisy that this may hide in it cannot be said to have stayed
_SURE = 1.645  # standard errors, for a one-sided 5 %
_BY_CHANCE = 2  # calls that a perturbation without any effect may well get
_VERDICTS = ("did not work", "no response")
_WEAK_GUIDE = 1 / 3  # of the best guide's effect
_GUIDES_APART = 4.0  # standard errors; high, because the genes that are summed are not independent


def perturbation_table(data: Dataset, effects: Effects, called: np.ndarray) -> pd.DataFrame:
    """``called`` is [perturbations, genes], true for the effects that pass the test.

    Columns: perturbation, mode, samples, cells (if there are any), left, up, down, responding and flag. ``left`` is
    the target's own level over the control's; for several targets, that of the one that moved least.
    """
    layout, own = Layout.of(data.conditions, data.batches), perturbed_mask(effects.conditions, data.genes)
    table = labels(effects.conditions).assign(samples=np.bincount(layout.condition)[1:])
    if data.cells is not None:
        table["cells"] = np.bincount(layout.condition, data.cells)[1:].astype(int)
    others = called & ~own
    up, down = (others & (effects.log2fc > 0)).sum(1), (others & (effects.log2fc < 0)).sum(1)
    index = {gene: place for place, gene in enumerate(data.genes)}
    matched = _matched(layout) | (data.scale == "logfc")  # a fold change carries its own control
    disagree = _guides_disagree(data, effects, called)
    left, flags = [], []
    for row, condition in enumerate(effects.conditions):
        log2fc, took = _own_change(effects, row, condition, index)
        silent = up[row] + down[row] <= _BY_CHANCE
        found = {
            "no control in its batch": not matched[row],
            "did not work": matched[row] and silent and took is False,
            "no response": matched[row] and silent and took is None,
            "guides disagree": condition in disagree,
        }
        left.append(2**log2fc)
        flags.append("; ".join(flag for flag, raised in found.items() if raised))
    return table.assign(left=left, up=up, down=down, responding=up + down, flag=pd.Series(flags, dtype=object))


def without_early_verdicts(table: pd.DataFrame) -> pd.DataFrame:
    """A perturbation takes time to act, so it has failed only at its last time, and if nothing responded before."""
    timed = table.assign(responding=table["responding"].where(table["time"].notna(), 0))
    course = timed.groupby(["perturbation", "mode"])
    responded = course["responding"].transform("max") > _BY_CHANCE
    early = table["time"].notna() & (responded | (table["time"] < course["time"].transform("max")))
    mild = ["; ".join(flag for flag in flags.split("; ") if flag not in _VERDICTS) for flags in table["flag"]]
    return table.assign(flag=pd.Series(np.where(early, mild, table["flag"]), table.index, dtype=object))


def _own_change(effects: Effects, row: int, condition: Condition, index: dict[str, int]) -> tuple[float, bool | None]:
    """The log2 fold change of the least moved target, and whether it moved as meant; None if that cannot be told."""
    changes = [
        ((1 if mode == "overexpression" else -1) * effects.log2fc[row, index[gene]], index[gene])
        for gene, mode in condition
        if gene in index and np.isfinite(effects.log2fc[row, index[gene]])
    ]
    if not changes:
        return np.nan, None
    meant, gene = min(changes)
    log2fc, margin = effects.log2fc[row, gene], _SURE * effects.se[row, gene]
    if meant <= _SLIGHT and meant + margin < _CLEAR:
        return log2fc, False
    return log2fc, True if meant > max(_SLIGHT, margin) else None


def _matched(layout: Layout) -> np.ndarray:
    """[perturbations], true where some batch holds it beside controls, or among many others."""
    condition, batch, _ = layout.groups
    served = np.isin(batch, batch[condition == 0]) | (np.bincount(batch)[batch] >= FEWEST_OTHERS)
    return np.bincount(condition, served)[1:] > 0


def _guides_disagree(data: Dataset, effects: Effects, called: np.ndarray) -> set[Condition]:
    """Measure how far each guide's cells go along their perturbation's response, in deviations of one cell."""
    parts = data.parts
    if parts is None or parts.cells is None or parts.variance is None or not parts.controls.any():
        return set()
    layout = Layout.of(parts.conditions, parts.batches)
    cells, values = parts.cells[:, None], np.nan_to_num(parts.values)
    base = safe_divide(layout.of_controls(cells * values), layout.of_controls(cells), effects.control)
    cell_variance = (cells**2 * np.nan_to_num(parts.variance)).sum(0) / cells.sum()
    by_guide: dict[int, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for part, (number, guide) in enumerate(zip(layout.condition, parts.guides or (), strict=True)):
        if number and guide:
            by_guide[number - 1][guide].append(part)
    found = set()
    for row, guides in by_guide.items():
        genes = np.flatnonzero(called[row] & (cell_variance > 0))
        if len(guides) < 2 or not len(genes):
            continue
        response = (effects.level[row] - effects.control)[genes] / np.sqrt(cell_variance[genes])
        direction = response / np.linalg.norm(response) / np.sqrt(cell_variance[genes])
        sizes, reach = np.array([cells[own].sum() for own in guides.values()]), []
        for own in guides.values():
            moved = (values[own] - base[layout.batch[own]])[:, genes] @ direction
            reach.append(np.average(moved, weights=cells[own, 0]))
        error = sizes**-0.5
        best = np.argmax(reach - _GUIDES_APART / 2 * error)  # the surely strongest, not the luckiest of few cells
        weak = np.array(reach) < _WEAK_GUIDE * reach[best]
        apart = reach[best] - np.array(reach) > _GUIDES_APART * np.hypot(error[best], error)
        if (weak & apart).any():
            found.add(effects.conditions[row])
    return found

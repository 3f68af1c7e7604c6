"""Check whether the learned system has steady states where the experiments found them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.data.dataset import Dataset
from rids_torch.nn.dynamics import steady_state
from rids_torch.runtime.job import _CHUNK_ENTRIES
from rids_torch.runtime.parallel import parallel_map
from rids_torch.sheet.conditions import Condition
from rids_torch.training.scaled_data import ScaledData, scale_values

_MIN_BATCH = 32  # conditions; with fewer, matrix products lose speed
_MAX_CONDITIONS = 300  # of a context; a fault in one condition of a hundred then shows 19 times in 20


def condition_label(condition: Condition) -> str:
    """Write a condition as a label, such as ``G1+G2 (knockdown)`` or ``control``."""
    names = []
    for each in condition:
        details = " ".join(filter(None, ["" if each.mode == "knockout" else each.mode, each.dose]))
        names.append(f"{each.gene} ({details})" if details else each.gene)
    return "+".join(names) or "control"


@torch.no_grad()
def check_steady_states(
    model: FittedModel, scaled: ScaledData, data: Dataset | None = None, expressed: np.ndarray | None = None
) -> pd.DataFrame:
    """Integrate from each condition's observed mean, with its perturbed genes clamped. Return a row per condition.

    ``residual`` is the largest |dx/dt| at the end. ``distance`` is the norm of the final state less the observed one,
    relative to the norm of the observed one, on the ``expressed`` genes; it is NaN where the system diverged.
    ``no_change`` is that distance for the control. With contexts, which ``data`` names, each has rows of its own.
    Of very many conditions, an evenly spaced sample is checked.
    """
    counted = model.tensor(np.ones(len(model.genes)) if expressed is None else 1.0 * expressed)
    steady = ~scaled.timed & ~scaled.disturbed
    if data is None or len(model.contexts) == 1 or not steady.any():
        return _check(model, scaled, scaled.levels, np.flatnonzero(steady), counted, None)
    levels, tables = scale_values(data, scaled), []
    for context in model.contexts:
        within, rows = model.within(context), np.flatnonzero(steady & (data.sheet["context"] == context))
        table = _check(within, scaled, levels, rows, counted, within.control_offset()[None])
        tables.append(table.assign(condition=table["condition"] + f" in {context}"))
    return pd.concat(tables, ignore_index=True)


def _check(
    model: FittedModel, scaled: ScaledData, levels: np.ndarray, rows: np.ndarray, counted: Tensor, offset: Tensor | None
) -> pd.DataFrame:
    rows = _sampled(rows, scaled.conditions)
    conditions, levels, perturbed = [scaled.conditions[row] for row in rows], levels[rows], scaled.perturbed[rows]
    if not conditions:  # only the study's typical level can then be expected to be steady
        conditions, levels, perturbed = [()], model.control[None], np.zeros((1, len(model.control)), bool)
    numbers = {condition: number for number, condition in enumerate(dict.fromkeys(conditions))}
    groups = np.array([numbers[condition] for condition in conditions])
    observed = model.tensor(np.array([levels[groups == number].mean(0) for number in numbers.values()]))
    clamped = model.tensor(perturbed[np.unique(groups, return_index=True)[1]]).bool()
    clamp, size = torch.where(clamped, observed, torch.nan), max(_MIN_BATCH, _CHUNK_ENTRIES // len(model.control))
    batches = list(zip(observed.split(size), clamp.split(size), strict=True))
    ends = parallel_map(lambda batch: _integrate(model, *batch, counted, offset), batches)
    return pd.DataFrame({"condition": map(condition_label, numbers)}).join(pd.concat(ends, ignore_index=True))


def _sampled(rows: np.ndarray, conditions: Sequence[Condition]) -> np.ndarray:
    """Return the rows of up to ``_MAX_CONDITIONS`` conditions, the control among them."""
    distinct = sorted({conditions[row] for row in rows})
    if len(distinct) <= _MAX_CONDITIONS:
        return rows
    chosen = {distinct[index] for index in np.linspace(0, len(distinct) - 1, _MAX_CONDITIONS).astype(int)}
    return rows[[conditions[row] in chosen for row in rows]]


def _integrate(
    model: FittedModel, observed: Tensor, clamp: Tensor, counted: Tensor, offset: Tensor | None
) -> pd.DataFrame:
    def distance(x: Tensor) -> Tensor:
        return ((x - observed) * counted).norm(dim=1) / (observed * counted).norm(dim=1).clamp(min=1e-12)

    steady = steady_state(model.network, observed, clamp, offset=offset, tolerance=1e-3, max_time=50)
    columns = {
        "residual": steady.residual,
        "distance": torch.where(steady.diverged, torch.nan, distance(steady.x)),
        "settled": steady.settled,
        "diverged": steady.diverged,
        "no_change": distance(torch.where(clamp.isnan(), model.tensor(model.control), clamp)),
    }
    return pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()})

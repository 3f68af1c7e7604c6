"""Check whether the learned system has steady states where the experiments found them."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.nn.dynamics import steady_state
from rids_torch.runtime.job import _CHUNK_ENTRIES
from rids_torch.runtime.parallel import parallel_map
from rids_torch.sheet.conditions import Condition
from rids_torch.training.scaled_data import ScaledData

_MIN_BATCH = 32  # conditions; with fewer, matrix products lose speed


def condition_label(condition: Condition) -> str:
    """Write a condition as a label, such as ``G1+G2 (knockdown)`` or ``control``."""
    names = []
    for each in condition:
        details = " ".join(filter(None, ["" if each.mode == "knockout" else each.mode, each.dose]))
        names.append(f"{each.gene} ({details})" if details else each.gene)
    return "+".join(names) or "control"


@torch.no_grad()
def check_steady_states(model: FittedModel, scaled: ScaledData, expressed: np.ndarray | None = None) -> pd.DataFrame:
    """Integrate from each condition's observed mean, with its perturbed genes clamped. Return a row per condition.

    ``residual`` is the largest |dx/dt| at the end. ``distance`` is the norm of the final state less the observed one,
    relative to the norm of the observed one, on the ``expressed`` genes; it is NaN where the system diverged.
    """
    steady_rows = np.flatnonzero(~scaled.timed & ~scaled.disturbed)
    conditions = [scaled.conditions[row] for row in steady_rows]
    levels, perturbed = scaled.levels[steady_rows], scaled.perturbed[steady_rows]
    if not conditions:  # only the study's typical level can then be expected to be steady
        conditions, levels, perturbed = [()], model.control[None], np.zeros((1, len(model.control)), bool)
    numbers = {condition: number for number, condition in enumerate(dict.fromkeys(conditions))}
    groups = np.array([numbers[condition] for condition in conditions])
    observed = model.tensor(np.array([levels[groups == number].mean(0) for number in numbers.values()]))
    clamped = model.tensor(perturbed[np.unique(groups, return_index=True)[1]]).bool()
    clamp, size = torch.where(clamped, observed, torch.nan), max(_MIN_BATCH, _CHUNK_ENTRIES // len(model.control))
    counted = model.tensor(np.ones(len(model.genes)) if expressed is None else 1.0 * expressed)
    batches = list(zip(observed.split(size), clamp.split(size), strict=True))
    ends = pd.concat(parallel_map(lambda batch: _integrate(model, *batch, counted), batches), ignore_index=True)
    return pd.DataFrame({"condition": map(condition_label, numbers)}).join(ends)


def _integrate(model: FittedModel, observed: Tensor, clamp: Tensor, counted: Tensor) -> pd.DataFrame:
    steady = steady_state(model.network, observed, clamp, tolerance=1e-3, max_time=50)
    distance = ((steady.x - observed) * counted).norm(dim=1) / (observed * counted).norm(dim=1).clamp(min=1e-12)
    columns = {
        "residual": steady.residual,
        "distance": torch.where(steady.diverged, torch.nan, distance),
        "settled": steady.settled,
        "diverged": steady.diverged,
    }
    return pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()})

"""Does the learned system come to rest where the experiments did?"""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.data.dataset import Condition
from rids_torch.nn.dynamics import steady_state
from rids_torch.runtime.parallel import parallel_map
from rids_torch.training.scaled_data import ScaledData

_BATCH_VALUES, _LEAST_BATCH = 2**18, 32  # conditions × genes that fit a core's cache, and conditions worth a product


def describe(condition: Condition) -> str:
    return "+".join(gene if mode == "knockout" else f"{gene} ({mode})" for gene, mode in condition) or "control"


@torch.no_grad()
def check_steady_states(model: FittedModel, scaled: ScaledData) -> pd.DataFrame:
    """Integrate from each condition's observed mean, with its perturbed genes clamped; a row per condition.

    ``residual`` is the largest |dx/dt| at the end. ``distance`` is the norm of the way travelled, as a share of the
    norm of the observed state; it is NaN where the system diverged.
    """
    resting = np.flatnonzero(~scaled.timed & ~scaled.disturbed)
    conditions = [scaled.conditions[row] for row in resting]
    levels, perturbed = scaled.levels[resting], scaled.perturbed[resting]
    if not conditions:  # the study's usual level is then all that can be expected to rest
        conditions, levels, perturbed = [()], model.control[None], np.zeros((1, len(model.control)), bool)
    numbers = {condition: number for number, condition in enumerate(dict.fromkeys(conditions))}
    groups = np.array([numbers[condition] for condition in conditions])
    observed = model.tensor(np.array([levels[groups == number].mean(0) for number in numbers.values()]))
    held = model.tensor(perturbed[np.unique(groups, return_index=True)[1]]).bool()
    clamp, size = torch.where(held, observed, torch.nan), max(_LEAST_BATCH, _BATCH_VALUES // len(model.control))
    batches = list(zip(observed.split(size), clamp.split(size), strict=True))
    ends = pd.concat(parallel_map(lambda batch: _integrate(model, *batch), batches), ignore_index=True)
    return pd.DataFrame({"condition": map(describe, numbers)}).join(ends)


def _integrate(model: FittedModel, observed: Tensor, clamp: Tensor) -> pd.DataFrame:
    rest = steady_state(model.network, observed, clamp, tolerance=1e-3, max_time=50)
    distance = (rest.x - observed).norm(dim=1) / observed.norm(dim=1).clamp(min=1e-12)
    columns = {
        "residual": rest.residual,
        "distance": torch.where(rest.diverged, torch.nan, distance),
        "settled": rest.settled,
        "diverged": rest.diverged,
    }
    return pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()})

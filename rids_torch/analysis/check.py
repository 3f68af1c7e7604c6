"""Does the learned system come to rest where the experiments did?"""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.fitted import Fitted
from rids_torch.evidence.frame import Frame
from rids_torch.model.dynamics import steady_state
from rids_torch.parallel import side_by_side
from rids_torch.study.dataset import Condition

_BATCH_VALUES, _LEAST_BATCH = 2**18, 32  # conditions × genes that fit a core's cache, and conditions worth a product


def describe(condition: Condition) -> str:
    return "+".join(gene if mode == "knockout" else f"{gene} ({mode})" for gene, mode in condition) or "control"


@torch.no_grad()
def check_steady_states(model: Fitted, frame: Frame) -> pd.DataFrame:
    """Integrate from each condition's observed mean, with its perturbed genes clamped; a row per condition.

    ``residual`` is the largest |dx/dt| at the end. ``distance`` is the norm of the way travelled, as a share of the
    norm of the observed state; it is NaN where the system diverged.
    """
    resting = np.flatnonzero(~frame.timed & ~frame.disturbed)
    conditions = [frame.conditions[row] for row in resting]
    levels, perturbed = frame.levels[resting], frame.perturbed[resting]
    if not conditions:  # the study's usual level is then all that can be expected to rest
        conditions, levels, perturbed = [()], model.control[None], np.zeros((1, len(model.control)), bool)
    numbers = {condition: number for number, condition in enumerate(dict.fromkeys(conditions))}
    groups = np.array([numbers[condition] for condition in conditions])
    observed = model.tensor(np.array([levels[groups == number].mean(0) for number in numbers.values()]))
    held = model.tensor(perturbed[np.unique(groups, return_index=True)[1]]).bool()
    clamp, size = torch.where(held, observed, torch.nan), max(_LEAST_BATCH, _BATCH_VALUES // len(model.control))
    batches = list(zip(observed.split(size), clamp.split(size), strict=True))
    ends = pd.concat(side_by_side(lambda batch: _integrate(model, *batch), batches), ignore_index=True)
    return pd.DataFrame({"condition": map(describe, numbers)}).join(ends)


def _integrate(model: Fitted, observed: Tensor, clamp: Tensor) -> pd.DataFrame:
    rest = steady_state(model.network, observed, clamp, tolerance=1e-3, max_time=50)
    distance = (rest.x - observed).norm(dim=1) / observed.norm(dim=1).clamp(min=1e-12)
    columns = {
        "residual": rest.residual,
        "distance": torch.where(rest.diverged, torch.nan, distance),
        "settled": rest.settled,
        "diverged": rest.diverged,
    }
    return pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()})

"""Predict steady states under new perturbations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.experiments import experiments_of
from rids_torch.analysis.indirect import learn_indirect_effects
from rids_torch.analysis.labels import clamp_for
from rids_torch.analysis.model import FittedModel
from rids_torch.analysis.single_residuals import equation_residuals, response_residuals
from rids_torch.data.dataset import Dataset
from rids_torch.nn.dynamics import SteadyState
from rids_torch.runtime.parallel import joined, runs_of
from rids_torch.training.scaled_data import ScaledData

_ROUGHLY = {"tolerance": 1e-3, "max_time": 50}  # steady to far below the noise, for the study's own experiments
_EULER_STEP = 0.5  # which settles wherever the loop gain is below 1, several times sooner than adaptive steps
_BATCH = 64  # experiments that are integrated at once


def with_indirect_effects(model: FittedModel, scaled: ScaledData, data: Dataset) -> FittedModel:
    """Return the model with the study's contexts and doses, and with what its network misses of the experiments."""
    study = experiments_of(scaled, data)
    model = replace(model, doses=study.doses, contexts=study.contexts, context_controls=study.controls)
    if study.doses.empty:
        return model
    module = model.module

    @torch.no_grad()
    def network_changes(rows: slice) -> np.ndarray:
        context = study.context[rows]
        settle = partial(module, model.tensor(study.held[rows]), context.tolist(), network_only=True, **_ROUGHLY)
        steady = settle(step=_EULER_STEP) if model.network.log_tau is None else None
        if steady is None or not steady.settled.all():
            steady = settle()
        changes = steady.x.cpu().numpy() - study.controls[context]
        return np.where(steady.diverged.cpu().numpy()[:, None], 0, changes).astype(study.changes.dtype)

    by_network = joined(network_changes, runs_of(len(study.context), _BATCH), axis=0)
    return replace(model, indirect=learn_indirect_effects(study, by_network, model.noise, model.network.A.dtype))


def predict(model: FittedModel, labels: Sequence[str], *, network_only: bool = False) -> pd.DataFrame:
    """Predict the steady state under each label: a row per label and a column per measured gene, in the input's units.

    ``attrs["settled"]`` says for each row whether the system reached a steady state. One that diverged is NaN.
    """
    clamp = np.array([clamp_for(model, label) for label in labels])
    steady = predict_steady_states(model, clamp, network_only=network_only)
    values = model.units.to_value(steady.x.cpu().double().numpy())[:, : model.measured]
    values[steady.diverged.cpu().numpy()] = np.nan
    table = pd.DataFrame(values, pd.Index(labels, name="perturbation"), list(model.genes[: model.measured]))
    table.attrs["settled"] = steady.settled.tolist()
    return table


@torch.no_grad()
def predict_steady_states(
    model: FittedModel,
    clamp: np.ndarray,
    missed: dict[int, np.ndarray] | None = None,
    *,
    network_only: bool = False,
    **limits: Any,
) -> SteadyState:
    """Integrate from the control under ``clamp`` [batch, genes], and add what the network misses.

    ``missed`` goes to ``response_residuals``, and ``limits`` to ``steady_state``.
    """
    module, held = model.module, model.tensor(clamp)
    if network_only or model.indirect is not None:
        return module(held, model.context, network_only=network_only, **limits)
    offset = basal_offsets(model, clamp) - model.control_offset()
    steady = module(held, model.context, network_only=True, offset=offset, **limits)
    residuals = response_residuals(model, clamp, limits.get("tolerance"), missed)
    return steady._replace(x=module.complete(steady.x + residuals, held, model.context))


@torch.no_grad()
def basal_offsets(model: FittedModel, clamp: np.ndarray) -> Tensor:
    """Return what a prediction adds to the basal rates, [batch, genes]."""
    offset = model.module._offset(model.tensor(clamp), model.context)
    return offset + equation_residuals(model, clamp) if model.anchored else offset

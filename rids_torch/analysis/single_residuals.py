"""What the network misses of the single perturbations, added back to a prediction.

The paper's method and the runs of earlier releases predict so, since they have no term for indirect effects.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from rids_torch.analysis.indirect import LARGE_Z
from rids_torch.analysis.model import FittedModel
from rids_torch.stats import MAD_TO_SD, signal_share


def equation_residuals(model: FittedModel, clamp: np.ndarray) -> Tensor:
    """Return the equations' residuals under each clamped gene's single perturbations, interpolated to its dose."""
    used = _matching_singles(model, clamp)
    if not len(used):
        return model.tensor(np.zeros_like(clamp))
    genes, states = model.single_genes[used], model.control + model.shrunk_changes[used]
    perturbed_entries = (np.arange(len(used)), genes)
    residuals = model.tensor(states) - model.network(model.tensor(states)) - model.control_offset()
    residuals[perturbed_entries] = 0
    return model.tensor(_dose_weights(model, clamp, genes, states[perturbed_entries])) @ residuals


def response_residuals(
    model: FittedModel, clamp: np.ndarray, tolerance: float | None = None, missed: dict[int, np.ndarray] | None = None
) -> Tensor:
    """Return what the network misses of each clamped gene's measured response, shrunk for noise: [batch, genes].

    It is zero for a model that has another way to add that. ``missed`` keeps the singles' residuals between calls.
    """
    used, missed = _matching_singles(model, clamp), {} if missed is None else missed
    if model.indirect is not None or model.anchored or not len(used):
        return model.tensor(np.zeros_like(clamp))
    if len(new := np.setdiff1d(used, list(missed))):
        missed |= zip(new, _missed_responses(model, new, tolerance), strict=True)
    genes = model.single_genes[used]
    doses = _dose_weights(model, clamp, genes, model.control[genes] + model.single_changes[used, genes])
    return model.tensor(doses @ np.array([missed[single] for single in used]) * np.isnan(clamp))


def _missed_responses(model: FittedModel, singles: np.ndarray, tolerance: float | None) -> np.ndarray:
    """Return the shrunken residuals of some single perturbations, [singles, genes]."""
    states = model.control + model.single_changes[singles]
    perturbed_entries = (np.arange(len(singles)), model.single_genes[singles])
    alone = np.full(states.shape, np.nan)
    alone[perturbed_entries] = states[perturbed_entries]
    steady = model.module(model.tensor(alone), model.context, network_only=True, tolerance=tolerance)
    residuals = np.where(steady.diverged.cpu().numpy()[:, None], 0, states - steady.x.cpu().numpy())
    z = residuals / (model.single_errors[singles, None] * model.noise)
    z_variance = (MAD_TO_SD * np.median(np.abs(z[:, : model.measured]), axis=1, keepdims=True)) ** 2
    # James–Stein shrinkage (1961), but a residual with a large z-score is kept.
    return np.maximum(1 - 1 / z_variance.clip(min=1), signal_share(z, LARGE_Z)) * residuals


def _matching_singles(model: FittedModel, clamp: np.ndarray) -> np.ndarray:
    """Return the indices of the single perturbations whose gene some row clamps."""
    return np.flatnonzero(~np.isnan(clamp[:, model.single_genes]).all(0))


def _dose_weights(model: FittedModel, clamp: np.ndarray, genes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the weights [batch, singles] that interpolate linearly between a gene's observed levels and its control.

    They are constant beyond those levels.
    """
    doses = np.zeros((len(clamp), len(genes)))
    for single, gene in enumerate(genes):
        same_gene = np.flatnonzero(genes == gene)
        knots, heights = np.append(levels[same_gene], model.control[gene]), np.append(same_gene == single, 0)
        order = np.argsort(knots)
        doses[:, single] = np.nan_to_num(np.interp(clamp[:, gene], knots[order], heights[order]))
    return doses

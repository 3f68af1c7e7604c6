"""Features from the user's prior network: the strength and the sign of its edges."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.training.scaled_data import ScaledData

# Rules of thumb.
_FULL_STRENGTH_QUANTILE = 0.9  # of the prior's absolute weights; larger ones count no more
_OVERRULED = 0.5  # a sign in the data this strong, about two standard errors, overrules that of the prior


def prior_as_matrix(prior: pd.DataFrame, scaled: ScaledData, regulators: np.ndarray) -> sparse.csr_array:
    """Return each prior weight's size relative to a large one, from 0 to 1: [genes, regulators]."""
    size = prior["weight"].abs().to_numpy()
    if size.any():
        size = (size / np.quantile(size[size > 0], _FULL_STRENGTH_QUANTILE)).clip(max=1)
    return _matrix(size, prior, scaled)[:, regulators]


def with_prior_signs(
    features: EdgeFeatures, effect: Tensor, prior: pd.DataFrame | None, scaled: ScaledData
) -> tuple[EdgeFeatures, Tensor]:
    """Apply a signed prior to the features and to the regression's weights, ``effect``.

    A prior edge counts for less, the more the data show the other sign. Where they show none, it sets the sign.
    """
    if prior is None or "signed" not in prior or not prior["signed"].any():
        return features, effect
    signs = _matrix((np.sign(prior["weight"]) * prior["signed"]).to_numpy(), prior, scaled)
    sources = features.regulators[features.candidates].cpu().numpy()
    targets = np.broadcast_to(np.arange(len(sources))[:, None], sources.shape)
    stated = torch.tensor(np.sign(signs[targets.ravel(), sources.ravel()])).view(sources.shape).to(features.sign)
    disagreement = (-stated * features.sign).clamp(min=0)
    unsigned = features.unsigned | {"prior": features.unsigned["prior"] * (1 - disagreement)}
    follows = (stated != 0) & (disagreement < _OVERRULED)
    return replace(features, unsigned=unsigned), torch.where(follows, stated * effect.abs(), effect)


def _matrix(values: np.ndarray, prior: pd.DataFrame, scaled: ScaledData) -> sparse.csr_array:
    pairs = (prior["target"].map(scaled.index), prior["source"].map(scaled.index))
    return sparse.csr_array((values, pairs), shape=(len(scaled.genes), len(scaled.genes)))

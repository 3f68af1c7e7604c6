"""What the user believed beforehand."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.training.scaled_data import ScaledData

_LARGE = 0.9  # the quantile of the prior's weights that counts in full
_OVERRULED = 0.5  # a vote of the data this strong, about two standard errors, sets the sign whatever the prior says


def prior_hints(prior: pd.DataFrame, scaled: ScaledData, regulators: np.ndarray) -> sparse.csr_array:
    """[genes, regulators]: the size of each prior weight, as a share of a large one."""
    size = prior["weight"].abs().to_numpy()
    if size.any():
        size = (size / np.quantile(size[size > 0], _LARGE)).clip(max=1)
    return _matrix(size, prior, scaled)[:, regulators]


def with_prior_signs(
    evidence: EdgeFeatures, effect: Tensor, prior: pd.DataFrame | None, scaled: ScaledData
) -> tuple[EdgeFeatures, Tensor]:
    """A prior edge counts for less, the more the data show the other sign. Where they show none, it gives its own."""
    if prior is None or "signed" not in prior or not prior["signed"].any():
        return evidence, effect
    signs = _matrix((np.sign(prior["weight"]) * prior["signed"]).to_numpy(), prior, scaled)
    sources = evidence.regulators[evidence.candidates].cpu().numpy()
    targets = np.broadcast_to(np.arange(len(sources))[:, None], sources.shape)
    stated = torch.tensor(np.sign(signs[targets.ravel(), sources.ravel()])).view(sources.shape).to(evidence.sign)
    against = (-stated * evidence.sign).clamp(min=0)
    unsigned = evidence.unsigned | {"prior": evidence.unsigned["prior"] * (1 - against)}
    follows = (stated != 0) & (against < _OVERRULED)
    return replace(evidence, unsigned=unsigned), torch.where(follows, stated * effect.abs(), effect)


def _matrix(values: np.ndarray, prior: pd.DataFrame, scaled: ScaledData) -> sparse.csr_array:
    pairs = (prior["target"].map(scaled.index), prior["source"].map(scaled.index))
    return sparse.csr_array((values, pairs), shape=(len(scaled.genes), len(scaled.genes)))

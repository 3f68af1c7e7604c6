"""The ranked list of edges."""

from __future__ import annotations

import numpy as np
import pandas as pd
from torch import Tensor

from rids_torch.analysis.fitted import Fitted


def rank_edges(model: Fitted, weight: Tensor, score: Tensor, top: int) -> pd.DataFrame:
    """The ``top`` edges by ``score``, with genes as positions and no q-values yet.

    ``weight`` and ``score`` are [genes, regulators], on the CPU; a score of −∞ is no edge. The weight is put into the
    target's units, at its control level.
    """
    scores = score.flatten().numpy()
    lowest = np.partition(scores, -top)[-top] if top < len(scores) else -np.inf
    places = np.flatnonzero((scores >= lowest) & (scores > -np.inf))
    places = places[np.argsort(-scores[places], kind="stable")][:top]
    target, column = np.divmod(places, score.shape[1])
    return pd.DataFrame(
        {
            "source": model.network.regulators.cpu().numpy()[column],
            "target": target,
            "weight": weight.numpy()[target, column] * model.units.slope(model.control)[target],
            "score": scores[places].astype(float),
            "qvalue": np.nan,
        }
    )

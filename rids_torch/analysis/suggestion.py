"""Which genes to perturb next."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.analysis.fitted import Fitted


def suggest(model: Fitted, edges: pd.DataFrame, count: int) -> pd.DataFrame:
    """Up to ``count`` untried regulators, best first: gene, score, reason."""
    regulators = model.network.regulators.cpu().numpy()
    untried = regulators[~model.perturbed[regulators]]
    signal = (model.control / model.noise)[untried]
    order = np.argsort(-signal)[:count]
    reasons = [f"its knockout is {value:.0f} times its noise" for value in signal[order]]
    return pd.DataFrame({"gene": [model.genes[g] for g in untried[order]], "score": signal[order], "reason": reasons})

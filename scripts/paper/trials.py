"""Simulate the synthetic networks, and score estimates of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score
from tqdm import tqdm

from rids_torch.simulation.simulate import Simulation, simulate

GENES, DEGREE = 100, 10
GAMMA = {0.0: 0.0, 0.01: 0.05, 0.1: 0.5}  # by the standard deviation of the noise

Scorer = Callable[[Simulation, float, int], Iterator[dict[str, object]]]
"""From a study, its noise and its seed to a record per method."""


def sweep(scorer: Scorer, counts: tuple[int, ...], trials: int) -> pd.DataFrame:
    """Score every graph family, noise level, number of knockouts and seed."""
    records = []
    for graph, noise, count, seed in tqdm(list(product(("er", "regular"), GAMMA, counts, range(trials))), disable=None):
        study = simulate(GENES, count, graph=graph, degree=DEGREE, noise=noise, seed=seed)
        cell = {"graph": graph, "noise": noise, "K": count, "seed": seed}
        records += [cell | record for record in scorer(study, noise, seed)]
    return pd.DataFrame(records)


def auroc(scores: np.ndarray, study: Simulation, targets: np.ndarray) -> float:
    """Return the AUROC over all pairs into ``targets`` but the self-loops. Ties count half."""
    pairs = targets[:, None] != np.arange(GENES)
    return roc_auc_score(study.system.A.toarray()[targets][pairs] != 0, np.abs(scores[targets][pairs]))

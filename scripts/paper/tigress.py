"""TIGRESS (Haury and others, 2012): stability selection on least-angle regression."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path


def tigress(
    values: np.ndarray, targets: Sequence[int], *, splits: int = 500, steps: int = 5, weakness: float = 0.2
) -> np.ndarray:
    """Return [target, regulator] scores from ``values`` [samples, genes]; the rows outside ``targets`` are zero.

    Each split halves the samples and multiplies every regulator by a random factor from ``weakness`` to 1. A
    regulator's score is how often it is among the first l to enter, averaged over l = 1 … ``steps``.
    """
    spread = values.std(0)
    standard = (values - values.mean(0)) / np.where(spread > 0, spread, 1)
    scores = np.zeros((len(spread), len(spread)))
    for target in targets:
        rng, others = np.random.default_rng(target), np.delete(np.arange(len(spread)), target)
        for _ in range(splits):
            factors = rng.uniform(weakness, 1, len(others))
            for half in np.array_split(rng.permutation(standard), 2):
                centred = half - half.mean(0)
                with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                    most = min(steps, len(half) - 1)  # centring takes one degree of freedom
                    _, entered, _ = lars_path(centred[:, others] * factors, centred[:, target], max_iter=most)
                scores[target, others[entered]] += steps - np.arange(len(entered))
    return scores / (2 * splits * steps)

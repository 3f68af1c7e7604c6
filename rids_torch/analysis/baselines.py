"""Ridge regression on what was perturbed: the simple rule that a model's predictions must beat."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_PENALTIES = np.logspace(-2, 2, 13)  # from trusting each experiment to hardly any


def ridge(designs: Sequence[tuple[np.ndarray, np.ndarray]], responses: np.ndarray) -> np.ndarray:
    """Predict new experiments, [new, genes], with the design and the penalty that leave one experiment out best.

    Each design is the features of the experiments that gave the ``responses`` [seen, genes], and of the new ones.
    """
    fits = [_best_fit(seen, new, responses) for seen, new in designs]
    return min(fits, key=lambda fit: fit[0])[1]


def _best_fit(seen: np.ndarray, new: np.ndarray, responses: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the lowest leave-one-out error, and the predictions at that penalty. A constant is among the features."""
    seen, new = (np.column_stack([np.ones(len(features)), features]) for features in (seen, new))
    left, singular, right = np.linalg.svd(seen, full_matrices=False)
    rotated = left.T @ responses

    def left_out_error(penalty: float) -> float:
        shrinkage = singular**2 / (singular**2 + penalty)
        leverage = np.square(left) @ shrinkage
        residuals = responses - (left * shrinkage) @ rotated
        return float(np.square(residuals / (1 - leverage)[:, None]).mean())

    error, penalty = min((left_out_error(penalty), penalty) for penalty in _PENALTIES)
    return error, (new @ right.T * (singular / (singular**2 + penalty))) @ rotated

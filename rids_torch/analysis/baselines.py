"""Ridge regression on what was perturbed: the simple rule that a model's predictions must beat."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

_PENALTIES = np.logspace(-2, 2, 13)  # from trusting each experiment to hardly any


def ridge(
    designs: Sequence[tuple[np.ndarray, np.ndarray]],
    responses: np.ndarray,
    score: Callable[[np.ndarray], float] | None = None,
) -> np.ndarray:
    """Predict new experiments, [new, genes], with the design and the penalty that leave one experiment out best.

    Each design is the features of the experiments that gave the ``responses`` [seen, genes], and of the new ones.
    ``score`` chooses among the predictions instead, for where leaving one out says nothing.
    """
    fits = (fit for seen, new in designs for fit in _fits(seen, new, responses))
    return min(fits, key=lambda fit: fit[0] if score is None else score(fit[1]))[1]


def _fits(seen: np.ndarray, new: np.ndarray, responses: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each penalty's leave-one-out error and its predictions. A constant is among the features."""
    seen, new = (np.column_stack([np.ones(len(features)), features]) for features in (seen, new))
    left, singular, right = np.linalg.svd(seen, full_matrices=False)
    rotated, new_rotated = left.T @ responses, new @ right.T
    for penalty in _PENALTIES:
        shrinkage = singular**2 / (singular**2 + penalty)
        leverage = np.square(left) @ shrinkage
        left_out = (responses - (left * shrinkage) @ rotated) / (1 - leverage)[:, None]
        yield float(np.square(left_out).mean()), (new_rotated * singular / (singular**2 + penalty)) @ rotated

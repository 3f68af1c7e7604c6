"""Normal noise: value = the batch's level + the perturbation's change + noise, by weighted least squares."""

from __future__ import annotations

import numpy as np

from rids_torch.de.observations import Comparison, Observations, in_blocks
from rids_torch.stats import safe_divide


def compare_normal(observed: Observations) -> Comparison:
    """Start from each batch's controls, and then fit perturbations and batches in turn."""
    return in_blocks(_compare, observed)


def _compare(observed: Observations) -> Comparison:
    layout, values, weights = observed.layout, observed.values, observed.weights
    weighted = weights * values
    in_batch, in_condition = layout.by_batch(weights), layout.by_condition(weights)
    batch_mean = safe_divide(layout.by_batch(weighted), in_batch)
    base = safe_divide(layout.of_controls(weighted), layout.of_controls(weights), batch_mean)
    for _ in range(layout.sweeps + 1):
        change = safe_divide(layout.by_condition(weighted - weights * base[layout.batch]), in_condition)
        base = safe_divide(layout.by_batch(weighted - weights * change[layout.condition]), in_batch)
    # The control moves like any condition until here. Held at zero, it would take hundreds of sweeps to pull the rest.
    base, change = base + change[0], change - change[0]
    error = np.sqrt(layout.variance(weights))
    residuals = (values - base[layout.batch] - change[layout.condition]) * np.sqrt(weights)
    return Comparison(base, change, error, change / error, residuals)

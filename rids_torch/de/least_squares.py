"""The linear model for continuous values: value = batch baseline + condition coefficient + normal noise."""

from __future__ import annotations

import numpy as np

from rids_torch.de.observations import ModelFit, Observations, fit_in_blocks
from rids_torch.stats import safe_divide


def fit_least_squares(observed: Observations) -> ModelFit:
    """Fit every gene by weighted least squares, as limma's ``lmFit`` does.

    The solver is backfitting: it starts from each batch's controls, and then updates conditions and batches in turn.
    """
    return fit_in_blocks(_fit_block, observed)


def _fit_block(observed: Observations) -> ModelFit:
    design, values, weights = observed.design, observed.values, observed.weights
    weighted = weights * values
    batch_weight, condition_weight = design.sum_by_batch(weights), design.sum_by_condition(weights)
    batch_mean = safe_divide(design.sum_by_batch(weighted), batch_weight)
    baseline = safe_divide(design.sum_controls(weighted), design.sum_controls(weights), batch_mean)
    for _ in range(design.sweeps + 1):
        coefficients = safe_divide(
            design.sum_by_condition(weighted - weights * baseline[design.batch]), condition_weight
        )
        baseline = safe_divide(design.sum_by_batch(weighted - weights * coefficients[design.condition]), batch_weight)
    # Make the control the reference level only now. Holding it at zero throughout would take hundreds of sweeps.
    baseline, coefficients = baseline + coefficients[0], coefficients - coefficients[0]
    se = np.sqrt(design.coefficient_variance(weights))
    residuals = (values - baseline[design.batch] - coefficients[design.condition]) * np.sqrt(weights)
    return ModelFit(baseline, coefficients, se, coefficients / se, residuals)

"""The linear model for continuous values: value = batch baseline + condition coefficient + covariates + noise."""

from __future__ import annotations

import numpy as np

from rids_torch.de.covariates import CovariateFit
from rids_torch.de.observations import GeneBlocks, ModelFit, Observations, fit_in_blocks
from rids_torch.stats import safe_divide


def fit_least_squares(observed: GeneBlocks) -> ModelFit:
    """Fit every gene by weighted least squares, as limma's ``lmFit`` does.

    Without covariates the solver is backfitting, which suits hundreds of batches. It starts from each batch's controls,
    and then updates conditions and batches in turn.
    """
    return fit_in_blocks(_fit_block, observed)


def _fit_block(observed: Observations) -> ModelFit:
    design, values, weights = observed.design, observed.values, observed.weights
    if design.covariates.size:
        equations = CovariateFit(design, weights)
        baseline, coefficients, slopes = equations.solve(values)
        values, variances = values - design.covariates @ slopes, equations.contrast_variances()
        epistasis_se = np.sqrt(equations.epistasis_variance())
    else:
        baseline, coefficients = _backfit(observed)
        variances = design.contrast_variances(weights)
        epistasis_se = np.sqrt(design.epistasis_variance(weights))
    (se, interaction_se), (first, second) = map(np.sqrt, variances), design.interactions
    residuals = (values - baseline[design.batch] - coefficients[design.condition]) * np.sqrt(weights)
    interaction = (coefficients[first] - coefficients[second]) / interaction_se
    of_pair, of_first, of_second = coefficients[design.pairs]
    epistasis = (of_pair - of_first - of_second) / epistasis_se
    return ModelFit(
        baseline, coefficients, se, coefficients / se, residuals, interaction_se, interaction, epistasis_se, epistasis
    )


def _backfit(observed: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return the batches' baselines and the conditions' coefficients."""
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
    return baseline + coefficients[0], coefficients - coefficients[0]

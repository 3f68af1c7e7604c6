"""Choose what the variance is estimated from, and prepare the samples for fitting."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.de.covariates import estimable_covariates
from rids_torch.de.design import Design
from rids_torch.de.observations import MIN_SCREEN_SIZE, GeneBlocks, Genes, Observations, OnDemand
from rids_torch.sheet.conditions import perturbed_mask

# What the variance is estimated from, best first. ``run.json`` records it as ``noise_from``.
VarianceSource = Literal["replicates", "guides", "split pools", "other perturbations", "other genes", "given tests"]
_EXACT_WEIGHT = 1e6  # the weight of a value without noise: far above that of any group of samples


def choose_variance_source(data: Dataset) -> tuple[Dataset, VarianceSource]:
    """Return the samples to test, and the best source of variance that they offer.

    That is true replicates, or else pseudo-replicates (cells pooled by guide or at random), or else each gene's
    changes under the other perturbations, or else the changes of the other genes.
    """
    if _replicated(data):
        return data, "replicates"
    if data.parts is not None and _replicated(data.parts):
        mostly_guided = 2 * sum(map(bool, data.parts.guides or ())) >= len(data.parts.conditions)
        return data.parts, "guides" if mostly_guided else "split pools"
    perturbations = len(set(data.conditions) - {()})
    return data, "other perturbations" if perturbations >= MIN_SCREEN_SIZE else "other genes"


def full_design(data: Dataset) -> Design:
    """Return a study's design with its covariates."""
    design = Design.of_study(data)
    if not data.covariates:
        return design
    return replace(design, covariates=estimable_covariates(data.sheet[list(data.covariates)], design))


def _replicated(samples: Dataset) -> bool:
    """Return whether the replicates give at least one residual degree of freedom for every two perturbations."""
    design = full_design(samples)
    df = design.residual_df(~zero_controls(samples)[:, None])[0]
    return bool(df >= max((len(design.conditions) - 1) / 2, 1))


def is_unreplicated(source: VarianceSource) -> bool:
    """Return whether the variance comes from the changes themselves, most of which are null."""
    return source in ("other perturbations", "other genes")


def zero_controls(data: Dataset) -> np.ndarray:
    """Mark the controls among fold changes that are zero by definition, and so measure nothing, [samples]."""
    if data.scale != "logfc":
        return np.zeros(len(data.conditions), bool)
    return data.controls & ~np.nan_to_num(data.values).any(1)


def tested_against_zero(data: Dataset, source: VarianceSource) -> bool:
    """Return whether these are fold changes without a measured control, which get a one-sample test.

    An unreplicated screen does not, since the median of its perturbations is a better reference.
    """
    measured_controls = data.controls & ~zero_controls(data)
    return data.scale == "logfc" and not measured_controls.any() and source != "other perturbations"


def make_observations(data: Dataset, source: VarianceSource) -> GeneBlocks:
    """Return the dataset's values with their design and weights."""
    design, precision, independence = full_design(data), data.precision[:, None], _independence(data)
    measures_noise = ~(zero_controls(data)[:, None] | perturbed_mask(data.conditions, data.genes))
    has_zero = data.scale in ("counts", "linear") or data.log1p_base is not None

    def of_genes(genes: Genes) -> Observations:
        values = data.values[:, genes].astype(float, order="C")
        present = ~np.isnan(values)
        values[~present] = 0
        informs_variance = present & measures_noise[:, genes]
        if has_zero and not is_unreplicated(source):  # replicates that all detect nothing agree whatever the noise
            informs_variance &= (design.sum_by_condition(values) > 0)[design.condition]
        return Observations(design, values, present * precision, informs_variance, None, independence)

    observed = OnDemand(design, len(data.genes), of_genes)
    return _with_exact_zeros(observed.held()) if tested_against_zero(data, source) else observed


def _independence(data: Dataset) -> float:
    """Return the number of units for each sample. A clone's residuals in two contexts repeat one another."""
    units = data.sheet["unit"]
    if data.guides is not None or not units.any():
        return 1.0
    repeats = pd.Series(list(zip(units, data.conditions, strict=True))).duplicated() & (units != "")
    return float(1 - repeats.mean())


def _with_exact_zeros(observed: Observations) -> Observations:
    """Add to each batch a control that is exactly zero."""
    design, batches = observed.design, np.arange(len(observed.design.batches))
    zeros = np.zeros((len(batches), observed.values.shape[1]))
    return Observations(
        design.with_controls(batches),
        np.vstack([observed.values, zeros]),
        np.vstack([observed.weights, zeros + _EXACT_WEIGHT]),
        np.vstack([observed.informs_variance, zeros.astype(bool)]),
        independence=observed.independence,
    )

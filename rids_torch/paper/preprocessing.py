"""The paper's preprocessing, and its zero set S."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.data.scaling import Units
from rids_torch.de.estimate import estimate_effects
from rids_torch.errors import InputError
from rids_torch.sheet.schema import SampleSheet
from rids_torch.training.scaled_data import ScaledData, scale_data, typical_depth

_NEGLIGIBLE = 1e-9  # a change below this fraction of the largest level is rounding


def paper_scaled_data(data: Dataset, *, denoise: bool) -> tuple[Dataset, ScaledData]:
    """Return the mean of each condition, through ``preprocess`` if ``denoise``, and the same as ``ScaledData``."""
    pooled, low, span = preprocess(data) if denoise else (pool(data), 0.0, 1.0)
    if np.nanmin(pooled.values) < 0:
        raise InputError("--preset paper takes levels of zero or more as they are; use the default preset")
    genes = len(data.genes)
    identity = Units(1.0, np.zeros(genes), np.ones(genes), logarithmic=True)
    as_logs = replace(pooled, scale="log")
    unscaled = scale_data(as_logs, estimate_effects(as_logs), identity, correct=False)
    lows, spans = unscaled.units.low + low, unscaled.units.span * span
    units = Units(1.0, lows, spans, data.scale in ("log", "logfc"), data.log1p_base, typical_depth(data))
    return pooled, replace(unscaled, units=units)


def pool(dataset: Dataset) -> Dataset:
    """Average the samples of each condition, whatever their batch: one row per condition, the control first."""
    if not dataset.controls.any():
        raise InputError("the paper's method needs an unperturbed sample; label one or more 'control'")
    rows = {condition: row for row, condition in enumerate(dict.fromkeys([(), *dataset.conditions]))}
    means = pd.DataFrame(dataset.values).groupby(np.array([rows[c] for c in dataset.conditions])).mean()
    values = means.to_numpy(dtype=float, copy=True)
    return Dataset(dataset.genes, values, SampleSheet.of(list(rows)).assign(batch="pooled"), dataset.scale)


def preprocess(dataset: Dataset) -> tuple[Dataset, float, float]:
    """Pool, denoise and scale to [0, 2]. Also return ``low`` and ``span``: input level = low + span · value.

    With σ₁u₁ the leading component of the control samples, the control is x̄ = σ₁u₁ / √samples and a mutant is
    x̄ + (I − u₁u₁ᵀ) · its mean, cut off at zero. ``low`` is zero unless the input has negative values, as log ratios do.
    """
    pooled = pool(dataset)
    low = min(0.0, float(np.nanmin(dataset.values)))
    means = pooled.values - low
    # A missing value is imputed with the gene's typical level, so that it does not tilt the projection.
    typical = np.nan_to_num(np.where(np.isnan(means[0]), pd.DataFrame(means).mean(), means[0]))
    controls = dataset.values[dataset.controls] - low
    controls = np.where(np.isnan(controls), typical, controls)
    _, singular_values, directions = np.linalg.svd(controls, full_matrices=False)
    if singular_values[0] == 0:
        raise InputError("every gene is zero in the controls, so there is no steady state to compare the mutants with")
    direction = np.abs(directions[0])  # the leading direction of a non-negative matrix has one sign
    filled = np.where(np.isnan(means), typical, means)
    changes = filled - np.outer(filled @ direction, direction)
    changes[0] = 0
    levels = (singular_values[0] / np.sqrt(len(controls)) * direction + changes).clip(min=0)
    levels[np.isnan(means)] = np.nan
    span = float(np.nanmax(levels)) / 2
    return replace(pooled, values=levels / span, scale="linear"), low, span


def zero_set(dataset: Dataset, regulators: Sequence[int] | np.ndarray, delta: float, *, signed: bool) -> np.ndarray:
    """Return the paper's zero set S, a mask [genes, regulators] of the edges that the perturbations rule out.

    An edge is in S if perturbing the regulator moved the gene by less than δ times the regulator's change.
    ``signed`` compares the ratio itself with δ, as the paper prints it. That also rules out every repression, so it
    suits non-negative weights alone; otherwise the ratio's size is compared. Only a condition that perturbs one gene,
    and moves it, counts. Where a regulator has several, all must agree.
    """
    pooled = pool(dataset)
    changes = pooled.values[0] - pooled.values
    negligible = _NEGLIGIBLE * np.nanmax(np.abs(pooled.values))
    columns = {dataset.genes[gene]: (column, gene) for column, gene in enumerate(np.asarray(regulators))}
    largest = np.full((len(dataset.genes), len(columns)), np.nan)
    for condition, change in zip(pooled.conditions, changes, strict=True):
        if len(condition) == 1 and condition[0].gene in columns:
            column, gene = columns[condition[0].gene]
            if abs(change[gene]) > negligible:
                ratio = change / change[gene]
                largest[:, column] = np.fmax(largest[:, column], ratio if signed else np.abs(ratio))
    return largest < delta

"""Measurement models: from the true abundance to what an instrument reports."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rids_torch.data.dataset import Scale
from rids_torch.simulation.wiring import log_uniform


class Measurements(NamedTuple):
    """An assay's output. ``values`` is [rows, genes], and ``sample`` gives each row's sample, which cells share."""

    values: np.ndarray
    sample: np.ndarray
    scale: Scale


def _intensities(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measurements:
    """Measure with additive noise, log-normal noise, or both; the latter then grows near the limit of detection."""
    typical, shape = np.quantile(abundance, 0.8) + 1e-9, abundance.shape
    level, kind = abundance / typical, rng.random()
    if kind < 0.6:
        log_sd = np.sqrt(log_uniform(rng, 0.02, 0.15) ** 2 + rng.uniform(0, 0.7) / (1 + level / 0.012))
        level = level * np.exp(rng.normal(0, 1, shape) * log_sd) + rng.normal(0, rng.uniform(0, 0.04), shape)
    elif kind < 0.9:
        level = level + rng.normal(0, log_uniform(rng, 0.015, 0.12), shape)
    else:
        level = level * np.exp(rng.normal(0, log_uniform(rng, 0.01, 0.3), shape))
    return Measurements(level.clip(min=0), np.arange(len(level)), "linear")


def _arrays(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measurements:
    """Measure as microarrays do: log2 over a background, with heavy tails, noisy probes and noisy chips."""
    samples, genes = abundance.shape
    background = np.quantile(abundance, rng.uniform(0, 0.3)) + 0.01 * np.median(abundance) + 1e-9
    probes = log_uniform(rng, 0.03, 0.25) * np.exp(rng.normal(0, rng.uniform(0.1, 0.5), genes))
    chips = np.exp(rng.normal(0, rng.uniform(0, 0.4), (samples, 1)))
    noise = rng.standard_t(rng.choice([4, 8, 30]), abundance.shape) * probes * chips
    return Measurements(np.log2(1 + abundance / background) + 6 + noise, np.arange(samples), "log")


def _fold_changes(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measurements:
    """Measure log2 ratios against a precise reference. A lone control is then all zeros."""
    values = _arrays(rng, abundance, controls).values
    values -= np.median(values, axis=0) if len(values) > 15 else values[controls].mean(0)
    if controls.sum() == 1:
        values[controls] = 0
    return Measurements(values, np.arange(len(values)), "logfc")


def _draw_counts(rng: np.random.Generator, expected: np.ndarray, median_dispersion: float) -> np.ndarray:
    """Draw negative binomial counts, with a log-normal dispersion for each gene."""
    dispersion = median_dispersion * np.exp(rng.normal(0, 0.6, expected.shape[1]))
    return rng.poisson(expected * rng.gamma(1 / dispersion, dispersion, expected.shape))


def _counts(
    rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray, depths: tuple[float, float] = (30, 1500)
) -> Measurements:
    """Measure as bulk RNA-seq does, with uneven library sizes. The median gene's count is within ``depths``."""
    samples, genes = abundance.shape
    per_unit = log_uniform(rng, *depths) / (np.median(abundance) + 1e-3) * np.exp(rng.normal(0, 0.8, genes))
    depth = np.exp(rng.normal(0, 0.3, (samples, 1)))
    counts = _draw_counts(rng, (abundance * per_unit + 0.05) * depth, log_uniform(rng, 0.004, 0.1))
    return Measurements(counts, np.arange(samples), "counts")


def _log_counts(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measurements:
    """Measure as bulk RNA-seq does, and report log2(TPM + 1)."""
    counts = _counts(rng, abundance, controls).values
    relative = counts / (counts.mean(0) + 1)
    depth = np.median(relative, axis=1, keepdims=True).clip(min=0.1)
    return Measurements(np.log2(counts / depth / rng.uniform(2, 20) + 1), np.arange(len(counts)), "log")


def _cells(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measurements:
    """Measure as Perturb-seq does: uneven numbers of cells, many controls, and some cells that escape their guide."""
    median_size = log_uniform(rng, 25, 120)
    sizes = np.ceil(median_size * np.exp(rng.normal(0, 0.5, len(abundance))) * np.where(controls, 4, 1)).astype(int)
    sample = np.repeat(np.arange(len(abundance)), sizes)
    escapes = rng.random(len(sample)) < rng.uniform(0, 0.35)
    latest_control = np.maximum.accumulate(np.where(controls, np.arange(len(controls)), 0))
    state = abundance[np.where(escapes & ~controls[sample], latest_control[sample], sample)]
    per_unit = log_uniform(rng, 0.5, 8) / (np.median(abundance) + 1e-3)
    depth = np.exp(rng.normal(0, 0.35, (len(sample), 1)))
    return Measurements(
        _draw_counts(rng, (state * per_unit + 0.002) * depth, log_uniform(rng, 0.1, 1)), sample, "counts"
    )


def _cytometry(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measurements:
    """Measure as flow cytometry does: hundreds of cells a sample, with log-normal noise that the channels share."""
    sample = np.repeat(np.arange(len(abundance)), round(log_uniform(rng, 200, 900)))
    level = abundance / (np.median(abundance) + 1e-9) + log_uniform(rng, 0.02, 0.3)
    level = level * np.exp(rng.normal(0, log_uniform(rng, 0.01, 0.2), level.shape))  # which more cells do not lower
    noise = rng.normal(0, rng.uniform(0.3, 0.9), (len(sample), level.shape[1])) + rng.normal(0, 0.3, (len(sample), 1))
    return Measurements(100 * level[sample] * np.exp(noise), sample, "linear")


ASSAYS: dict[str, Callable[[np.random.Generator, np.ndarray, np.ndarray], Measurements]] = {
    "intensities": _intensities,
    "arrays": _arrays,
    "fold-changes": _fold_changes,
    "counts": _counts,
    "log-counts": _log_counts,
    "cells": _cells,
    "shallow-counts": partial(_counts, depths=(3, 30)),
    "cytometry": _cytometry,
}


def add_batch_effects_and_outliers(
    rng: np.random.Generator, abundance: np.ndarray, batch: np.ndarray, outlier_fraction: float
) -> np.ndarray:
    """Scale each gene a little in each batch, and turn a fraction of the values into outliers."""
    batch_effects = rng.normal(0, rng.uniform(0, 0.25) * (rng.random() < 0.6), (batch.max() + 1, abundance.shape[1]))
    outliers = rng.standard_t(3, abundance.shape).clip(-6, 6) * (rng.random(abundance.shape) < outlier_fraction)
    return abundance * np.exp(batch_effects[batch] * (batch.max() > 0) + 0.7 * outliers)


def add_heavy_tailed_noise(rng: np.random.Generator, abundance: np.ndarray, scale: float) -> np.ndarray:
    """Add Student's t noise to the logarithm, with 2.5 to 8 degrees of freedom."""
    noise = rng.standard_t(log_uniform(rng, 2.5, 8), abundance.shape)
    return abundance * np.exp((scale * noise).clip(-4, 4))

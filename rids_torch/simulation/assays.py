"""From the true abundance to what an instrument reports."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rids_torch.data.dataset import Scale
from rids_torch.simulation.wiring import log_uniform


class Measured(NamedTuple):
    """``values`` is [rows, genes], and ``sample`` gives each row's sample; cells are many to a sample."""

    values: np.ndarray
    sample: np.ndarray
    scale: Scale


def _intensities(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measured:
    """Noise that is added, that multiplies, or both; the second grows near the limit of detection."""
    typical, shape = np.quantile(abundance, 0.8) + 1e-9, abundance.shape
    level, kind = abundance / typical, rng.random()
    if kind < 0.6:
        spread = np.sqrt(log_uniform(rng, 0.02, 0.15) ** 2 + rng.uniform(0, 0.7) / (1 + level / 0.012))
        level = level * np.exp(rng.normal(0, 1, shape) * spread) + rng.normal(0, rng.uniform(0, 0.04), shape)
    elif kind < 0.9:
        level = level + rng.normal(0, log_uniform(rng, 0.015, 0.12), shape)
    else:
        level = level * np.exp(rng.normal(0, log_uniform(rng, 0.01, 0.3), shape))
    return Measured(level.clip(min=0), np.arange(len(level)), "linear")


def _arrays(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measured:
    """log2 over a background, with heavy tails, noisy probes and noisy chips."""
    samples, genes = abundance.shape
    background = np.quantile(abundance, rng.uniform(0, 0.3)) + 0.01 * np.median(abundance) + 1e-9
    probes = log_uniform(rng, 0.03, 0.25) * np.exp(rng.normal(0, rng.uniform(0.1, 0.5), genes))
    chips = np.exp(rng.normal(0, rng.uniform(0, 0.4), (samples, 1)))
    noise = rng.standard_t(rng.choice([4, 8, 30]), abundance.shape) * probes * chips
    return Measured(np.log2(1 + abundance / background) + 6 + noise, np.arange(samples), "log")


def _fold_changes(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measured:
    """Against a reference that is known well. A lone control is then all zeros."""
    values = _arrays(rng, abundance, controls).values
    values -= np.median(values, axis=0) if len(values) > 15 else values[controls].mean(0)
    if controls.sum() == 1:
        values[controls] = 0
    return Measured(values, np.arange(len(values)), "logfc")


def _draw_counts(rng: np.random.Generator, expected: np.ndarray, usual_dispersion: float) -> np.ndarray:
    dispersion = usual_dispersion * np.exp(rng.normal(0, 0.6, expected.shape[1]))
    return rng.poisson(expected * rng.gamma(1 / dispersion, dispersion, expected.shape))


def _counts(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measured:
    samples, genes = abundance.shape
    per_unit = log_uniform(rng, 30, 1500) / (np.median(abundance) + 1e-3) * np.exp(rng.normal(0, 0.8, genes))
    depth = np.exp(rng.normal(0, 0.3, (samples, 1)))
    counts = _draw_counts(rng, (abundance * per_unit + 0.05) * depth, log_uniform(rng, 0.004, 0.1))
    return Measured(counts, np.arange(samples), "counts")


def _log_counts(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measured:
    """As log2(TPM + 1)."""
    counts = _counts(rng, abundance, controls).values
    relative = counts / (counts.mean(0) + 1)
    depth = np.median(relative, axis=1, keepdims=True).clip(min=0.1)
    return Measured(np.log2(counts / depth / rng.uniform(2, 20) + 1), np.arange(len(counts)), "log")


def _cells(rng: np.random.Generator, abundance: np.ndarray, controls: np.ndarray) -> Measured:
    """Pools differ in size, controls are many, and some cells escape their guide."""
    usual = log_uniform(rng, 25, 120)
    sizes = np.ceil(usual * np.exp(rng.normal(0, 0.5, len(abundance))) * np.where(controls, 4, 1)).astype(int)
    sample = np.repeat(np.arange(len(abundance)), sizes)
    escapes = rng.random(len(sample)) < rng.uniform(0, 0.35)
    latest_control = np.maximum.accumulate(np.where(controls, np.arange(len(controls)), 0))
    state = abundance[np.where(escapes & ~controls[sample], latest_control[sample], sample)]
    per_unit = log_uniform(rng, 0.5, 8) / (np.median(abundance) + 1e-3)
    depth = np.exp(rng.normal(0, 0.35, (len(sample), 1)))
    return Measured(_draw_counts(rng, (state * per_unit + 0.002) * depth, log_uniform(rng, 0.1, 1)), sample, "counts")


ASSAYS: dict[str, Callable[[np.random.Generator, np.ndarray, np.ndarray], Measured]] = {
    "intensities": _intensities,
    "arrays": _arrays,
    "fold-changes": _fold_changes,
    "counts": _counts,
    "log-counts": _log_counts,
    "cells": _cells,
}


def with_mishaps(rng: np.random.Generator, abundance: np.ndarray, batch: np.ndarray, wild_share: float) -> np.ndarray:
    """Each batch scales each gene a little, and a ``wild_share`` of the values are far off."""
    drift = rng.normal(0, rng.uniform(0, 0.25) * (rng.random() < 0.6), (batch.max() + 1, abundance.shape[1]))
    wild = rng.standard_t(3, abundance.shape).clip(-6, 6) * (rng.random(abundance.shape) < wild_share)
    return abundance * np.exp(drift[batch] * (batch.max() > 0) + 0.7 * wild)


def roughened(rng: np.random.Generator, abundance: np.ndarray, scale: float) -> np.ndarray:
    """Student's noise on the logarithm, from tails so heavy that the variance barely exists to nearly normal ones."""
    noise = rng.standard_t(log_uniform(rng, 2.5, 8), abundance.shape)
    return abundance * np.exp((scale * noise).clip(-4, 4))

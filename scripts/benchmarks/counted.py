"""Simulate RNA-seq counts with known responders, independently of the package's simulator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd


class CountStudy(NamedTuple):
    """Simulated counts, a row per sample, and the (perturbation, gene) pairs that truly change."""

    table: pd.DataFrame
    truth: set[tuple[str, str]]


def _responses(
    rng: np.random.Generator, means: np.ndarray, perturbations: int, responders: int, remaining: float
) -> tuple[np.ndarray, np.ndarray]:
    """Draw well-expressed genes to perturb, and fold changes [1 + perturbations, genes], the control's first."""
    targets = rng.choice(np.flatnonzero(means > np.median(means)), perturbations, replace=False)
    fold_changes = np.ones((1 + perturbations, len(means)))
    for fold, target in zip(fold_changes[1:], targets, strict=True):
        moved = rng.choice(len(means), responders, replace=False)
        fold[moved] = 2 ** (rng.choice([-1, 1], responders) * rng.uniform(0.7, 2.5, responders))
        fold[target] = remaining
    return targets, fold_changes


def _draw(rng: np.random.Generator, expected: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Draw negative binomial counts."""
    return rng.poisson(expected * rng.gamma(1 / dispersion, dispersion, expected.shape))


def _study(counts: np.ndarray, labels: np.ndarray, targets: np.ndarray, fold_changes: np.ndarray) -> CountStudy:
    genes = np.array([f"G{number}" for number in range(counts.shape[1])], dtype=object)
    table = pd.DataFrame(counts, columns=genes).assign(perturbation=np.append("control", genes[targets])[labels])
    pairs = {(genes[targets[row]], genes[gene]) for row, gene in np.argwhere(fold_changes[1:] != 1)}
    return CountStudy(table, {(source, gene) for source, gene in pairs if source != gene})


def bulk(seed: int, perturbations: int, replicates: int, genes: int) -> CountStudy:
    """Simulate bulk RNA-seq. Library sizes differ up to threefold, and dispersions scatter around a trend."""
    rng = np.random.default_rng(seed)
    means = np.exp(rng.normal(5, 1.5, genes))
    dispersion = (0.02 + 1 / means) * np.exp(rng.normal(0, 0.6, genes))
    targets, fold_changes = _responses(rng, means, perturbations, genes // 20, 0.02)
    labels = np.repeat(np.arange(len(fold_changes)), replicates)
    expected = means * fold_changes[labels] * rng.uniform(0.5, 1.5, (len(labels), 1))
    return _study(_draw(rng, expected, dispersion), labels, targets, fold_changes)

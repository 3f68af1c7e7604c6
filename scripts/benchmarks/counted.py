"""Simulate RNA-seq and Perturb-seq counts with known responders, independently of the package's simulator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd


class CountStudy(NamedTuple):
    """Simulated counts, a row per sample or cell, and the (perturbation, gene) pairs that truly change."""

    table: pd.DataFrame
    truth: set[tuple[str, str]]
    regulators: list[str]
    cells: bool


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


def _study(
    counts: np.ndarray, labels: np.ndarray, targets: np.ndarray, fold_changes: np.ndarray, cells: bool
) -> CountStudy:
    genes = np.array([f"G{number}" for number in range(counts.shape[1])], dtype=object)
    table = pd.DataFrame(counts, columns=genes).assign(perturbation=np.append("control", genes[targets])[labels])
    pairs = {(genes[targets[row]], genes[gene]) for row, gene in np.argwhere(fold_changes[1:] != 1)}
    listed = sorted({*genes[::10], *genes[targets]})  # as a catalogue of transcription factors would
    return CountStudy(table, {(source, gene) for source, gene in pairs if source != gene}, listed, cells)


def bulk(
    seed: int, perturbations: int, replicates: int, *, remaining: float = 0.02, batches: bool = False, genes: int = 2000
) -> CountStudy:
    """Simulate bulk RNA-seq. Library sizes differ up to threefold, and dispersions scatter around a trend."""
    rng = np.random.default_rng(seed)
    means = np.exp(rng.normal(5, 1.5, genes))
    dispersion = (0.02 + 1 / means) * np.exp(rng.normal(0, 0.6, genes))
    targets, fold_changes = _responses(rng, means, perturbations, genes // 20, remaining)
    labels, replicate = np.divmod(np.arange(len(fold_changes) * replicates), replicates)
    drift = np.exp(rng.normal(0, 0.3 * batches, (replicates, genes)))
    expected = means * fold_changes[labels] * drift[replicate] * rng.uniform(0.5, 1.5, (len(labels), 1))
    study = _study(_draw(rng, expected, dispersion), labels, targets, fold_changes, False)
    return study._replace(table=study.table.assign(batch=[f"day{day}" for day in replicate])) if batches else study


def pseudobulk_screen(seed: int, perturbations: int, genes: int) -> CountStudy:
    """Simulate a genome-wide CRISPRi screen as pseudobulk: a sample for each target, and a control for every fifty."""
    rng = np.random.default_rng(seed)
    means = np.exp(rng.normal(5, 1.5, genes))
    targets, fold_changes = _responses(rng, means, perturbations, 20, 0.2)
    labels = np.append(np.zeros(perturbations // 50, int), np.arange(1, len(fold_changes)))
    expected = means * fold_changes[labels] * rng.uniform(0.5, 1.5, (len(labels), 1))
    dispersion = 0.01 * np.exp(rng.normal(0, 0.6, genes))
    return _study(_draw(rng, expected, dispersion), labels, targets, fold_changes, False)


def screen(seed: int, batches: int, *, perturbations: int = 12, cells: int = 4000, genes: int = 600) -> CountStudy:
    """Simulate CRISPRi in cells, three guides a gene. A fifth escape their guide, and a quarter are controls."""
    rng = np.random.default_rng(seed)
    means = np.exp(rng.normal(0.3, 1.2, genes))
    targets, fold_changes = _responses(rng, means, perturbations, 15, 0.3)
    labels = rng.integers(1, len(fold_changes), cells) * (rng.random(cells) > 0.25)
    batch, escapes = rng.integers(batches, size=cells), rng.random(cells) < 0.2
    drift = np.exp(rng.normal(0, 0.2, (batches, genes)))
    expected = means * fold_changes[labels * ~escapes] * drift[batch] * np.exp(rng.normal(0, 0.4, (cells, 1)))
    dispersion = 0.3 * np.exp(rng.normal(0, 0.6, genes))
    study = _study(_draw(rng, expected, dispersion), labels, targets, fold_changes, True)
    guide = [f"{label}-g{number}" for label, number in zip(labels, rng.integers(3, size=cells), strict=True)]
    return study._replace(table=study.table.assign(batch=[f"lane{lane}" for lane in batch], guide=guide))

"""The baseline methods. Each returns a [target, regulator] matrix of scores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from rids_torch.data.dataset import Dataset


def positions(data: Dataset, regulators: Sequence[str] | None) -> np.ndarray:
    """Return the indices of the measured regulators among the genes."""
    return np.arange(len(data.genes)) if regulators is None else np.flatnonzero(pd.Index(data.genes).isin(regulators))


def ranked(scores: np.ndarray, data: Dataset, regulators: Sequence[str] | None = None) -> pd.DataFrame:
    """Turn scores into an edge list, best first, without self-loops.

    Pairs that score zero are left out, and so tie for the last rank.
    """
    columns, names = positions(data, regulators), np.array(data.genes, dtype=object)
    scores = np.nan_to_num(scores)
    target, source = np.nonzero((scores != 0) & (np.arange(len(names))[:, None] != columns))
    table = pd.DataFrame({"source": names[columns[source]], "target": names[target], "score": scores[target, source]})
    return table.sort_values("score", ascending=False, kind="stable", ignore_index=True)


def genie3(
    data: Dataset,
    regulators: Sequence[str] | None = None,
    *,
    trees: int = 1000,
    targets: Sequence[int] | None = None,
    jobs: int = -1,
) -> np.ndarray:
    """Score by GENIE3 (Huynh-Thu and others, 2010) with its published defaults.

    Those are random forests, √regulators tried at each split, and targets at unit variance.
    """
    columns = positions(data, regulators)
    scores = np.zeros((len(data.genes), len(columns)))
    for target in range(len(data.genes)) if targets is None else targets:
        y, others = data.values[:, target], columns != target
        if y.std() > 0:
            scores[target, others] = _importances(data.values[:, columns[others]], y / y.std(), trees, jobs, target)
    return scores


def _importances(inputs: np.ndarray, y: np.ndarray, trees: int, jobs: int, seed: int) -> np.ndarray:
    """Return the variance of ``y`` that a random forest's splits on each input explain."""
    forest = RandomForestRegressor(trees, max_features="sqrt", n_jobs=jobs, random_state=seed).fit(inputs, y)
    return np.mean([tree.tree_.compute_feature_importances(normalize=False) for tree in forest.estimators_], axis=0)


def dyngenie3(
    data: Dataset, regulators: Sequence[str] | None = None, *, trees: int = 1000, jobs: int = -1
) -> np.ndarray:
    """Score by dynGENIE3 (Huynh-Thu and Geurts, 2018): a forest for each f_j in dx_j/dt = −α_j x_j + f_j(x).

    This is a reimplementation. A step of a course gives f_j(x(t)) = Δx_j / Δt + α_j x_j(t), and a steady state gives
    f_j(x) = α_j x_j. The target is among its own inputs. The importances of the others are scaled to sum to one.
    """
    levels = 2**data.values if data.scale in ("log", "logfc") else data.values  # decay acts on abundance
    mean_levels = (
        pd.DataFrame(levels[data.timed]).groupby([np.array(data.series)[data.timed], data.times[data.timed]]).mean()
    )
    courses = [
        (course.index.get_level_values(1).to_numpy(), course.to_numpy()) for _, course in mean_levels.groupby(level=0)
    ]
    decay = np.max([_decay_rates(times, x) for times, x in courses], axis=0)
    steady = levels[~data.timed]
    inputs = np.vstack([steady, *(x[:-1] for _, x in courses)])
    slopes = np.vstack([np.zeros_like(steady), *(np.diff(x, axis=0) / np.diff(times)[:, None] for times, x in courses)])
    production = slopes + decay * inputs

    columns = positions(data, regulators)
    scores = np.zeros((len(data.genes), len(columns)))
    for target, y in enumerate(production.T):
        if y.std() > 0:
            others = _importances(inputs[:, columns], y / y.std(), trees, jobs, target) * (columns != target)
            scores[target] = others / max(others.sum(), 1e-12)
    return scores


def _decay_rates(times: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Estimate each gene's decay rate, as if it fell exponentially from its highest to its lowest level."""
    logs = np.log(x.clip(min=1e-6))
    interval = np.abs(times[logs.argmax(0)] - times[logs.argmin(0)])
    return np.ptp(logs, axis=0) / np.where(interval > 0, interval, np.inf)


def knockouts(data: Dataset) -> list[list[int]]:
    """Return, for each sample, the indices of the measured genes that were knocked out."""
    index = {gene: position for position, gene in enumerate(data.genes)}
    return [[index[p.gene] for p in c if p.mode == "knockout" and p.gene in index] for c in data.conditions]


def portia(data: Dataset, regulators: Sequence[str] | None = None) -> np.ndarray:
    """Score by PORTIA's ``fast`` method (Passemiers and others, 2022), given which genes were knocked out."""
    import portia as pt

    study, columns = pt.GeneExpressionDataset(), positions(data, regulators)
    for number, (levels, knocked) in enumerate(zip(data.values, knockouts(data), strict=True)):
        study.add(pt.Experiment(number, levels, knockout=knocked or None))
    return pt.run(study, tf_idx=None if regulators is None else columns, method="fast", verbose=False)[columns].T


def z_score(data: Dataset, regulators: Sequence[str] | None = None) -> np.ndarray:
    """Score by how far a gene moves when the regulator is knocked out, in standard deviations over all knockouts."""
    knocked = knockouts(data)
    rows = [row for row, genes in enumerate(knocked) if genes]
    z = np.abs(data.values - data.values[rows].mean(0)) / data.values[rows].std(0).clip(min=1e-12)
    total, count = np.zeros((len(data.genes), len(data.genes))), np.zeros(len(data.genes))
    for row in rows:
        total[:, knocked[row]] += z[row, :, None]
        count[knocked[row]] += 1
    return (total / count.clip(min=1))[:, positions(data, regulators)]


def correlation(data: Dataset, regulators: Sequence[str] | None = None) -> np.ndarray:
    """Score by the absolute Pearson correlation."""
    centred = data.values - data.values.mean(0)
    unit = centred / np.linalg.norm(centred, axis=0).clip(min=1e-12)
    return np.abs(unit.T @ unit[:, positions(data, regulators)])

"""The methods that we are compared with. Each gives a [target, regulator] matrix of scores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

from rids_torch.study.dataset import Dataset


def positions(data: Dataset, regulators: Sequence[str] | None) -> np.ndarray:
    """Where the measured regulators stand among the genes."""
    return np.arange(len(data.genes)) if regulators is None else np.flatnonzero(pd.Index(data.genes).isin(regulators))


def ranked(scores: np.ndarray, data: Dataset, regulators: Sequence[str] | None = None) -> pd.DataFrame:
    """An edge list, best first, without self-loops. Pairs that score zero are left for the scorer to spread evenly."""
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
    """GENIE3 with its published defaults: random forests, √regulators tried a split, targets at unit variance."""
    columns = positions(data, regulators)
    scores = np.zeros((len(data.genes), len(columns)))
    for target in range(len(data.genes)) if targets is None else targets:
        y, others = data.values[:, target], columns != target
        if y.std() > 0:
            forest = RandomForestRegressor(trees, max_features="sqrt", n_jobs=jobs, random_state=target)
            forest.fit(data.values[:, columns[others]], y / y.std())
            gains = [tree.tree_.compute_feature_importances(normalize=False) for tree in forest.estimators_]
            scores[target, others] = np.mean(gains, axis=0)
    return scores


def knockouts(data: Dataset) -> list[list[int]]:
    """For each sample, the positions of the measured genes that were knocked out."""
    index = {gene: position for position, gene in enumerate(data.genes)}
    return [[index[p.gene] for p in c if p.mode == "knockout" and p.gene in index] for c in data.conditions]


def portia(data: Dataset, regulators: Sequence[str] | None = None) -> np.ndarray:
    """PORTIA's ``fast`` method, told which genes were knocked out."""
    import portia as pt

    study, columns = pt.GeneExpressionDataset(), positions(data, regulators)
    for number, (levels, knocked) in enumerate(zip(data.values, knockouts(data), strict=True)):
        study.add(pt.Experiment(number, levels, knockout=knocked or None))
    return pt.run(study, tf_idx=None if regulators is None else columns, method="fast", verbose=False)[columns].T


def z_score(data: Dataset, regulators: Sequence[str] | None = None) -> np.ndarray:
    """How far a gene moves when the regulator is knocked out, in standard deviations over all knockouts."""
    knocked = knockouts(data)
    rows = [row for row, genes in enumerate(knocked) if genes]
    z = np.abs(data.values - data.values[rows].mean(0)) / data.values[rows].std(0).clip(min=1e-12)
    total, count = np.zeros((len(data.genes), len(data.genes))), np.zeros(len(data.genes))
    for row in rows:
        total[:, knocked[row]] += z[row, :, None]
        count[knocked[row]] += 1
    return (total / count.clip(min=1))[:, positions(data, regulators)]


def correlation(data: Dataset, regulators: Sequence[str] | None = None) -> np.ndarray:
    """The size of Pearson's correlation."""
    centred = data.values - data.values.mean(0)
    unit = centred / np.linalg.norm(centred, axis=0).clip(min=1e-12)
    return np.abs(unit.T @ unit[:, positions(data, regulators)])

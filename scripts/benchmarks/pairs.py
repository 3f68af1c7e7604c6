"""Benchmark the predictions of real pairs, and of genes that were never perturbed, beside the simple rules."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common.command import each
from common.datasets import folder, precise
from common.tables import show

import rids_torch as rt
from rids_torch.analysis.holdout import ridge_responses
from rids_torch.sheet.conditions import Condition, condition_label, perturbed_mask


def _screen(name: str) -> rt.Dataset:
    return rt.read(folder("pairs") / name / "expression.tsv.gz")


_STUDIES: dict[str, Callable[[], rt.Dataset]] = {
    "Norman": lambda: _screen("norman"),
    "Yeast": lambda: _screen("yeast"),
    "Papalexi": lambda: rt.read(folder("perturbseq") / "papalexi.h5ad"),
    "PRECISE": lambda: precise().data,
}


def _pair_errors(name: str, seed: int) -> dict[str, float]:
    """Leave out half of the pairs whose singles were measured."""
    with warnings.catch_warnings(action="ignore"):
        data = _STUDIES[name]()
        levels = {
            c: data.values[[other == c for other in data.conditions]].mean(0) for c in sorted(set(data.conditions))
        }
        pairs = [c for c in levels if len(c) == 2 and all((single,) in levels for single in c)]
        test: list[Condition] = [
            pairs[i] for i in np.random.default_rng(seed).permutation(len(pairs))[: len(pairs) // 2]
        ]
        result = rt.fit(data.select(np.array([c not in test for c in data.conditions])))
        labels = list(map(condition_label, test))
        bounds = result.predict_intervals(labels, 0.9, noise=True)
        alone = result.predict(labels, network_only=True).to_numpy()
    control = levels.pop(())
    seen = {
        c: np.nan_to_num(level - control) * ~perturbed_mask([c], data.genes)[0]
        for c, level in levels.items()
        if c not in test
    }
    measured = np.where(perturbed_mask(test, data.genes), np.nan, [levels[c] for c in test])
    ours, low, high = (bounds[column].to_numpy().reshape(measured.shape) for column in ("predicted", "low", "high"))
    predictions = {
        "rids-torch": ours,
        "the network alone": alone,
        "ridge regression": control + ridge_responses(seen, test),
        "the sum": control + np.array([seen[(first,)] + seen[(second,)] for first, second in test]),
    }
    errors = {rule: float(np.nanmean((values - measured) ** 2)) for rule, values in predictions.items()}
    return errors | {"90 % intervals cover": ((low <= measured) & (measured <= high))[~np.isnan(measured)].mean()}


def _unseen_errors(name: str, seed: int) -> dict[str, float]:
    """Leave out a fifth of the perturbed genes, as ``--holdout`` does."""
    with warnings.catch_warnings(action="ignore"):
        regulators = precise().regulators if name == "PRECISE" else None
        result = rt.fit(_STUDIES[name](), regulators=regulators, holdout=True, seed=seed)
    errors = result.info["holdout"]["kinds"]["unseen genes"]
    return {rule: errors[rule] for rule in ("error", "network", "no_change", "mean_response")}


def _table(errors: Callable[[str, int], dict[str, float]], names: list[str], draws: int, path: Path) -> None:
    tasks = [(name, seed) for name in names for seed in range(draws)]
    table = pd.DataFrame(each(errors, tasks)).assign(study=[name for name, _ in tasks])
    show(table.groupby("study", sort=False).mean().reset_index(), path)


def pairs(out: Path) -> None:
    _table(_pair_errors, ["Norman", "Yeast"], 3, out / "pairs.md")


def unseen_genes(out: Path) -> None:
    _table(_unseen_errors, list(_STUDIES), 5, out / "unseen-genes.md")

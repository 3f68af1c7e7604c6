"""Benchmark the choice of experiments, on studies that hold every knockout: 10 at random, then 4 rounds of 5."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common.command import each
from common.datasets import Study
from common.ours import areas, rank
from common.tables import show

from benchmarks.studies import DRAWS, dream4_networks, sparse_networks, suite
from rids_torch.analysis.suggestion import suggest

Strategy = Callable[[Study, list[str]], list[str]]
"""From the study so far and the untried genes, which are in random order, to the next five."""


def suggested(study: Study, _: list[str]) -> list[str]:
    output = rank(study)
    return list(suggest(output.model, output.tables["gains"], 5)["gene"])


def highest_expressed(study: Study, untried: list[str]) -> list[str]:
    control = pd.Series(study.data.values[study.data.controls].mean(0), study.data.genes)
    return list(control[untried].nlargest(5).index)


def at_random(_: Study, untried: list[str]) -> list[str]:
    return untried[:5]


def replay(study: Study, choose: Strategy, seed: int) -> float:
    """Return the AUPR after four rounds of choosing knockouts."""
    genes = np.random.default_rng(seed).permutation(study.data.genes).tolist()
    tried = genes[:10]
    for _ in range(4):
        tried += choose(study.with_knockouts(tried), [gene for gene in genes if gene not in tried])
    return areas(rank(study.with_knockouts(tried)).edges, study)["AUPR"]


def run(out: Path) -> None:
    """Tabulate each strategy's AUPR.

    The standard errors are over the five networks, of the difference from the suggestions on the same starts.
    """
    families = {
        "DREAM4": dream4_networks(),
        "DREAM3": suite()["DREAM3"],
        "simulated, scale-free, noise 0.01": sparse_networks("scale-free", 0.01),
        "simulated, scale-free, noise 0.05": sparse_networks("scale-free", 0.05),
    }
    strategies, rows = {"rids suggest": suggested, "random": at_random, "highest-expressed": highest_expressed}, []
    for data, studies in families.items():
        tasks = [(s, c, 5 * d + n) for c in strategies.values() for n, s in enumerate(studies) for d in range(DRAWS)]
        scores = pd.DataFrame(
            np.reshape(each(replay, tasks), (len(strategies), len(studies), -1)).mean(2), strategies
        ).T
        errors = scores.sub(scores["rids suggest"], axis=0).sem()
        cells = {name: f"{scores[name].mean():.3f}" + f" ± {error:.3f}" * (error > 0) for name, error in errors.items()}
        rows.append({"data": data} | cells)
    show(pd.DataFrame(rows), out / "suggest.md")

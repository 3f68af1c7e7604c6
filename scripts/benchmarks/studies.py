"""The studies on which accuracy is measured."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from common.datasets import DREAM3, Study, dream3, dream4, dream5, precise, simulated, yeast_deletions

from rids_torch.simulation.simulate import simulate

DRAWS = 5


@cache
def dream4_networks() -> list[Study]:
    return [dream4(network) for network in range(1, 6)]


def subsets(studies: list[Study], count: int, draws: int = DRAWS) -> list[Study]:
    """Draw ``count`` random knockouts from each study, ``draws`` times."""
    return [s.with_random_knockouts(count, 5 * draw + n) for draw in range(draws) for n, s in enumerate(studies)]


def sparse_networks(graph: str, noise: float, knockouts: int = 100) -> list[Study]:
    """Simulate five signed networks of 100 genes, with three regulators a gene."""
    return [
        simulated(simulate(100, knockouts, graph=graph, degree=3, noise=noise, signed=True, seed=s)) for s in range(5)
    ]


def regular_networks(knockouts: int, count: int) -> list[Study]:
    """Simulate the paper's networks of 100 genes with ten regulators each, without noise."""
    return [simulated(simulate(100, knockouts, graph="regular", degree=10, seed=seed)) for seed in range(count)]


@cache
def suite() -> dict[str, list[Study]]:
    return {
        "DREAM4": dream4_networks(),
        "DREAM4, 50 knockouts": subsets(dream4_networks(), 50),
        "DREAM4, 20 knockouts": subsets(dream4_networks(), 20),
        "DREAM3": [dream3(name) for name in DREAM3],
        "DREAM5 network 1": [dream5(1)],
        "DREAM5 E. coli": [dream5(3)],
        "DREAM5 yeast": [dream5(4)],
        "regular graphs, K = 14": regular_networks(14, 20),
        "regular graphs, K = 32": regular_networks(32, 10),
        "yeast deletions": [yeast_deletions()],
        "PRECISE": [precise()],
    }


def with_shuffled_labels(study: Study) -> Study:
    """Permute the labels of the perturbed samples, as a null control."""
    conditions, perturbed = list(study.data.conditions), np.flatnonzero(~study.data.controls)
    for sample, other in zip(perturbed, np.random.default_rng(0).permutation(perturbed), strict=True):
        conditions[sample] = study.data.conditions[other]
    return replace(study, data=replace(study.data, conditions=tuple(conditions)))

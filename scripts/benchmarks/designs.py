"""Tabulate the calibration of the edge probabilities by the design of the study. A quick cut of it runs as a test."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common.command import each
from common.ours import default_features, default_responses
from common.tables import show

import rids_torch as rt
from rids_torch.classifier.first_ranking import first_ranking
from rids_torch.classifier.inference import load_classifier
from rids_torch.simulation.screens import random_screen
from rids_torch.simulation.studies import StudyConfig, simulate_study

Draw = tuple[rt.Dataset, set[tuple[str, str]]]
_FIRST_SEED = 10**9  # far from those of the classifier's training


def paper(genes: int, perturbations: int, seed: int, **options: Any) -> Draw:
    study = rt.simulate(genes, perturbations, seed=seed, **{"degree": 2, "signed": True} | options)
    return rt.read(study.expression), set(zip(study.edges["source"], study.edges["target"], strict=True))


def study(config: StudyConfig, seed: int, *, extra_gene: bool = False) -> Draw:
    table, scale, genes, signs = simulate_study(config, np.random.default_rng(seed))
    if extra_gene:  # of pure noise, so that nothing else changes
        table["EXTRA"] = np.random.default_rng(seed).poisson(50, len(table))
    data = rt.read(table, scale=scale, assay="single-cell" if config.assay in ("cells", "cytometry") else "bulk")
    return data, {(genes[source], genes[target]) for target, source in np.argwhere(signs)}


def noise(knockouts: int, seed: int) -> Draw:
    """Simulate 100 independent genes, with Student's t of 4 degrees of freedom as their noise."""
    rng, genes = np.random.default_rng(seed), [f"G{number}" for number in range(100)]
    values = rng.uniform(0.5, 3, 100) * np.exp(0.1 * rng.standard_t(4, (knockouts + 1, 100)))
    table = pd.DataFrame(values * (1 - np.eye(knockouts + 1, 100, -1)), columns=genes)
    return rt.read(table.assign(perturbation=["control", *genes[:knockouts]])), set()


def screen(perturbations: int, genes: int, seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    drawn = random_screen(rng, perturbations, genes)
    return rt.read(drawn.pseudobulk(rng, 60), scale="counts", assay="bulk", genes_in="columns"), drawn.edges


_KINETIC = StudyConfig("kinetic", "intensities", 100, 50, 2.5, 100, any_gene=True)
_FEW = StudyConfig("log", "counts", 200, 30, 2, 5, replicates=3)
_CELLS = StudyConfig("log", "cells", 300, 30, 2, 25, ("knockdown",), 3, batches=True, lanes=24, failures=0.2)
# Each design's simulator, which takes a seed, and how many studies of it are drawn.
DESIGNS: dict[str, tuple[Callable[[int], Draw], int]] = {
    "30 genes, all knocked out, noise 0.03": (partial(paper, 30, 30, noise=0.03, graph="scale-free"), 12),
    "100 genes, all knocked out, no noise": (partial(paper, 100, 100), 4),
    "100 genes, all knocked out, noise 0.03": (partial(paper, 100, 100, noise=0.03), 6),
    "100 genes, all knocked out, noise 0.1": (partial(paper, 100, 100, noise=0.1), 6),
    "100 genes, a fifth knocked out, noise 0.03": (partial(paper, 100, 20, noise=0.03), 12),
    "Kinetic, all knocked out": (partial(study, _KINETIC), 8),
    "Kinetic, a fifth knocked out": (partial(study, replace(_KINETIC, perturbations=20)), 24),
    "Kinetic, with outliers": (partial(study, replace(_KINETIC, heavy_tailed_noise=0.1)), 8),
    "Counts, 5 knockouts in triplicate, 200 genes": (partial(study, _FEW), 24),
    "The same with one more gene": (partial(study, _FEW, extra_gene=True), 24),
    "The same in two contexts": (partial(study, replace(_FEW, contexts=2)), 24),
    "The same as clones": (partial(study, replace(_FEW, clone_sd=0.1)), 24),
    "Shallow counts, 30 knockouts in duplicate": (
        partial(study, replace(_FEW, assay="shallow-counts", perturbations=30, replicates=2)),
        12,
    ),
    "Cells, 25 knockdowns in 24 lanes": (partial(study, _CELLS), 8),
    "Cytometry, 5 of 12 proteins inhibited": (partial(study, StudyConfig("kinetic", "cytometry", 12, 12, 2, 5)), 24),
    "Screen of 200 knockdowns, 1,000 genes": (partial(screen, 200, 1000), 3),
    "Screen of 2,000 knockdowns, 4,000 genes": (partial(screen, 2000, 4000), 1),
    "No edges, with outliers, 20 knockouts": (partial(noise, 20), 12),
    "No edges, with outliers, 100 knockouts": (partial(noise, 100), 12),
}


def tally(design: str, number: int) -> dict[str, float]:
    """Count one study's calls at q ≤ 0.1, the true ones among them, its expected edges and its true ones.

    Only the edges of candidate regulators count, since no others can be found.
    """
    with warnings.catch_warnings(action="ignore"):
        data, true = DESIGNS[design][0](_FIRST_SEED + number)
        features = default_features(data, None)
    evidence, genes = features.evidence, np.array(features.scaled.genes, dtype=object)
    probability = (
        first_ranking(features, default_responses(data), load_classifier(None)).logits.sigmoid().numpy().ravel()
    )
    order = np.argsort(-probability)
    called = order[np.cumsum(1 - probability[order]) <= 0.1 * np.arange(1, len(order) + 1)]
    sources, targets = (
        genes[evidence.regulators[evidence.candidates].numpy().ravel()],
        called // evidence.allowed.shape[1],
    )
    regulators = set(genes[evidence.regulators.numpy()].ravel())
    return {
        "calls": len(called),
        "right": len(true & set(zip(sources[called], genes[targets], strict=True))),
        "expected": float(probability.sum()),
        "edges": sum(source in regulators for source, _ in true),
    }


def summary(tallies: list[dict[str, float]]) -> dict[str, float]:
    """Pool the tallies of one design."""
    total = pd.DataFrame(tallies).sum()
    edges = total["edges"] or np.nan
    return {
        "calls a study": total["calls"] / len(tallies),
        "false share": 1 - total["right"] / (total["calls"] or np.nan),
        "recall": total["right"] / edges,
        "probabilities over true edges": total["expected"] / edges,
    }


def table(out: Path) -> None:
    """Tabulate every design."""
    tallies = iter(each(tally, [(name, number) for name, (_, count) in DESIGNS.items() for number in range(count)]))
    rows = [{"design": name} | summary([next(tallies) for _ in range(count)]) for name, (_, count) in DESIGNS.items()]
    show(pd.DataFrame(rows).round(2), out / "designs.md")

"""The simulated studies that the edge classifier is trained on: every kind that a lab may bring, in that lab's form."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.io.read import read
from rids_torch.simulation.studies import StudyConfig, simulate_study
from rids_torch.simulation.wiring import log_uniform

_MODES = {("knockout",): 0.6, ("knockdown",): 0.25, ("overexpression",): 0.1, ("knockout", "overexpression"): 0.05}


class TrainingExample(NamedTuple):
    """The inputs of a fit, the true (source, target) pairs, and the kind of study, by which scores are grouped."""

    data: Dataset
    regulators: tuple[str, ...] | None
    prior: pd.DataFrame | None
    edges: set[tuple[str, str]]
    kind: str


def _choose(rng: np.random.Generator, weights: dict[Any, float]) -> Any:
    probabilities = np.array(list(weights.values()))
    return list(weights)[rng.choice(len(weights), p=probabilities / probabilities.sum())]


def _size(rng: np.random.Generator, low: float, high: float) -> int:
    return round(log_uniform(rng, low, high))


def _panel(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure a panel of up to 120 genes, of which any may regulate; all or some of them are perturbed."""
    genes = _choose(rng, {_size(rng, 8, 30): 0.15, _size(rng, 30, 70): 0.3, _size(rng, 80, 120): 0.55})
    regulators = genes if family == "paper" else max(4, round(genes * rng.uniform(0.25, 0.8)))
    degree = log_uniform(rng, 2, 14) if family == "paper" else rng.uniform(1.2, 3.6)
    fraction = 1.0 if rng.random() < (0.2 if family == "paper" else 0.5) else log_uniform(rng, 0.08, 0.8)
    two_doses = rng.random() < 0.6 * (fraction == 1) + 0.05
    modes: Any = ("knockout", "knockdown") if two_doses else _choose(rng, _MODES)
    if family != "log" and rng.random() < 0.7 and len(modes) == 1:
        modes = ("knockout",)
    perturbations = max(2, round(genes * fraction))
    replicates = 1 if rng.random() < 0.8 or perturbations > 50 else int(rng.integers(2, 4))
    any_gene = rng.random() < 0.85
    return StudyConfig(family, assay, genes, regulators, degree, perturbations, modes, replicates, any_gene=any_gene)


def _screen(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure a screen: many regulators perturbed, and hundreds of genes measured."""
    regulators = _size(rng, 15, 60 if assay == "cells" else 200)
    genes = regulators + _size(rng, 120, 300 if assay == "cells" else 600)
    perturbations = max(8, round(regulators * min(1, rng.uniform(0.2, 1.6))))
    replicates = 1 if rng.random() < 0.6 or perturbations > 60 else int(rng.integers(2, 4))
    return StudyConfig(
        family, assay, genes, regulators, rng.uniform(1.2, 4), perturbations, _choose(rng, _MODES), replicates
    )


def _few_perturbations(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure the commonest study: a few perturbations with replicates, and many genes."""
    genes = _size(rng, 200, 500 if assay == "cells" else 4000)
    regulators, perturbations = _size(rng, 15, 120), _size(rng, 1, 14)
    replicates = _choose(rng, {1: 0.1, 2: 0.25, 3: 0.5, 4: 0.15})
    return StudyConfig(
        family, assay, genes, regulators, rng.uniform(1.3, 4), perturbations, _choose(rng, _MODES), replicates
    )


def _compendium(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    regulators = _size(rng, 25, 220) if rng.random() < 0.9 else _size(rng, 5, 25)
    genes = min(round(regulators * log_uniform(rng, 3, 10)), 900)
    samples = int(np.clip(regulators * log_uniform(rng, 0.6, 3), 30, 400))
    perturbations = max(2, round(regulators * log_uniform(rng, 0.03, 0.4)))
    course_fraction = rng.uniform(0.1, 0.6) * (rng.random() < (0.65 if family == "log" else 0.4))
    samples = int(samples * (1 + course_fraction))
    return StudyConfig(
        family,
        assay,
        genes,
        regulators,
        rng.uniform(1.3, 3.5),
        perturbations,
        samples=samples,
        course_fraction=course_fraction,
    )


def _courses(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure time courses, beside a panel's perturbations or alone."""
    config = _panel(rng, family, assay)
    perturbations = _choose(rng, {config.perturbations: 0.55, max(2, config.genes // 5): 0.2, 0: 0.25})
    courses = _size(rng, 2, 20) if rng.random() < 0.5 else int(np.clip(config.genes // 10, 4, 12))
    return replace(config, perturbations=perturbations, courses=courses)


def _stimuli(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure steady states under unknown stimuli, mostly alone."""
    config = _panel(rng, family, assay)
    perturbations = config.perturbations * (rng.random() < 0.3)
    return replace(config, perturbations=perturbations, stimuli=_size(rng, 30, 220))


_DESIGNS = {"panel": _panel, "screen": _screen, "few": _few_perturbations, "compendium": _compendium}
_DESIGNS |= {"courses": _courses, "stimuli": _stimuli}
# The relative frequency of each (family, design).
_KINDS = {
    ("kinetic", "panel"): 0.27,
    ("kinetic", "courses"): 0.16,
    ("kinetic", "stimuli"): 0.04,
    ("log", "courses"): 0.025,
    ("log", "stimuli"): 0.01,
    ("kinetic", "screen"): 0.01,
    ("kinetic", "few"): 0.02,
    ("kinetic", "compendium"): 0.06,
    ("log", "panel"): 0.05,
    ("log", "screen"): 0.08,
    ("log", "few"): 0.08,
    ("log", "compendium"): 0.08,
    ("paper", "panel"): 0.12,
    ("noise", "panel"): 0.03,
    ("noise", "few"): 0.01,
}
_MISLEADING_KINDS = {
    ("noise", "outliers"): 0.4,
    ("kinetic", "outliers"): 0.15,
    ("paper", "outliers"): 0.1,
    ("kinetic", "recoveries"): 0.35,
}
_ASSAYS = {
    "paper": {"exact": 1.0},
    "kinetic": {"intensities": 0.85, "arrays": 0.05, "counts": 0.07, "cells": 0.03},
    "log": {"arrays": 0.3, "fold-changes": 0.2, "counts": 0.22, "log-counts": 0.12, "cells": 0.1, "intensities": 0.06},
    "noise": {"intensities": 0.5, "arrays": 0.25, "counts": 0.25},
}


def training_example(seed: int) -> TrainingExample:
    """Draw a study from the main training mix."""
    rng = np.random.default_rng(seed)
    family, design = _choose(rng, _KINDS)
    unsuited = ("cells", "fold-changes") if design in ("compendium", "courses", "stimuli") else ()
    assay = _choose(rng, {name: weight for name, weight in _ASSAYS[family].items() if name not in unsuited})
    config = _DESIGNS[design](rng, family, assay)
    p_artefacts = {"noise": 0.8, "log": 0.4}.get(family, 0.08)
    config = replace(
        config,
        batches=rng.random() < p_artefacts,
        pairs=config.perturbations // 2 * (rng.random() < 0.06),
        outlier_fraction=log_uniform(rng, 3e-4, 0.1 if family == "noise" else 0.01) * (rng.random() < p_artefacts),
    )
    return _example(rng, config, design)


def misleading_example(seed: int) -> TrainingExample:
    """Draw a hard study: outliers that look like responses, or many uninformative courses beside a screen."""
    rng = np.random.default_rng(seed)
    family, design = _choose(rng, _MISLEADING_KINDS)
    if design == "recoveries":
        config = _panel(rng, family, "intensities")
        return _example(rng, replace(config, courses=_size(rng, 8, 30), course_kind="return"), design)
    assay = "exact" if family == "paper" else _choose(rng, {"exact": 0.5, "intensities": 0.3, "counts": 0.2})
    return _example(rng, replace(_panel(rng, family, assay), heavy_tailed_noise=log_uniform(rng, 0.02, 0.3)), design)


def _example(rng: np.random.Generator, config: StudyConfig, design: str) -> TrainingExample:
    """Simulate the study and read it as a user's, perhaps with unmeasured regulators, a regulator list or a prior."""
    family, assay = config.family, config.assay
    table, scale, genes, signs = simulate_study(config, rng)
    names = np.array(genes, dtype=object)
    misses_regulators = design in ("panel", "screen", "few") and family == "log" and rng.random() < 0.35
    if misses_regulators:
        missed = rng.random(config.regulators) < rng.uniform(0.1, 0.8 if design != "panel" else 0.3)
        table = table.drop(columns=names[: config.regulators][missed])
    if config.modes == ("knockdown",) and rng.random() < 0.25:  # CRISPR cuts that are called knockouts
        table["mode"] = table["mode"].str.replace("knockdown", "knockout")
    data = read(table, scale=scale, assay="single-cell" if assay == "cells" else "bulk")

    present = {*data.genes, *data.unmeasured}
    listed = tuple(gene for gene in genes[: config.regulators] if gene in present)
    p_list = {"compendium": 0.95, "screen": 0.65, "few": 0.4 * (config.genes < 1500)}
    has_list = rng.random() < p_list.get(design, 0.15)
    edges = {(names[source], names[target]) for target, source in np.argwhere(signs)}
    edges = {edge for edge in edges if set(edge) <= present}
    prior = _prior(rng, edges, listed, data.genes) if edges and rng.random() < 0.15 else None
    return TrainingExample(data, listed if has_list else None, prior, edges, f"{family} {design}")


def _prior(
    rng: np.random.Generator, edges: set[tuple[str, str]], sources: tuple[str, ...], targets: tuple[str, ...]
) -> pd.DataFrame:
    """Draw a prior network, from worthless to nearly right. False edges may favour true hubs, as in binding data."""
    true = np.array(sorted(edges), dtype=object)
    size, precision = int(len(true) * log_uniform(rng, 0.1, 2)) + 1, max(0, rng.uniform(-0.25, 0.9))
    kept = true[rng.permutation(len(true))[: int(min(size * precision, 0.85 * len(true)))]]
    false_sources = (
        true[:, 0] if rng.random() < 0.4 else sources if rng.random() < 0.5 else sorted({*sources, *targets[:200]})
    )
    false = np.column_stack([rng.choice(false_sources, size - len(kept)), rng.choice(targets, size - len(kept))])
    table = pd.DataFrame(np.vstack([kept, false]), columns=["source", "target"]).drop_duplicates()
    table = table[table["source"] != table["target"]]
    return table.assign(weight=1.0 if rng.random() < 0.7 else rng.uniform(0.2, 1, len(table)))

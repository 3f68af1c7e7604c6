"""The simulated studies that the edge classifier is trained on: every kind that a lab may bring, in that lab's form."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.data.units import merge_samples
from rids_torch.features.candidates import PANEL
from rids_torch.io.read import read
from rids_torch.simulation.screens import random_screen
from rids_torch.simulation.studies import StudyConfig, simulate_study
from rids_torch.simulation.wiring import log_uniform

_MODES = {("knockout",): 0.6, ("knockdown",): 0.25, ("overexpression",): 0.1, ("knockout", "overexpression"): 0.05}


class TrainingExample(NamedTuple):
    """The inputs of a fit, the true (source, target) pairs, and the kind of study, by which scores are grouped."""

    data: Dataset
    regulators: tuple[str, ...] | None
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
    genes = _size(rng, 60, 500 if assay == "cells" else 3000)
    regulators, perturbations = _size(rng, 15, min(120, 0.7 * genes)), _size(rng, 1, 14)
    replicates = _choose(rng, {1: 0.1, 2: 0.25, 3: 0.5, 4: 0.15})
    return StudyConfig(
        family, assay, genes, regulators, rng.uniform(1.3, 4), perturbations, _choose(rng, _MODES), replicates
    )


def _compendium(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    regulators = _size(rng, 25, 300) if rng.random() < 0.9 else _size(rng, 5, 25)
    genes = min(round(regulators * log_uniform(rng, 3, 12)), 1200)
    samples = int(np.clip(regulators * log_uniform(rng, 0.6, 3), 30, 500))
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


def _sparse(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure a small, noisy screen without replicates, in which a few lone responses are all that shows."""
    genes = _size(rng, 15, 110)
    perturbations = genes if rng.random() < 0.7 else round(genes * rng.uniform(0.2, 1))
    degree, noise = rng.uniform(1, 4.5), log_uniform(rng, 0.008, 0.12)
    config = StudyConfig(family, assay, genes, genes, degree, perturbations, any_gene=True, noise_sd=noise)
    return replace(config, edgeless=rng.random() < 0.05)


def _outliers(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure a panel with outliers that look like such responses. Half of these have edges, and half none."""
    config = (_panel if rng.random() < 0.5 else _sparse)(rng, family, assay)
    return replace(config, heavy_tailed_noise=log_uniform(rng, 0.02, 0.3), noise_sd=None, edgeless=rng.random() < 0.5)


def _dense(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure the paper's setting: many regulators a gene, few knockouts, and little noise or none."""
    genes, noise = _size(rng, 60, 120), log_uniform(rng, 1e-4, 0.01) * (rng.random() < 0.25)
    perturbations, graph = round(genes * log_uniform(rng, 0.08, 0.55)), _choose(rng, {"regular": 0.65, "er": 0.35})
    return StudyConfig(family, assay, genes, genes, rng.uniform(6, 14), perturbations, graph=graph, noise_sd=noise)


def _recoveries(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure a panel beside many courses that only recover from a displaced start, and so say little."""
    return replace(_panel(rng, family, assay), courses=_size(rng, 4, 30), course_kind="return")


def _signalling(rng: np.random.Generator, family: str, assay: str) -> StudyConfig:
    """Configure a dozen or two proteins, of which a few are inhibited or activated in very many cells."""
    genes = _size(rng, 8, 25)
    return StudyConfig(family, assay, genes, genes, rng.uniform(1.2, 2.5), _size(rng, 3, 8), _choose(rng, _MODES))


_DESIGNS = {"panel": _panel, "screen": _screen, "few": _few_perturbations, "compendium": _compendium}
_DESIGNS |= {"courses": _courses, "stimuli": _stimuli, "sparse": _sparse, "outliers": _outliers, "dense": _dense}
_DESIGNS |= {"recoveries": _recoveries, "signalling": _signalling}
# The relative frequency of each (family, design).
_KINDS = {
    ("kinetic", "panel"): 0.26,
    ("kinetic", "courses"): 0.12,
    ("kinetic", "recoveries"): 0.08,
    ("kinetic", "stimuli"): 0.035,
    ("kinetic", "screen"): 0.01,
    ("kinetic", "few"): 0.02,
    ("kinetic", "compendium"): 0.08,
    ("kinetic", "signalling"): 0.005,
    ("kinetic", "outliers"): 0.035,
    ("log", "courses"): 0.02,
    ("log", "stimuli"): 0.01,
    ("log", "panel"): 0.045,
    ("log", "screen"): 0.08,
    ("log", "few"): 0.08,
    ("log", "compendium"): 0.1,
    ("log", "signalling"): 0.005,
    ("paper", "panel"): 0.05,
    ("paper", "sparse"): 0.08,
    ("paper", "dense"): 0.08,
    ("paper", "outliers"): 0.065,
    ("noise", "panel"): 0.02,
    ("noise", "few"): 0.01,
    ("noise", "outliers"): 0.015,
    ("genome", "screen"): 0.03,
}
_LARGE_SCREENS = 0.12  # of those of a genome, the share with over a thousand perturbations, which are slow
_ASSAYS = {
    "paper": {"exact": 1.0},
    "kinetic": {"intensities": 0.85, "arrays": 0.05, "counts": 0.07, "cells": 0.03},
    "log": {
        "arrays": 0.3,
        "fold-changes": 0.2,
        "counts": 0.18,
        "shallow-counts": 0.05,
        "log-counts": 0.11,
        "cells": 0.14,
        "intensities": 0.05,
    },
    "noise": {"intensities": 0.5, "arrays": 0.25, "counts": 0.25},
}


def training_example(seed: int) -> TrainingExample:
    """Draw a study from the training mix."""
    rng = np.random.default_rng(seed)
    family, design = _choose(rng, _KINDS)
    if family == "genome":
        return _genome_screen(rng)
    assay = _assay(rng, family, design)
    config = _DESIGNS[design](rng, family, assay)
    if design not in ("sparse", "outliers", "dense", "recoveries", "signalling"):
        config = _with_complications(rng, config, design)
    return _example(rng, config, design)


def _assay(rng: np.random.Generator, family: str, design: str) -> str:
    if family != "paper" and design in ("outliers", "recoveries", "signalling"):
        outliers = _choose(rng, {"exact": 0.5, "intensities": 0.3, "counts": 0.2})
        return {"outliers": outliers, "recoveries": "intensities", "signalling": "cytometry"}[design]
    unsuited = ("cells", "fold-changes") if design in ("compendium", "courses", "stimuli") else ()
    return _choose(rng, {name: weight for name, weight in _ASSAYS[family].items() if name not in unsuited})


def _with_complications(rng: np.random.Generator, config: StudyConfig, design: str) -> StudyConfig:
    """Add, each to some studies: batches, pairs, outliers, failed constructs, lanes, and contexts or clones."""
    p_artefacts = {"noise": 0.8, "log": 0.4}.get(config.family, 0.08)
    most_outliers = 0.1 if config.family == "noise" else 0.01
    config = replace(
        config,
        batches=rng.random() < p_artefacts,
        pairs=config.perturbations // 2 * (rng.random() < 0.06),
        outlier_fraction=log_uniform(rng, 3e-4, most_outliers) * (rng.random() < p_artefacts),
        failures=rng.uniform(0, 0.4) * (rng.random() < (0.6 if config.assay == "cells" else 0.05)),
        lanes=_size(rng, 1, 48) if config.assay == "cells" else 1,
    )
    if design != "few" or config.assay in ("cells", "fold-changes"):
        return config
    clone_sd = log_uniform(rng, 0.03, 0.25) * (rng.random() < 0.2)
    return replace(config, contexts=_choose(rng, {1: 0.8, 2: 0.15, 3: 0.05}), clone_sd=clone_sd)


def _genome_screen(rng: np.random.Generator) -> TrainingExample:
    """Draw a screen of hundreds of knockdowns or more, as one pseudobulk sample each."""
    perturbations = _size(rng, 1050, 1600) if rng.random() < _LARGE_SCREENS else _size(rng, 60, 500)
    genes = min(round(perturbations * log_uniform(rng, 1, 5)), 2600 if perturbations > 1000 else 1000)
    screen = random_screen(
        rng, perturbations, genes, log_uniform(rng, 0.7, 12), rng.uniform(0, 0.8), log_uniform(rng, 0.2, 3)
    )
    table, cells = screen.pseudobulk(rng, _size(rng, 30, 200)), rng.random() < 0.8
    data = read(table, scale="counts", assay="bulk", mode="knockdown", genes_in="columns")
    if cells:  # as the reader pools them, with one sample of all the controls
        data = merge_samples(data, pd.factorize(pd.Series(data.conditions))[0])
        data = replace(data, variance=data.values.clip(min=1) / data.depth[:, None])  # type: ignore[index]
    return TrainingExample(data, data.perturbed if perturbations > 1000 else None, screen.edges, "genome screen")


def _example(rng: np.random.Generator, config: StudyConfig, design: str) -> TrainingExample:
    """Simulate the study and read it as a user's, perhaps with unmeasured regulators or a list of regulators."""
    family, assay = config.family, config.assay
    table, scale, genes, signs = simulate_study(config, rng)
    names = np.array(genes, dtype=object)
    misses_regulators = design in ("panel", "screen", "few") and family == "log" and rng.random() < 0.35
    if misses_regulators:
        missed = rng.random(config.regulators) < rng.uniform(0.1, 0.8 if design != "panel" else 0.3)
        table = table.drop(columns=names[: config.regulators][missed])
    if config.modes == ("knockdown",) and rng.random() < 0.25:  # CRISPR cuts that are called knockouts
        table["mode"] = table["mode"].str.replace("knockdown", "knockout")
    data = read(table, scale=scale, assay="single-cell" if assay in ("cells", "cytometry") else "bulk")

    present = {*data.genes, *data.unmeasured}
    listed = tuple(gene for gene in genes[: config.regulators] if gene in present)
    p_list = {"compendium": 0.95, "screen": 0.65, "few": 0.4 * (config.genes < 1500)}
    has_list = rng.random() < p_list.get(design, 0.15)
    edges = {(names[source], names[target]) for target, source in np.argwhere(signs)}
    edges = {edge for edge in edges if set(edge) <= present}
    regulators = listed if has_list else None
    if not has_list and design in ("few", "panel") and rng.random() < (0.4 if design == "few" else 0.04):
        # Either set of candidates at any size, so that the answer does not jump where a panel ends.
        regulators = tuple(sorted(present)) if PANEL < len(present) < 3 * PANEL else data.perturbed
    return TrainingExample(data, regulators, edges, f"{family} {design}")

"""Simulated studies as the judge meets them: the evidence that a fit gathers, beside the truth."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from common.command import each
from torch import Tensor

from rids_torch.de.estimate import estimate_effects
from rids_torch.features.build import build_features
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.nn.response import PowerLaw
from rids_torch.runtime.job import Job
from rids_torch.settings import resolve
from rids_torch.simulation.training_mix import TrainingExample

PANEL = 130  # genes; larger studies are taught on shorter lists, to save time
_SHORT = 48


class Example(NamedTuple):
    """``truth`` is [genes, list]; ``edges`` counts the true ones that are not listed too."""

    evidence: EdgeFeatures
    truth: Tensor
    edges: int
    kind: str


def example(study: TrainingExample) -> Example:
    with warnings.catch_warnings(action="ignore"):
        effects = estimate_effects(study.data)
        gathered = build_features(study.data, effects, study.regulators, study.prior, PowerLaw(), Job(resolve({})))
    evidence, index = gathered.evidence, gathered.scaled.index
    if len(index) > PANEL:
        evidence = evidence.shortened(_SHORT)
    true = torch.zeros(len(index), len(index), dtype=torch.bool)
    true[[index[target] for _, target in study.edges], [index[source] for source, _ in study.edges]] = True
    true = true[:, evidence.regulators] & gathered.equations.allowed(slice(None))
    return Example(evidence.to(torch.bfloat16), true.gather(1, evidence.candidates), int(true.sum()), study.kind)


def _prepare(folder: Path, draw: Callable[[int], TrainingExample], seed: int) -> None:
    """Keep one example in ``folder``, unless it is there already."""
    file = folder / f"{seed}.pt"
    if not file.exists():
        torch.save(example(draw(seed)), file.with_suffix(".partial"))
        file.with_suffix(".partial").replace(file)


def examples(folder: Path, draw: Callable[[int], TrainingExample], seeds: range) -> list[Example]:
    """They are kept in ``folder`` as pickles, so it must be one that only this has filled."""
    folder.mkdir(parents=True, exist_ok=True)
    each(_prepare, [(folder, draw, seed) for seed in seeds])
    return [torch.load(folder / f"{seed}.pt", weights_only=False) for seed in seeds]

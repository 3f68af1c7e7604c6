"""Turn simulated studies into the classifier's training examples: the features that a fit computes, with labels."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from common.command import each
from common.ours import default_features
from torch import Tensor

from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.simulation.training_mix import TrainingExample

_MAX_PANEL_SIZE = 130  # genes; larger studies keep fewer candidates, to save time
_SHORT_LIST_LENGTH = 48  # candidates for each gene of those studies


class Example(NamedTuple):
    """One study's edge features and labels.

    Attributes:
        truth: [genes, candidates], whether each candidate is a true edge.
        edges: the number of true edges, with those that are not candidates.
        kind: the kind of study, by which scores are reported.
    """

    evidence: EdgeFeatures
    truth: Tensor
    edges: int
    kind: str


def example(study: TrainingExample) -> Example:
    """Compute a study's features, in bfloat16, and label its candidate edges."""
    with warnings.catch_warnings(action="ignore"):
        feature_set = default_features(study.data, study.regulators)
    evidence, index = feature_set.evidence, feature_set.scaled.index
    if len(index) > _MAX_PANEL_SIZE:
        evidence = evidence.shortened(_SHORT_LIST_LENGTH)
    true = torch.zeros(len(index), len(index), dtype=torch.bool)
    true[[index[target] for _, target in study.edges], [index[source] for source, _ in study.edges]] = True
    true = true[:, evidence.regulators] & feature_set.equations.allowed(slice(None))
    return Example(evidence.to(torch.bfloat16), true.gather(1, evidence.candidates), int(true.sum()), study.kind)


def _cache_example(folder: Path, draw: Callable[[int], TrainingExample], seed: int) -> None:
    """Save one example in ``folder``, unless it is there already."""
    file = folder / f"{seed}.pt"
    if not file.exists():
        torch.save(example(draw(seed)), file.with_suffix(".partial"))
        file.with_suffix(".partial").replace(file)


def cache_examples(folder: Path, draw: Callable[[int], TrainingExample], seeds: range) -> None:
    """Save the example of each seed in ``folder``, with one process per core."""
    folder.mkdir(parents=True, exist_ok=True)
    each(_cache_example, [(folder, draw, seed) for seed in seeds])


def load_examples(folder: Path, seeds: range) -> list[Example]:
    """Read cached examples. They are pickles, so nothing but ``cache_examples`` may have filled ``folder``."""
    return [torch.load(folder / f"{seed}.pt", weights_only=False) for seed in seeds]

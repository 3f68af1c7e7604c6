"""The default method of rids-torch on a study: whole, or only as far as a script needs it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from torch import nn

from common.datasets import Study
from rids_torch.analysis.method_output import MethodOutput
from rids_torch.analysis.metrics import accuracy
from rids_torch.classifier.inference import load_classifier
from rids_torch.data.dataset import Dataset
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.responses import Responses
from rids_torch.features.build import FeatureSet, build_features
from rids_torch.nn.response import RESPONSES, PowerLaw
from rids_torch.output.run import with_gene_names
from rids_torch.pipeline import Known, fit_default, of_expressed_genes, responses_of
from rids_torch.runtime.job import Job
from rids_torch.settings import resolve


def default_features(data: Dataset, regulators: Sequence[str] | None) -> FeatureSet:
    """Compute the features that a fit with the default settings gives its classifier."""
    responses = default_responses(data)
    return build_features(responses.data, responses.effects, regulators, None, PowerLaw(), Job(resolve({})))


def default_responses(data: Dataset) -> Responses:
    return of_expressed_genes(responses_of(data, estimate_effects(data)), PowerLaw())


def fit(
    study: Study, classifier: nn.Module | None = None, prior: pd.DataFrame | None = None, **options: Any
) -> MethodOutput:
    """Train what ``rids fit`` trains, without its checks. The gold standard is not passed on."""
    settings = resolve(options)
    response = RESPONSES[str(settings.response)]()
    output = fit_default(
        study.data, Known(study.regulators, prior), response, load_classifier(classifier), Job(settings)
    )
    return replace(output, edges=with_gene_names(output.edges, output.model.genes))


def rank(study: Study, **options: Any) -> MethodOutput:
    """Rank the edges as ``fit`` does, but train for just one step: the classifier has ranked them before that."""
    return fit(study, steps=1, **options)


def areas(edges: pd.DataFrame, study: Study) -> dict[str, float]:
    """Return the areas under the precision–recall and ROC curves of a ranked edge list."""
    scored = accuracy(edges, study.gold, study.top, strict=False)
    return {"AUPR": scored.aupr, "AUROC": scored.auroc}

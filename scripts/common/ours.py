"""Our default method on a study."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
from torch import nn

from common.datasets import Study
from rids_torch.analysis.metrics import accuracy
from rids_torch.classifier.inference import load_classifier
from rids_torch.de.estimate import estimate_effects
from rids_torch.nn.response import RESPONSES
from rids_torch.output.run import with_gene_names
from rids_torch.pipeline import fit_default
from rids_torch.runtime.job import Job
from rids_torch.settings import resolve
from rids_torch.training.steps import Trained


def fit(
    study: Study, classifier: nn.Module | None = None, prior: pd.DataFrame | None = None, **options: Any
) -> Trained:
    """What ``rids fit`` trains, without the steady-state check. The gold standard is not passed on."""
    settings = resolve(options)
    response = RESPONSES[str(settings.response)]()
    effects = estimate_effects(study.data)
    trained = fit_default(
        study.data, effects, study.regulators, prior, response, load_classifier(classifier), Job(settings)
    )
    return replace(trained, edges=with_gene_names(trained.edges, trained.model.genes))


def rank(study: Study, **options: Any) -> Trained:
    """The same ranking, sooner: the judge has ranked the edges before A is trained."""
    return fit(study, steps=1, **options)


def areas(edges: pd.DataFrame, study: Study) -> dict[str, float]:
    scored = accuracy(edges, study.gold, study.top, strict=False)
    return {"AUPR": scored.aupr, "AUROC": scored.auroc}

"""Our default estimator on a study, with any of its parts switched off."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd
import torch

from common.datasets import Study
from rids_torch.analysis.metrics import accuracy
from rids_torch.fitting.default import DefaultEstimator
from rids_torch.fitting.progress import Progress
from rids_torch.fitting.team import Team
from rids_torch.fitting.training import Trained, train
from rids_torch.judge.score import Recipe
from rids_torch.model.response import RESPONSES
from rids_torch.output.run import named
from rids_torch.settings import resolve


def estimator_for(
    study: Study, recipe: Recipe | None = None, prior: pd.DataFrame | None = None, **options: Any
) -> DefaultEstimator:
    """The gold standard is not passed on."""
    settings, team = resolve(options), Team(torch.device("cpu"))
    response = RESPONSES[str(settings.response)]()
    return DefaultEstimator(study.data, study.regulators, response, settings, team, prior, recipe or Recipe())


def fit(study: Study, **options: Any) -> Trained:
    """What ``rids fit`` trains, without the steady-state check."""
    trained = train(estimator_for(study, **options), Progress())
    return replace(trained, edges=named(trained.edges, trained.model.genes))


def areas(edges: pd.DataFrame, study: Study) -> dict[str, float]:
    scored = accuracy(edges, study.gold, study.top, strict=False)
    return {"AUPR": scored.aupr, "AUROC": scored.auroc}

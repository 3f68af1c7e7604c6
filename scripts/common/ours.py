"""Our default method on a study, with any of its parts switched off."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from common.datasets import Study
from rids_torch.analysis.metrics import accuracy
from rids_torch.evidence.effects.estimate import estimate_effects
from rids_torch.fitting.default import fit_default
from rids_torch.fitting.job import Job
from rids_torch.fitting.steps import Trained
from rids_torch.judge.score import Recipe
from rids_torch.model.response import RESPONSES
from rids_torch.output.run import named
from rids_torch.settings import resolve


def fit(study: Study, recipe: Recipe | None = None, prior: pd.DataFrame | None = None, **options: Any) -> Trained:
    """What ``rids fit`` trains, without the steady-state check. The gold standard is not passed on."""
    settings = resolve(options)
    response = RESPONSES[str(settings.response)]()
    effects = estimate_effects(study.data)
    trained = fit_default(study.data, effects, study.regulators, prior, response, Job(settings), recipe or Recipe())
    return replace(trained, edges=named(trained.edges, trained.model.genes))


def areas(edges: pd.DataFrame, study: Study) -> dict[str, float]:
    scored = accuracy(edges, study.gold, study.top, strict=False)
    return {"AUPR": scored.aupr, "AUROC": scored.auroc}

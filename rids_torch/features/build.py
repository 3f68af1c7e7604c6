"""The first half of the default method: from the effects to the evidence for each edge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
from torch import Tensor, nn

from rids_torch.data.dataset import Dataset
from rids_torch.de.estimate import Effects
from rids_torch.features.candidates import choose_candidates
from rids_torch.features.coexpression import covariation
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.features.lagged_regression import Lags
from rids_torch.features.node_features import assemble_features
from rids_torch.features.perturbation_response import perturbation_response
from rids_torch.features.prior import prior_hints, with_prior_signs
from rids_torch.features.regression.fit import regress
from rids_torch.features.regression.message_passing import PASSES
from rids_torch.features.screening import screen
from rids_torch.features.shortlist import shortlist
from rids_torch.features.time_courses import TimeSteps, thinned, time_courses, with_steps
from rids_torch.nn.response import Normalised
from rids_torch.runtime.job import Chunks, Job
from rids_torch.training.equations import Equations
from rids_torch.training.penalties import lightly_penalised
from rids_torch.training.scaled_data import ScaledData, standardise
from rids_torch.training.steps import build_equations, train_response

_SHRINKAGE = 0.3  # the pull of log b toward where it started, while a response is learned


class FeatureSet(NamedTuple):
    """``effect`` is [genes, list]: the regression's weight on h, for each of the evidence's candidates."""

    scaled: ScaledData
    equations: Equations
    courses: TimeSteps | None
    chunks: Chunks
    evidence: EdgeFeatures
    effect: Tensor
    estimates: dict[str, Any]


def build_features(
    data: Dataset,
    effects: Effects,
    regulators: Sequence[str] | None,
    prior: pd.DataFrame | None,
    response: nn.Module,
    job: Job,
) -> FeatureSet:
    job.progress.stage("screening the pairs")
    scaled = standardise(data, effects)
    regulators = regulators or choose_candidates(data, scaled, prior)
    courses = time_courses(data, scaled, regulators)
    rows = scaled if courses is None else with_steps(scaled, courses)
    equations = _equations(scaled, rows, regulators, response, job)
    equations = train_response(equations, scaled, job, lightly_penalised, _SHRINKAGE)
    chunks = job.chunks(len(scaled.genes), max(equations.inputs.shape))

    direct = perturbation_response(effects, scaled, equations.regulators)
    hints = None if prior is None else prior_hints(prior, scaled, equations.regulators)
    together = covariation(thinned(scaled, courses) if courses else scaled, equations.regulators, equations.inputs)
    lags = Lags(courses, equations.regulators, equations.inputs) if courses else None
    lists = chunks.here(lambda _, own: screen(equations, direct, together, lags, hints, own))

    job.progress.stage("regressing", 1 + PASSES)
    regression = regress(rows, equations, direct, hints, lists, chunks)
    equations = equations.balanced(regression.prior.log_b)

    job.progress.stage("weighing the evidence", 2)
    listed = shortlist(equations, direct, regression, together, lags, chunks)
    evidence = assemble_features(listed, effects, scaled, equations, direct, regression, together, courses)
    evidence, effect = with_prior_signs(evidence, listed.effect, prior, scaled)
    estimates = {
        "power": scaled.units.power,
        "common_b": equations.log_b.exp()[0].tolist(),
        "response_width": direct.width,
        "activating_share": regression.prior.activating,
        "prior_trust": None if prior is None else regression.prior.trust,
        "common_tau": courses and courses.tau,
    }
    return FeatureSet(scaled, equations, courses, chunks, evidence, effect, estimates)


def _equations(
    scaled: ScaledData, rows: ScaledData, regulators: Sequence[str], response: nn.Module, job: Job
) -> Equations:
    """A gene that never moves neither regulates nor is regulated."""
    equations = build_equations(rows, regulators, Normalised(response), job, basal_rate=True)
    regulated, acting = equations.regulated & scaled.responds, scaled.moves[equations.regulators]
    return replace(equations, regulated=regulated, acting=acting).balanced(equations.log_b)

"""The first half of the default method: from the effects to the evidence for each edge."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
from torch import Tensor, nn

from rids_torch.evidence.candidates import choose_candidates
from rids_torch.evidence.courses import Courses, thinned, time_courses, with_steps
from rids_torch.evidence.covariation import covariation
from rids_torch.evidence.direct import direct_response
from rids_torch.evidence.dossier import Evidence
from rids_torch.evidence.effects.estimate import Effects
from rids_torch.evidence.facts import dossier
from rids_torch.evidence.frame import Frame, standard_frame
from rids_torch.evidence.hints import prior_hints, with_prior_signs
from rids_torch.evidence.lags import Lags
from rids_torch.evidence.posterior import PASSES
from rids_torch.evidence.regression import regress
from rids_torch.evidence.screening import screen
from rids_torch.evidence.shortlist import shortlist
from rids_torch.fitting.job import Chunks, Job
from rids_torch.fitting.steps import learn_curve, pose_equations
from rids_torch.judge.penalties import lightly_penalised
from rids_torch.model.response import Normalised
from rids_torch.solvers.equations import Equations
from rids_torch.study.dataset import Dataset

_SHRINKAGE = 0.3  # the pull of log b toward where it started, while a response is learned


class Gathered(NamedTuple):
    """``effect`` is [genes, list]: the regression's weight on h, for each of the evidence's candidates."""

    frame: Frame
    equations: Equations
    courses: Courses | None
    chunks: Chunks
    evidence: Evidence
    effect: Tensor
    estimates: dict[str, Any]


def gather_evidence(
    data: Dataset,
    effects: Effects,
    regulators: Sequence[str] | None,
    prior: pd.DataFrame | None,
    response: nn.Module,
    job: Job,
) -> Gathered:
    job.progress.stage("screening the pairs")
    frame = standard_frame(data, effects)
    regulators = regulators or choose_candidates(data, frame, prior)
    courses = time_courses(data, frame, regulators)
    rows = frame if courses is None else with_steps(frame, courses)
    equations = _equations(frame, rows, regulators, response, job)
    equations = learn_curve(equations, frame, job, lightly_penalised, _SHRINKAGE)
    chunks = job.chunks(len(frame.genes), max(equations.inputs.shape))

    direct = direct_response(effects, frame, equations.regulators)
    hints = None if prior is None else prior_hints(prior, frame, equations.regulators)
    together = covariation(thinned(frame, courses) if courses else frame, equations.regulators, equations.inputs)
    lags = Lags(courses, equations.regulators, equations.inputs) if courses else None
    lists = chunks.here(lambda _, own: screen(equations, direct, together, lags, hints, own))

    job.progress.stage("regressing", 1 + PASSES)
    regression = regress(rows, equations, direct, hints, lists, chunks)
    equations = equations.balanced(regression.prior.log_b)

    job.progress.stage("weighing the evidence", 2)
    listed = shortlist(equations, direct, regression, together, lags, chunks)
    evidence = dossier(listed, effects, frame, equations, direct, regression, together, courses)
    evidence, effect = with_prior_signs(evidence, listed.effect, prior, frame)
    estimates = {
        "power": frame.units.power,
        "common_b": equations.log_b.exp()[0].tolist(),
        "response_width": direct.width,
        "activating_share": regression.prior.activating,
        "prior_trust": None if prior is None else regression.prior.trust,
        "common_tau": courses and courses.tau,
    }
    return Gathered(frame, equations, courses, chunks, evidence, effect, estimates)


def _equations(frame: Frame, rows: Frame, regulators: Sequence[str], response: nn.Module, job: Job) -> Equations:
    """A gene that never moves neither regulates nor is regulated."""
    equations = pose_equations(rows, regulators, Normalised(response), job, basal_rate=True)
    regulated, acting = equations.regulated & frame.responds, frame.moves[equations.regulators]
    return replace(equations, regulated=regulated, acting=acting).balanced(equations.log_b)

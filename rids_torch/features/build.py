"""Compute the edge features from the effects, by calling each source of features in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.data.dataset import Dataset
from rids_torch.de.estimate import Effects
from rids_torch.de.responses import Responses
from rids_torch.features.candidates import choose_candidates
from rids_torch.features.coexpression import Profiles, covariation
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.features.lagged_regression import Lags
from rids_torch.features.node_features import assemble_features
from rids_torch.features.perturbation_response import PerturbationResponse, perturbation_response
from rids_torch.features.regression.fit import regress, rounds
from rids_torch.features.screening import Screened, screen
from rids_torch.features.shortlist import shortlist
from rids_torch.features.time_courses import TimeSteps, thinned, time_courses, with_steps
from rids_torch.nn.response import Normalised
from rids_torch.ranking import Ranking
from rids_torch.runtime.chunks import ByChunk
from rids_torch.runtime.job import Job
from rids_torch.runtime.progress import Stage
from rids_torch.stats import float_type
from rids_torch.training.equations import Equations, build_equations
from rids_torch.training.penalties import with_pilot_penalties
from rids_torch.training.scaled_data import ScaledData, standardise
from rids_torch.training.shared_parameters import train_shared_parameters

_SHRINKAGE = 0.3  # of log b toward its initial value, while a response is learned; a rule of thumb


class FeatureSet(NamedTuple):
    """The classifier's input, with its by-products.

    Attributes:
        scaled, courses: the study on the network's scale, and the steps of its time courses, if any.
        equations: at the common b that the sparse regression learned.
        chunks: the partition of the target genes.
        evidence: the features of each gene's candidate edges.
        coefficients: [genes, candidates], the sparse regression's weight on h for each of those edges.
        estimates: what was learned about the study as a whole, for ``run.json``.
    """

    scaled: ScaledData
    equations: Equations
    courses: TimeSteps | None
    chunks: ByChunk
    evidence: EdgeFeatures
    coefficients: Tensor
    estimates: dict[str, Any]


class TrainingSet(NamedTuple):
    """What a network is trained on. The fields are as in ``FeatureSet``, but for all genes and regulators."""

    scaled: ScaledData
    equations: Equations
    courses: TimeSteps | None

    @property
    def control(self) -> Tensor:
        """The unperturbed level of each gene, [genes]."""
        return self.equations.tensor(self.scaled.contrasts.control)


def build_features(
    data: Dataset,
    effects: Effects,
    regulators: Sequence[str] | None,
    prior: pd.DataFrame | None,
    response: nn.Module,
    job: Job,
    bound: Sequence[str] = (),
) -> FeatureSet:
    """Choose each gene's candidate regulators, and compute the features of those edges.

    Features that are cheap for all pairs screen the regulators. A sparse regression then runs on those that pass, and
    the best of them by any feature are the candidates. ``response`` is trained in place, if it has parameters.
    The ``prior`` only helps to choose the regulators, and those whose binding is known (``bound``) always join them.
    """
    job.progress.begin(Stage.SCREENING)
    scaled = standardise(data, effects, dtype=_level_type(data, job))
    regulators = [gene for gene in regulators or () if gene in scaled.index] or choose_candidates(data, scaled, prior)
    regulators = list(dict.fromkeys([*regulators, *(gene for gene in bound if gene in scaled.index)]))
    courses = time_courses(data, scaled, regulators)
    samples = scaled if courses is None else with_steps(scaled, courses)
    equations = _default_equations(scaled, samples, regulators, response, job)
    equations = train_shared_parameters(equations, scaled, job, with_pilot_penalties, _SHRINKAGE)
    chunks = job.chunks(len(scaled.genes), max(equations.inputs.shape))

    direct, profiles, screened = _screen_all_pairs(effects, scaled, equations, courses, chunks)

    job.progress.begin(Stage.REGRESSION, 2 + rounds(equations))
    regression = regress(samples, equations, direct, {chunk: each.lists for chunk, each in screened.items()}, chunks)
    equations = equations.with_column_scaling(regression.prior.log_b)

    job.progress.begin(Stage.FEATURES, 2)
    candidates = shortlist(equations, direct, regression, profiles, screened, chunks)
    features = assemble_features(candidates, effects, scaled, equations, direct, regression, profiles, courses)
    estimates = {
        "power": scaled.units.power,
        "common_b": equations.log_b.exp()[0].tolist(),
        "response_width": direct.width,
        "activating_share": regression.prior.activating,
        "common_tau": courses and courses.tau,
    }
    return FeatureSet(scaled, equations, courses, chunks, features, candidates.effect, estimates)


def _level_type(data: Dataset, job: Job) -> type:
    """Return float32 for the levels of a large study, unless it is to be trained in float64."""
    return np.float64 if job.dtype == torch.float64 else float_type(data.values.size)


def _screen_all_pairs(
    effects: Effects, scaled: ScaledData, equations: Equations, courses: TimeSteps | None, chunks: ByChunk
) -> tuple[PerturbationResponse, Profiles, dict[int, Screened]]:
    """Screen this rank's chunks. What that takes for all pairs, which is gigabytes in a screen, is freed on return."""
    coexpression = covariation(thinned(scaled, courses) if courses else scaled, equations.regulators, equations.inputs)
    direct = perturbation_response(effects, scaled, equations.regulators)
    lags = Lags(courses, equations.regulators, equations.inputs) if courses else None
    screened = chunks.here(lambda _, targets: screen(equations, direct, coexpression, lags, targets))
    return direct, coexpression.profiles, screened


def training_set(features: FeatureSet, ranking: Ranking, study: Responses, job: Job) -> tuple[TrainingSet, Ranking]:
    """Set up the equations for all genes of the ``study`` and all regulators of the ranking, and restate it for those.

    A gene that is not expressed gets no edge, and a regulator that only a prior knows becomes a gene that never varies.
    """
    data, old = study.data, features.equations
    measured = set(data.genes)
    unmeasured = tuple(gene for gene in ranking.genes if gene not in measured)
    genes, scaled, courses = (*data.genes, *unmeasured), features.scaled, features.courses
    if genes == scaled.genes and len(ranking.regulators) == len(old.regulators):
        return TrainingSet(scaled, old, courses), ranking
    if genes != scaled.genes:
        classified = [scaled.genes[gene] for gene in old.regulators]
        scaled = standardise(data, study.effects, unmeasured, power=scaled.units.power, dtype=_level_type(data, job))
        if courses and (steps := time_courses(data, scaled, classified)):
            courses = replace(steps, tau=courses.tau)
    samples = scaled if courses is None else with_steps(scaled, courses)
    equations = _default_equations(
        scaled, samples, ranking.regulator_names, cast(Normalised, old.response).response, job
    )
    equations = replace(equations.with_column_scaling(old.log_b), pilot=old.pilot)
    return TrainingSet(scaled, equations, courses), ranking.widened(genes)


def _default_equations(
    scaled: ScaledData, samples: ScaledData, regulators: Sequence[str], response: nn.Module, job: Job
) -> Equations:
    """Set up the equations with a basal rate. A gene that never varies neither regulates nor is regulated."""
    equations = build_equations(samples, regulators, Normalised(response), job, basal_rate=True)
    return replace(
        equations,
        can_be_regulated=equations.can_be_regulated & scaled.varies_unperturbed,
        can_regulate=scaled.varies[equations.regulators],
    ).with_column_scaling(equations.log_b)

"""The default method, as named steps. docs/reference/method.md explains each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.analysis.edges import edge_weights, explain, rank_edges, weight_snapshots, with_probabilities
from rids_torch.analysis.expected_gain import expected_gains
from rids_torch.analysis.intervals import weight_variances
from rids_torch.analysis.method_output import MethodOutput
from rids_torch.analysis.model import FittedModel, fitted_model
from rids_torch.classifier.inference import edge_logits, outside_training_range
from rids_torch.classifier.model import EdgeClassifier
from rids_torch.data.dataset import Dataset
from rids_torch.data.units import independent_samples
from rids_torch.de.contexts import across_contexts
from rids_torch.de.estimate import Effects, estimate_effects
from rids_torch.de.profiles import without_covariates
from rids_torch.features.build import FeatureSet, build_features
from rids_torch.features.experiments import experiments
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.paper.solvers.dispatch import solve
from rids_torch.prior.learn import Learned, learn_from_prior, prior_channel, resembled_targets
from rids_torch.runtime.job import Job
from rids_torch.runtime.progress import Stage
from rids_torch.training.penalties import likely_edges, penalised, steady_state_penalties
from rids_torch.training.per_gene import train_per_gene
from rids_torch.training.problem import Problem
from rids_torch.training.stability import stabilise
from rids_torch.training.steady_state import SteadyStateTrainer
from rids_torch.training.steady_state_loop import SAVED_NAME, JointTraining, run_steady_state_training
from rids_torch.training.steady_state_model import SteadyStateModel


def fit_default(
    data: Dataset,
    regulators: Sequence[str] | None,
    prior: pd.DataFrame | None,
    response: nn.Module,
    classifier: nn.Module,
    job: Job,
) -> MethodOutput:
    """Infer a network: a classifier ranks the edges, and A, b and τ are then trained on the likely ones."""
    effects = differential_expression(data, job)
    if prior is not None and regulators is not None:
        prior = prior[prior["source"].isin(regulators)]
    samples = without_covariates(independent_samples(data))  # one network serves all contexts
    pooled = across_contexts(effects)
    features = build_features(samples, pooled, regulators, prior, response, job)
    logits = classify_edges(features, classifier, prior, job)
    features, logits, prior_test, regulons = add_prior(samples, pooled, prior, classifier, features, logits, job)
    network, tables = warm_start(features, logits, job)  # A, at one common b
    loop_gain, damping = stabilise(network, features.control)
    joint, offsets = train_steady_states(network, features, logits, job)  # A, b, τ and a learned h together
    model, edges, edge_tables = summarise_edges(network, features, logits, job.settings.top)

    if regulons:
        edge_tables["evidence"]["resembles"] = resembled_targets(regulons, edges, features)
    unusual = outside_training_range(classifier, features.evidence)
    estimates = features.estimates | {"loop_gain": loop_gain, "damping": damping, "unusual": unusual}
    estimates["prior_trust"] = prior_test.get("listing_gain")
    tables |= edge_tables | _histories(features, joint)
    snapshots = weight_snapshots(model, joint.weights)
    return MethodOutput(
        effects, features.scaled, model, edges, tables, estimates, features.courses, offsets, prior_test, snapshots
    )


def differential_expression(data: Dataset, job: Job) -> Effects:
    """Estimate and test each perturbation's effect on each gene."""
    job.progress.begin(Stage.EFFECTS)
    return estimate_effects(data)


def classify_edges(features: FeatureSet, classifier: nn.Module, prior: pd.DataFrame | None, job: Job) -> Tensor:
    """Return the logit of each candidate edge, [genes, candidates], the same on every rank."""
    job.progress.begin(Stage.CLASSIFIER)
    job.ranks.threads.heap.trim()  # this step sets the peak of memory
    if prior is not None and not isinstance(classifier, EdgeClassifier):
        features.evidence.unsigned["prior"] = prior_channel(prior, features)
    logits = edge_logits(classifier, features.evidence, cells=features.scaled.screen)
    job.ranks.broadcast([logits])
    return logits


def add_prior(
    data: Dataset,
    effects: Effects,
    prior: pd.DataFrame | None,
    classifier: nn.Module,
    features: FeatureSet,
    logits: Tensor,
    job: Job,
) -> Learned:
    """Fix the ranking: combine the logits with any prior. A module of the user's own has had it as a feature."""
    if prior is None or prior.empty or not isinstance(classifier, EdgeClassifier):
        return Learned(features, logits, {})
    return learn_from_prior(data, effects, prior, features, logits, job)


def warm_start(features: FeatureSet, logits: Tensor, job: Job) -> tuple[Network, dict[str, pd.DataFrame]]:
    """Regress each gene on its likely regulators' measured levels, starting from the sparse regression's weights.

    b keeps its common value, as the noise of those levels would bias it; only the alternating solver always learns it.
    Returns the network, and the tables of ``train_per_gene``.
    """
    candidates = features.evidence.candidates
    varies = torch.tensor(features.equations.can_regulate, device=candidates.device)[candidates]
    equations = replace(features.equations, sparsity=(candidates, likely_edges(logits) & varies))
    b = None if job.settings.solver == "alternating" else "fixed"

    def make_problem(rows: slice) -> Problem:
        return penalised(equations.problem(rows, b), logits[rows], features.coefficients[rows])

    return train_per_gene(make_problem, solve, equations, features.chunks, job)


def train_steady_states(
    network: Network, features: FeatureSet, logits: Tensor, job: Job
) -> tuple[JointTraining, Tensor]:
    """Train ``network`` in place, so that the states which it reaches from the perturbations alone match the data.

    Returns the training's record, and the learned offsets at each step of the time courses, [steps, genes].
    """
    scaled, courses, settings = features.scaled, features.courses, job.settings
    network.response.levels_off = True  # type: ignore[assignment]
    if courses:
        network.log_tau = nn.Parameter(torch.full_like(network.basal_rate, courses.tau).log())
    model = SteadyStateModel(cast(SparseNetwork, network), features.control)
    measured, environments = experiments(scaled, courses, features.equations.tensor)
    rho = steady_state_penalties(logits.flatten()[model.edges.entry].to(model.a), settings, len(scaled.levels))
    learned = features.equations.pilot.learned if features.equations.pilot else ()
    for parameter in learned:
        parameter.requires_grad_(True)
    trainer = SteadyStateTrainer(model, measured, rho, settings.gamma or 0.0, settings.steps, learned)
    joint = run_steady_state_training(trainer, job)
    network.response.requires_grad_(False)
    return joint, trainer.offset(environments)


def _histories(features: FeatureSet, joint: JointTraining) -> dict[str, pd.DataFrame]:
    pilot = features.equations.pilot
    return {SAVED_NAME: joint.history} | ({"response_training": pilot.history} if pilot and len(pilot.history) else {})


def summarise_edges(
    network: Network, features: FeatureSet, logits: Tensor, top: int
) -> tuple[FittedModel, pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the model with the variance of its weights, the ``top`` edges, and the tables that explain and suggest."""
    evidence = features.evidence
    model = fitted_model(network, features.scaled, anchored=False)
    model = replace(model, edge_posterior=weight_variances(network, evidence, logits))
    weights, trained = edge_weights(network, evidence, features.coefficients, logits)
    edges = with_probabilities(rank_edges(model, weights, logits, top, trained=trained))
    tables = {"evidence": explain(edges, evidence, logits), "gains": expected_gains(model, evidence, logits)}
    return model, edges, tables

"""The default method. docs/reference/method.md explains each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.analysis.edges import edge_weights, explain, rank_edges, with_probabilities
from rids_torch.analysis.expected_gain import expected_gains
from rids_torch.analysis.intervals import weight_variances
from rids_torch.analysis.model import fitted_model
from rids_torch.classifier.inference import edge_logits, outside_training_range
from rids_torch.data.dataset import Dataset
from rids_torch.de.estimate import Effects
from rids_torch.features.build import FeatureSet, build_features
from rids_torch.features.experiments import experiments
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.runtime.job import Job
from rids_torch.training.penalties import likely_edges, penalised, penalty_weights
from rids_torch.training.per_gene import Solved, Training, train
from rids_torch.training.problem import Callback
from rids_torch.training.stability import stabilise
from rids_torch.training.steady_state import STEPS, SteadyStateTrainer
from rids_torch.training.steady_state_loop import run_steady_state_training
from rids_torch.training.steady_state_model import SteadyStateModel
from rids_torch.training.steps import Trained, solve


def fit_default(
    data: Dataset,
    effects: Effects,
    regulators: Sequence[str] | None,
    prior: pd.DataFrame | None,
    response: nn.Module,
    classifier: nn.Module,
    job: Job,
) -> Trained:
    """Effects → evidence → the chance of each edge → mask and penalties → A and b → the ranked list."""
    gathered = build_features(data, effects, regulators, prior, response, job)
    scaled, evidence = gathered.scaled, gathered.evidence

    job.progress.stage("judging")
    job.ranks.threads.heap.trim()  # the judge sets the peak
    log_odds = edge_logits(classifier, evidence)
    job.ranks.broadcast([log_odds])

    network, tables = _train_gene_by_gene(gathered, log_odds, job)
    loop_gain, damping = stabilise(network, gathered.equations.tensor(scaled.contrasts.control))
    tables["through"], offsets = _train_through(network, gathered, log_odds, job)
    model = replace(fitted_model(network, scaled, anchored=False), doubts=weight_variances(network, evidence, log_odds))

    weights = edge_weights(network, gathered.effect * log_odds.sigmoid())
    edges = with_probabilities(rank_edges(model, weights, log_odds, job.settings.top))
    tables["evidence"] = explain(edges, evidence, log_odds)
    tables["gains"] = expected_gains(model, evidence, log_odds)
    estimates = gathered.estimates | {
        "loop_gain": loop_gain,
        "damping": damping,
        "unusual": outside_training_range(classifier, evidence),
    }
    return Trained(scaled, model, edges, tables, estimates, gathered.courses, offsets)


def _train_gene_by_gene(gathered: FeatureSet, log_odds: Tensor, job: Job) -> Training:
    """Each gene on its regulators' measured levels, from the regression's weights on.

    b stays the common one here, as the noise of those levels would bend it; only the alternating solver insists.
    """
    equations = replace(gathered.equations, lists=(gathered.evidence.candidates, likely_edges(log_odds)))
    b = None if job.settings.solver == "alternating" else "fixed"

    def solve_chunk(chunk: int, callback: Callback) -> Solved:
        rows = gathered.chunks.rows[chunk]
        problem = penalised(equations.problem(rows, b), log_odds[rows], gathered.effect[rows])
        return Solved(problem.network, solve(problem, job.settings, callback))

    return train(solve_chunk, equations, gathered.chunks, job)


def _train_through(network: Network, gathered: FeatureSet, log_odds: Tensor, job: Job) -> tuple[pd.DataFrame, Tensor]:
    """All genes together, solved from the clamps alone. Gives the history, and each time step's pushes."""
    scaled, courses, tensor = gathered.scaled, gathered.courses, gathered.equations.tensor
    network.response.levels_off = True  # type: ignore[assignment]
    if courses:
        network.log_tau = nn.Parameter(torch.full_like(network.basal_rate, courses.tau).log())
    model = SteadyStateModel(cast(SparseNetwork, network), tensor(scaled.contrasts.control))
    measured, environments = experiments(scaled, courses, tensor)
    prices = penalty_weights(log_odds.flatten()[model.edges.entry].to(model.a), job.settings, len(scaled.levels))
    through = SteadyStateTrainer(model, measured, prices, job.settings.gamma or 0.0, min(STEPS, job.settings.steps))
    return run_steady_state_training(through, job), through.offset(environments)

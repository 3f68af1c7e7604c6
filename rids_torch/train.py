"""The default's training of A, b and τ on the likely edges of a ranking: a warm start, and then the joint stage."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.features.build import TrainingSet
from rids_torch.features.experiments import experiments
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.nn.stability import HIGHEST_LOOP_GAIN, stabilise
from rids_torch.paper.solvers.dispatch import solve
from rids_torch.ranking import Ranking
from rids_torch.runtime.job import Job
from rids_torch.training.penalties import likely_edges, penalised, steady_state_penalties
from rids_torch.training.per_gene import train_per_gene
from rids_torch.training.problem import Problem
from rids_torch.training.steady_state import SteadyStateTrainer
from rids_torch.training.steady_state_loop import SAVED_NAME, JointTraining, run_steady_state_training
from rids_torch.training.steady_state_model import SteadyStateModel


class TrainedNetwork(NamedTuple):
    """A network with the record of its training.

    Attributes:
        tables: the histories of the stages.
        estimates: the spectral radius ``loop_gain``, and the ``damping`` that it called for.
        weights: [recorded steps, edges] during the joint stage.
        offsets: [steps of the time courses, genes], what its batch and any stimulus add to each gene's production.
    """

    network: Network
    tables: dict[str, pd.DataFrame]
    estimates: dict[str, float]
    weights: Tensor
    offsets: Tensor


def train_network(study: TrainingSet, ranking: Ranking, job: Job) -> TrainedNetwork:
    """Train A at one common b, make the system stable, and then train A, b, τ and any learned response together."""
    network, tables = warm_start(study, ranking, job)
    loop_gain = stabilise(network, study.control)
    damping = HIGHEST_LOOP_GAIN / max(loop_gain, HIGHEST_LOOP_GAIN)
    joint, offsets = train_steady_states(network, study, ranking, job)
    tables[SAVED_NAME] = joint.history
    if (pilot := study.equations.pilot) and len(pilot.history):
        tables["response_training"] = pilot.history
    return TrainedNetwork(network, tables, {"loop_gain": loop_gain, "damping": damping}, joint.weights, offsets)


def warm_start(study: TrainingSet, ranking: Ranking, job: Job) -> tuple[Network, dict[str, pd.DataFrame]]:
    """Regress each gene on its likely regulators' measured levels, starting from the ranking's weights.

    b keeps its common value, as the noise of those levels would bias it; only the alternating solver always learns it.
    Returns the network, and the tables of ``train_per_gene``.
    """
    candidates, logits = ranking.candidates, ranking.logits
    varies = torch.tensor(study.equations.can_regulate, device=candidates.device)[candidates]
    equations = replace(study.equations, sparsity=(candidates, likely_edges(logits) & varies))
    b = None if job.settings.solver == "alternating" else "fixed"

    def make_problem(rows: slice) -> Problem:
        return penalised(equations.problem(rows, b), logits[rows], ranking.weights[rows])

    # A row is only as wide as its gene's list here, so a chunk holds more genes than where all regulators count.
    chunks = job.chunks(len(candidates), max(len(equations.inputs), candidates.shape[1]))
    return train_per_gene(make_problem, solve, equations, chunks, job)


def train_steady_states(
    network: Network, study: TrainingSet, ranking: Ranking, job: Job
) -> tuple[JointTraining, Tensor]:
    """Train ``network`` in place, so that the states which it reaches from the perturbations alone match the data.

    Returns the training's record, and the learned offsets at each step of the time courses, [steps, genes].
    """
    scaled, courses, settings = study.scaled, study.courses, job.settings
    network.response.levels_off = True  # type: ignore[assignment]
    if courses:
        network.log_tau = nn.Parameter(torch.full_like(network.basal_rate, courses.tau).log())
    model = SteadyStateModel(cast(SparseNetwork, network), study.control)
    measured, environments = experiments(scaled, courses, study.equations.tensor)
    rho = steady_state_penalties(ranking.logits.flatten()[model.edges.entry].to(model.a), settings, len(scaled.levels))
    learned = study.equations.pilot.learned if study.equations.pilot else ()
    for parameter in learned:
        parameter.requires_grad_(True)
    trainer = SteadyStateTrainer(model, measured, rho, settings.gamma or 0.0, settings.steps, learned)
    joint = run_steady_state_training(trainer, job)
    network.response.requires_grad_(False)
    return joint, trainer.offset(environments)

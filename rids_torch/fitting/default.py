"""The default method. docs/reference/method.md explains each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.analysis.edges import edge_weights, explain, rank_edges, with_chances
from rids_torch.analysis.fitted import fitted
from rids_torch.analysis.gains import expected_gains
from rids_torch.analysis.intervals import edge_doubts
from rids_torch.analysis.stability import stabilise
from rids_torch.evidence.effects.estimate import Effects
from rids_torch.evidence.experiments import experiments
from rids_torch.fitting.gathering import SHRINKAGE, Gathered, gather_evidence
from rids_torch.fitting.job import Job
from rids_torch.fitting.refining import refine
from rids_torch.fitting.steps import Trained, solve
from rids_torch.fitting.training import Solved, Training, train
from rids_torch.judge.penalties import edge_prices, likely_edges, penalised
from rids_torch.judge.verdict import unusual, verdict
from rids_torch.model.network import Network
from rids_torch.model.sparse import SparseNetwork
from rids_torch.solvers.problem import Callback
from rids_torch.solvers.through import STEPS, Through
from rids_torch.study.dataset import Dataset


def fit_default(
    data: Dataset,
    effects: Effects,
    regulators: Sequence[str] | None,
    prior: pd.DataFrame | None,
    response: nn.Module,
    judge: nn.Module,
    job: Job,
) -> Trained:
    """Effects → evidence → the chance of each edge → mask and penalties → A and b → the ranked list."""
    gathered = gather_evidence(data, effects, regulators, prior, response, job)
    frame, evidence = gathered.frame, gathered.evidence

    log_odds = verdict(judge, evidence)
    job.team.share([log_odds])
    scores = evidence.spread(log_odds, slice(None), -torch.inf)

    network, tables = _train_gene_by_gene(gathered, scores, job)
    loop_gain, damping = stabilise(network, gathered.equations.tensor(frame.contrasts.control))
    tables["through"], pushes = _train_through(network, gathered, scores, job)
    model = replace(fitted(network, frame, anchored=False), doubts=edge_doubts(network, evidence, log_odds))

    weights = edge_weights(network, evidence.spread(gathered.effect * log_odds.sigmoid(), slice(None), 0))
    edges = with_chances(rank_edges(model, weights, scores, job.settings.top))
    tables["evidence"] = explain(edges, evidence, log_odds)
    tables["gains"] = expected_gains(model, evidence, log_odds)
    estimates = gathered.estimates | {"loop_gain": loop_gain, "damping": damping, "unusual": unusual(judge, evidence)}
    return Trained(frame, model, edges, tables, estimates, gathered.courses, pushes)


def _train_gene_by_gene(gathered: Gathered, log_odds: Tensor, job: Job) -> Training:
    """Each gene on its regulators' measured levels, from the regression's weights on."""
    equations = replace(gathered.equations, allowed=likely_edges(log_odds))

    def solve_chunk(chunk: int, callback: Callback) -> Solved:
        rows = gathered.chunks.rows[chunk]
        problem = penalised(equations.problem(rows), log_odds[rows], gathered.evidence.spread(gathered.effect, rows, 0))
        return Solved(problem.network, solve(problem, job.settings, callback, SHRINKAGE))

    return train(solve_chunk, equations, gathered.chunks, job)


def _train_through(network: Network, gathered: Gathered, log_odds: Tensor, job: Job) -> tuple[pd.DataFrame, Tensor]:
    """All genes together, solved from the clamps alone. Gives the history, and each time step's pushes."""
    frame, courses, tensor = gathered.frame, gathered.courses, gathered.equations.tensor
    network.response.levels_off = True  # type: ignore[assignment]
    if courses:
        network.log_tau = nn.Parameter(torch.full_like(network.basal_rate, courses.tau).log())
    model = SparseNetwork(network, tensor(frame.contrasts.control))
    measured, environments = experiments(frame, courses, tensor)
    prices = edge_prices(log_odds[model.target, model.column].to(model.a), job.settings, len(frame.levels))
    through = Through(model, measured, prices, job.settings.gamma or 0.0, min(STEPS, job.settings.steps))
    return refine(through, job), through.offset(environments).detach().T

"""The default method. docs/reference/method.md explains each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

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
from rids_torch.fitting.gathering import Gathered, gather_evidence
from rids_torch.fitting.job import Job
from rids_torch.fitting.refining import refine
from rids_torch.fitting.steps import Trained, solve
from rids_torch.fitting.training import Solved, Training, train
from rids_torch.judge.penalties import edge_prices, likely_edges, penalised
from rids_torch.judge.verdict import unusual, verdict
from rids_torch.model.network import Network
from rids_torch.model.resting import RestingNetwork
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

    job.progress.stage("judging")
    job.team.threads.heap.trim()  # the judge sets the peak
    log_odds = verdict(judge, evidence)
    job.team.share([log_odds])

    network, tables = _train_gene_by_gene(gathered, log_odds, job)
    loop_gain, damping = stabilise(network, gathered.equations.tensor(frame.contrasts.control))
    tables["through"], pushes = _train_through(network, gathered, log_odds, job)
    model = replace(fitted(network, frame, anchored=False), doubts=edge_doubts(network, evidence, log_odds))

    weights = edge_weights(network, gathered.effect * log_odds.sigmoid())
    edges = with_chances(rank_edges(model, weights, log_odds, job.settings.top))
    tables["evidence"] = explain(edges, evidence, log_odds)
    tables["gains"] = expected_gains(model, evidence, log_odds)
    estimates = gathered.estimates | {"loop_gain": loop_gain, "damping": damping, "unusual": unusual(judge, evidence)}
    return Trained(frame, model, edges, tables, estimates, gathered.courses, pushes)


def _train_gene_by_gene(gathered: Gathered, log_odds: Tensor, job: Job) -> Training:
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


def _train_through(network: Network, gathered: Gathered, log_odds: Tensor, job: Job) -> tuple[pd.DataFrame, Tensor]:
    """All genes together, solved from the clamps alone. Gives the history, and each time step's pushes."""
    frame, courses, tensor = gathered.frame, gathered.courses, gathered.equations.tensor
    network.response.levels_off = True  # type: ignore[assignment]
    if courses:
        network.log_tau = nn.Parameter(torch.full_like(network.basal_rate, courses.tau).log())
    model = RestingNetwork(cast(SparseNetwork, network), tensor(frame.contrasts.control))
    measured, environments = experiments(frame, courses, tensor)
    prices = edge_prices(log_odds.flatten()[model.edges.entry].to(model.a), job.settings, len(frame.levels))
    through = Through(model, measured, prices, job.settings.gamma or 0.0, min(STEPS, job.settings.steps))
    return refine(through, job), through.offset(environments)

"""The default method. docs/reference/method.md explains each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.analysis.edges import explain, rank_edges, with_chances
from rids_torch.analysis.fitted import fitted
from rids_torch.analysis.stability import stabilise
from rids_torch.evidence.effects.estimate import Effects
from rids_torch.fitting.gathering import SHRINKAGE, Gathered, gather_evidence
from rids_torch.fitting.job import Job
from rids_torch.fitting.steps import Trained, solve
from rids_torch.fitting.training import Solved, train
from rids_torch.judge.penalties import likely_edges, penalised
from rids_torch.judge.verdict import unusual, verdict
from rids_torch.solvers.equations import Equations
from rids_torch.solvers.problem import Callback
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
    evidence = gathered.evidence

    log_odds = verdict(judge, evidence)
    job.team.share([log_odds])
    equations = replace(gathered.equations, allowed=likely_edges(evidence, log_odds))

    training = train(partial(_solve_chunk, equations, gathered, log_odds), equations, gathered.chunks, job)
    model = fitted(training.network, gathered.frame)
    loop_gain, damping = stabilise(model.network, model.tensor(model.control))

    edges = with_chances(rank_edges(model, training.weight.mul_(damping), training.score, job.settings.top))
    tables = training.tables | {"evidence": explain(edges, evidence, log_odds)}
    estimates = gathered.estimates | {"loop_gain": loop_gain, "damping": damping, "unusual": unusual(judge, evidence)}
    return Trained(gathered.frame, model, edges, tables, estimates)


def _solve_chunk(equations: Equations, gathered: Gathered, log_odds: Tensor, chunk: int, callback: Callback) -> Solved:
    """Where the mask or the proximal step leaves a zero, the regression still gives the edge a small signed weight."""
    rows, evidence = gathered.chunks.rows[chunk], gathered.evidence
    log_odds = evidence.spread(log_odds, rows, -torch.inf)
    effect = evidence.spread(gathered.effect, rows, 0) * log_odds.isfinite()
    problem = penalised(equations.problem(rows), log_odds.to(effect), effect)
    solution, network = solve(problem, equations.settings, callback, SHRINKAGE), problem.network
    weight = torch.where(network.weight != 0, network.weight * network.gain, effect)
    return Solved(network, solution, weight, log_odds)

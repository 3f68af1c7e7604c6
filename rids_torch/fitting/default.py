"""The default method. docs/reference/method.md explains each step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
import torch
from torch import nn

from rids_torch.analysis.edges import rank_edges
from rids_torch.analysis.fitted import fitted
from rids_torch.analysis.stability import stabilise
from rids_torch.evidence.candidates import choose_candidates
from rids_torch.evidence.direct import DirectResponse, direct_response
from rids_torch.evidence.effects.estimate import Effects
from rids_torch.evidence.frame import Frame, standard_frame
from rids_torch.evidence.posterior import ROUNDS
from rids_torch.evidence.regression import Regression, prior_hints, regress
from rids_torch.fitting.job import Chunks, Job
from rids_torch.fitting.steps import Trained, learn_curve, pose_equations, solve
from rids_torch.fitting.training import Solved, train
from rids_torch.judge.penalties import lightly_penalised, penalised
from rids_torch.judge.score import Recipe, q_values, score
from rids_torch.model.response import Normalised
from rids_torch.solvers.equations import Equations
from rids_torch.solvers.problem import Callback
from rids_torch.study.dataset import Dataset

SHRINKAGE = 0.3  # the pull of each gene's log b toward the common one


def fit_default(
    data: Dataset,
    effects: Effects,
    regulators: Sequence[str] | None,
    prior: pd.DataFrame | None,
    response: nn.Module,
    job: Job,
    recipe: Recipe = Recipe(),  # noqa: B008
) -> Trained:
    frame = standard_frame(data, effects)
    regulators = regulators or choose_candidates(data, frame, prior)
    equations = learn_curve(_equations(frame, regulators, response, job), frame, job, lightly_penalised, SHRINKAGE)
    chunks = job.chunks(len(frame.genes), max(equations.inputs.shape))

    direct = direct_response(effects, frame.genes, equations.regulators)
    hints = None if prior is None else prior_hints(prior, frame, equations.regulators)
    with job.progress.stage("weighing the evidence", ROUNDS) as bar:
        parts = {"direct_weight": recipe.direct, "hubs": recipe.hubs, "denoise": recipe.denoise}
        regression = regress(frame, equations, direct, hints, chunks.own, total=chunks.total, tick=bar.update, **parts)  # type: ignore[arg-type]
    equations = equations.balanced(regression.prior.log_b.detach())

    training = train(partial(_solve_chunk, equations, chunks, direct, regression, recipe), equations, chunks, job)
    model = fitted(training.network, frame)
    loop_gain, damping = stabilise(model.network, model.tensor(model.control))

    edges = rank_edges(model, training.weight.mul_(damping), training.score, job.settings.top)
    edges["qvalue"] = q_values(edges["score"].to_numpy())
    estimates = {
        "power": frame.units.power,
        "common_b": equations.log_b.exp()[0].tolist(),
        "response_width": direct.width,
        "activating_share": regression.prior.activating,
        "prior_trust": None if prior is None else regression.prior.trust,
        "loop_gain": loop_gain,
        "damping": damping,
    }
    return Trained(frame, model, edges, training.tables, estimates)


def _equations(frame: Frame, regulators: Sequence[str] | None, response: nn.Module, job: Job) -> Equations:
    """A gene that never moves neither regulates nor is regulated."""
    equations = pose_equations(frame, regulators, Normalised(response), job, basal_rate=True)
    allowed = equations.allowed & frame.responds[:, None] & frame.moves[equations.regulators]
    return replace(equations, allowed=allowed).balanced(equations.log_b)


def _solve_chunk(
    equations: Equations,
    chunks: Chunks,
    direct: DirectResponse,
    regression: Regression,
    recipe: Recipe,
    chunk: int,
    callback: Callback,
) -> Solved:
    """Where the proximal step leaves a zero, the posterior mean still gives the edge a sign and a small weight."""
    rows, effect = chunks.rows[chunk], regression.effect(chunk)
    block = regression.blocks.pop(chunk)
    prior = regression.prior.log_odds(block.hint)
    response = equations.tensor(direct.evidence(rows, len(equations.regulators)))
    problem = penalised(equations.problem(rows), prior + response * recipe.direct + block.evidence / 2, effect)
    solution = solve(problem, equations.settings, callback, SHRINKAGE)
    with torch.no_grad():
        network = problem.network
        relative = network.weight / problem.target().norm(dim=1, keepdim=True).clamp(min=1e-12)
        scores = score(recipe, prior=prior, direct=response, evidence=block.evidence, degree=block.degree, A=relative)
        weight = torch.where(network.weight != 0, network.weight * network.gain, effect)
    return Solved(network, solution, weight * network.mask, scores)

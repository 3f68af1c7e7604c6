"""The paper's method: pooled conditions, no basal rate, the zero set, and edges ranked by the size of their weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import nn

from rids_torch.analysis.edges import rank_edges
from rids_torch.analysis.model import fitted_model
from rids_torch.data.dataset import Dataset
from rids_torch.paper.preprocessing import paper_scaled_data, zero_set
from rids_torch.paper.solvers.exact import solve_exact
from rids_torch.runtime.job import Job
from rids_torch.settings import Settings
from rids_torch.training.adam import solve_adam
from rids_torch.training.equations import Equations
from rids_torch.training.per_gene import Solved, train
from rids_torch.training.problem import Callback, Problem, Solution
from rids_torch.training.scaled_data import ScaledData
from rids_torch.training.steps import Trained, build_equations, solve, train_response

_ADAM_STEPS = 100


def fit_paper(data: Dataset, regulators: Sequence[str] | None, response: nn.Module, job: Job) -> Trained:
    scaled, equations, doubted = paper_equations(data, regulators, response, job)
    equations = train_response(equations, scaled, job)
    chunks = job.chunks(len(scaled.genes), max(equations.inputs.shape))

    def solve_chunk(chunk: int, callback: Callback) -> Solved:
        problem = equations.problem(chunks.rows[chunk])
        if doubted is not None:
            problem.doubted = equations.tensor(doubted[chunks.rows[chunk]]).bool()
        return Solved(problem.network, _solve(problem, job.settings, callback))

    network, tables = train(solve_chunk, equations, chunks, job)
    model = fitted_model(network, scaled, anchored=True)
    edges = rank_edges(model, network.weight, network.weight.abs(), job.settings.top)
    return Trained(scaled, model, edges, tables, {})


def paper_equations(
    data: Dataset, regulators: Sequence[str] | None, response: nn.Module, job: Job
) -> tuple[ScaledData, Equations, np.ndarray | None]:
    """The zero set masks A. Basis pursuit takes it as evidence instead, and then it is given back."""
    settings = job.settings
    pooled, scaled = paper_scaled_data(data, denoise=settings.preset != "paper")
    equations = build_equations(scaled, regulators, response, job, basal_rate=False)
    measured = equations.regulators < scaled.measured
    zeros = np.zeros(equations.shape, bool)
    zeros[: scaled.measured, measured] = zero_set(
        pooled, equations.regulators[measured], settings.delta or 0.0, signed=settings.nonnegative
    )
    if settings.solver == "basis-pursuit" and not settings.hard_mask:
        return scaled, equations, zeros
    return scaled, replace(equations, zeros=zeros), None


def _solve(problem: Problem, settings: Settings, callback: Callback) -> Solution:
    """Without a basal rate H is all but its mean, where Adam crawls: it learns b, and Newton's method ends A."""
    if settings.solver != "adam":
        return solve(problem, settings, callback)
    steps = solve_adam(problem, max_steps=min(_ADAM_STEPS, settings.steps), callback=callback).steps
    solution = solve_exact(problem, callback=lambda step, sums: callback(steps + step, sums))
    return solution._replace(steps=steps + solution.steps)

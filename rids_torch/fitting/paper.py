"""The paper's method: pooled conditions, no basal rate, the zero set, and edges ranked by the size of their weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import nn

from rids_torch.analysis.edges import rank_edges
from rids_torch.analysis.fitted import fitted
from rids_torch.evidence.frame import Frame
from rids_torch.evidence.paper import paper_frame, zero_set
from rids_torch.fitting.job import Job
from rids_torch.fitting.steps import Trained, learn_curve, pose_equations, solve
from rids_torch.fitting.training import Solved, train
from rids_torch.settings import Settings
from rids_torch.solvers.adam import solve_adam
from rids_torch.solvers.equations import Equations
from rids_torch.solvers.exact import solve_exact
from rids_torch.solvers.problem import Callback, Problem, Solution
from rids_torch.study.dataset import Dataset

_ADAM_STEPS = 100


def fit_paper(data: Dataset, regulators: Sequence[str] | None, response: nn.Module, job: Job) -> Trained:
    frame, equations, doubted = paper_equations(data, regulators, response, job)
    equations = learn_curve(equations, frame, job)
    chunks = job.chunks(len(frame.genes), max(equations.inputs.shape))

    def solve_chunk(chunk: int, callback: Callback) -> Solved:
        problem = equations.problem(chunks.rows[chunk])
        if doubted is not None:
            problem.doubted = equations.tensor(doubted[chunks.rows[chunk]]).bool()
        return Solved(problem.network, _solve(problem, job.settings, callback))

    network, tables = train(solve_chunk, equations, chunks, job)
    model = fitted(network, frame, anchored=True)
    edges = rank_edges(model, network.weight, network.weight.abs(), job.settings.top)
    return Trained(frame, model, edges, tables, {})


def paper_equations(
    data: Dataset, regulators: Sequence[str] | None, response: nn.Module, job: Job
) -> tuple[Frame, Equations, np.ndarray | None]:
    """The zero set masks A. Basis pursuit takes it as evidence instead, and then it is given back."""
    settings = job.settings
    pooled, frame = paper_frame(data, denoise=settings.preset != "paper")
    equations = pose_equations(frame, regulators, response, job, basal_rate=False)
    measured = equations.regulators < frame.measured
    zeros = np.zeros(equations.shape, bool)
    zeros[: frame.measured, measured] = zero_set(
        pooled, equations.regulators[measured], settings.delta or 0.0, signed=settings.nonnegative
    )
    if settings.solver == "basis-pursuit" and not settings.hard_mask:
        return frame, equations, zeros
    return frame, replace(equations, zeros=zeros), None


def _solve(problem: Problem, settings: Settings, callback: Callback) -> Solution:
    """Without a basal rate H is all but its mean, where Adam crawls: it learns b, and Newton's method ends A."""
    if settings.solver != "adam":
        return solve(problem, settings, callback)
    steps = solve_adam(problem, max_steps=min(_ADAM_STEPS, settings.steps), callback=callback).steps
    solution = solve_exact(problem, callback=lambda step, sums: callback(steps + step, sums))
    return solution._replace(steps=steps + solution.steps)

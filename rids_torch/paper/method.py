"""The paper's method: pooled conditions, no basal rate, the zero set, and edges ranked by the size of their weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import nn

from rids_torch.analysis.edges import rank_edges
from rids_torch.analysis.method_output import MethodOutput
from rids_torch.analysis.model import fitted_model
from rids_torch.data.dataset import Dataset
from rids_torch.de.estimate import estimate_effects
from rids_torch.paper.preprocessing import paper_scaled_data, zero_set
from rids_torch.paper.solvers.dispatch import solve
from rids_torch.paper.solvers.exact import solve_exact
from rids_torch.runtime.job import Job
from rids_torch.runtime.progress import Stage
from rids_torch.settings import Settings
from rids_torch.training.adam import solve_adam
from rids_torch.training.equations import Equations, build_equations
from rids_torch.training.per_gene import train_per_gene
from rids_torch.training.problem import Callback, Problem, Solution
from rids_torch.training.scaled_data import ScaledData
from rids_torch.training.shared_parameters import train_shared_parameters

_ADAM_STEPS = 100  # b is learned within these; the exact solver does the rest


def fit_paper(data: Dataset, regulators: Sequence[str] | None, response: nn.Module, job: Job) -> MethodOutput:
    """Fit the network by the paper's method. The effects are only reported: the fit does not use them."""
    job.progress.begin(Stage.EFFECTS)
    effects = estimate_effects(data)
    scaled, equations, soft_zeros = paper_equations(data, regulators, response, job)
    equations = train_shared_parameters(equations, scaled, job)
    chunks = job.chunks(len(scaled.genes), max(equations.inputs.shape))

    def make_problem(rows: slice) -> Problem:
        problem = equations.problem(rows)
        if soft_zeros is not None:
            problem.doubted = equations.tensor(soft_zeros[rows]).bool()
        return problem

    network, tables = train_per_gene(make_problem, _solve, equations, chunks, job)
    model = fitted_model(network, scaled, anchored=True)
    edges = rank_edges(model, network.weight, network.weight.abs(), job.settings.top)
    return MethodOutput(effects, scaled, model, edges, tables)


def paper_equations(
    data: Dataset, regulators: Sequence[str] | None, response: nn.Module, job: Job
) -> tuple[ScaledData, Equations, np.ndarray | None]:
    """Preprocess the data as the paper does, and set up its equations.

    The zero set is their mask, and the third value None. Only basis pursuit without ``hard_mask`` takes the zero set as
    a penalty instead; it is then the third value, [genes, regulators].
    """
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
    """Solve with the named solver, except that Adam only learns b and the exact solver then finishes A.

    Without a basal rate H is dominated by its mean, and on so ill-conditioned a problem Adam converges slowly.
    """
    if settings.solver != "adam":
        return solve(problem, settings, callback)
    steps = solve_adam(problem, max_steps=min(_ADAM_STEPS, settings.steps), callback=callback).steps
    solution = solve_exact(problem, callback=lambda step, sums: callback(steps + step, sums))
    return solution._replace(steps=steps + solution.steps)

"""The steps that the default method and the paper's have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.analysis.model import FittedModel
from rids_torch.features.time_courses import TimeSteps
from rids_torch.nn.network import starting_b
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.paper.solvers.alternating import solve_alternating
from rids_torch.paper.solvers.basis_pursuit import solve_basis_pursuit
from rids_torch.paper.solvers.exact import solve_exact
from rids_torch.runtime.job import LEAST_CHUNK, Job
from rids_torch.settings import Settings
from rids_torch.training.adam import solve_adam
from rids_torch.training.equations import Equations
from rids_torch.training.problem import Callback, Problem, Solution
from rids_torch.training.scaled_data import ScaledData

_PILOT_STEPS = 400
_SOLVERS: dict[str, Callable[..., Solution]] = {
    "exact": solve_exact,
    "alternating": solve_alternating,
    "basis-pursuit": solve_basis_pursuit,
}


@dataclass(frozen=True)
class Trained:
    """What a method gives.

    Attributes:
        edges: source and target as positions, weight, score, qvalue; best first.
        tables: ``genes`` and ``history``, as ``Training`` has them.
        estimates: what was learned about the data as a whole, for ``run.json``.
        pushes: [steps of the ``courses``, genes], what its batch and any stimulus add to each gene's production.
    """

    scaled: ScaledData
    model: FittedModel
    edges: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    estimates: dict[str, Any]
    courses: TimeSteps | None = None
    offsets: Tensor | None = None


def build_equations(
    scaled: ScaledData, regulators: Sequence[str] | None, response: nn.Module, job: Job, *, basal_rate: bool
) -> Equations:
    """A gene with nothing to explain has no regulators."""
    index, genes = scaled.index, np.arange(len(scaled.genes))
    columns = genes if regulators is None else np.sort([index[name] for name in regulators])

    def tensor(values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=job.dtype, device=job.ranks.device)

    return Equations(
        levels=scaled.observed,
        known=scaled.known,
        precision=scaled.precision,
        regulators=columns,
        regulated=scaled.known.sum(0) > 0,
        acting=np.ones(len(columns), bool),
        inputs=tensor(scaled.levels[:, columns]),
        response=response.to(job.ranks.device, job.dtype),
        log_b=tensor(np.log([starting_b(response, job.settings.initial_b)])),
        gain=tensor(np.ones(len(columns))),
        basal_rate=basal_rate,
        settings=job.settings,
    )


def train_response(
    equations: Equations,
    scaled: ScaledData,
    job: Job,
    adjust: Callable[[Problem], Problem] = lambda problem: problem,
    shrinkage: float = 0.0,
) -> Equations:
    """Train what all targets share, a shared b and the response's own parameters, on the genes that move most.

    The response is frozen afterwards. ``adjust`` may change that pilot's penalties.
    """
    response, settings, log_b = equations.response, job.settings, equations.log_b
    if settings.b == "shared" or any(parameter.requires_grad for parameter in response.parameters()):
        liveliest = np.sort(np.argsort(-scaled.signal)[:LEAST_CHUNK])
        pilot = adjust(equations.problem(liveliest, "fixed" if settings.b == "fixed" else "shared"))
        steps = min(_PILOT_STEPS, settings.steps)
        response.train()
        solve_adam(pilot, max_steps=steps, curve_steps=steps, shrinkage=shrinkage)
        log_b = pilot.network.log_b.detach()
    response.requires_grad_(False).eval()
    job.ranks.broadcast([log_b, *response.state_dict().values()])
    return replace(equations, log_b=log_b)


def solve(problem: Problem, settings: Settings, callback: Callback) -> Solution:
    """With the solver that the settings name."""
    if settings.solver == "adam":
        return solve_adam(problem, max_steps=settings.steps, rough=True, callback=callback)
    solver = partial(_SOLVERS[settings.solver], callback=callback)
    sparse = problem.network
    if not isinstance(sparse, SparseNetwork):
        return solver(problem)
    # The other solvers share their matrices among the targets, and so need a column for every regulator.
    dense, rho = sparse.dense(), torch.as_tensor(problem.rho).to(sparse.A).expand_as(sparse.A)
    solution = solver(replace(problem, network=dense, rho=sparse.spread(rho - rho.max()) + rho.max()))
    sparse.A.data, sparse.order = dense.A.detach().gather(1, sparse.columns), dense.order
    sparse.log_b, sparse.basal_rate = dense.log_b, dense.basal_rate
    return solution

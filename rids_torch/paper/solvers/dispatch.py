"""Solve a problem with the solver that the settings name. A new solver is one more line of ``_DENSE_SOLVERS``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.paper.solvers.alternating import solve_alternating
from rids_torch.paper.solvers.basis_pursuit import solve_basis_pursuit
from rids_torch.paper.solvers.exact import solve_exact
from rids_torch.settings import Settings
from rids_torch.training.adam import solve_adam
from rids_torch.training.problem import Callback, Problem, Solution

# These share their matrices among the targets, and so need a column for every regulator.
_DENSE_SOLVERS: dict[str, Callable[..., Solution]] = {
    "exact": solve_exact,
    "alternating": solve_alternating,
    "basis-pursuit": solve_basis_pursuit,
}


def solve(problem: Problem, settings: Settings, callback: Callback) -> Solution:
    """Solve ``problem`` in place. A sparse network is made dense for the solvers that need it."""
    if settings.solver == "adam":
        return solve_adam(problem, max_steps=settings.steps, rough=True, callback=callback)
    solver = partial(_DENSE_SOLVERS[settings.solver], callback=callback)
    sparse = problem.network
    if not isinstance(sparse, SparseNetwork):
        return solver(problem)
    dense, rho = sparse.dense(), torch.as_tensor(problem.rho).to(sparse.A).expand_as(sparse.A)
    solution = solver(replace(problem, network=dense, rho=sparse.spread(rho - rho.max()) + rho.max()))
    sparse.A.data, sparse.order = dense.A.detach().gather(1, sparse.columns), dense.order
    sparse.log_b, sparse.basal_rate = dense.log_b, dense.basal_rate
    return solution

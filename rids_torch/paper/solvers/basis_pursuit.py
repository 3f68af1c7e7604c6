"""Basis pursuit (Chen, Donoho and Saunders 1998): minimise ‖a‖₁ subject to Ha = y, by a linear program on HiGHS."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from rids_torch.nn.loss import loss_terms
from rids_torch.paper.solvers.exact import store_solution
from rids_torch.paper.solvers.row_problems import ROUNDING, batches, in_float64
from rids_torch.training.problem import Callback, Problem, Solution

_ZERO_SET_COST = 100.0  # rule of thumb: how many times more an entry of the zero set costs
_MAX_PROGRAMS = 6  # for one row; rule of thumb
_PRECISION = 1e-6  # data that is consistent to this fraction of its size counts as noiseless
_NEGLIGIBLE = 1e-9  # a weight below this fraction of the row's size is the simplex method's rounding
_MIN_CHANGE = 1e-300  # keeps the response to a constant regulator from being 0 / 0


@torch.no_grad()
def solve_basis_pursuit(problem: Problem, *, callback: Callback | None = None) -> Solution:
    """Fit each row exactly, at the network's b, with the least ℓ1 norm. γ is ignored, and ρ only weights the entries.

    With the zero set in the mask, this is the paper's noiseless program. With it in ``problem.doubted``, its entries
    only cost more, and a row that does not come out sparse is solved again, each time with one more regulator freed
    from that cost: the one that the target responded to most. If no answer is sparse, the first stands. A row that no
    weights fit is marked infeasible and left at zero.

    The objective is ‖a‖₁, the gap is that of the linear program that gave the answer, and the steps are the most
    programs that a row took. ``callback`` is called once, at the end.
    """
    problem64 = in_float64(problem)
    answers = np.zeros(problem64.network.A.shape)
    gaps = np.full(len(problem64.observed), np.nan)
    steps = 0
    for batch, rows in batches(problem64):
        samples = torch.eye(rows.y.shape[1]).to(rows.y)
        matrices = torch.stack([rows.correlate(sample.expand_as(rows.y)) for sample in samples], 1)
        varies = rows.y.norm(dim=1) > rows.rounding
        targets = rows.y * varies[:, None]
        rho = torch.where(rows.rho.any(1, keepdim=True), rows.rho, 1.0)  # without any ρ, all entries cost the same
        costs = rho[:, None] * _cost_factors(problem64, batch)  # [rows, programs, regulators]
        arrays = (values.cpu().numpy() for values in (matrices, targets, costs, rows.column_norms > 0))
        for row, (H, y, cost, allowed) in enumerate(zip(*arrays, strict=True), batch.start):
            answers[row, allowed], gaps[row], programs = _solve_row(
                H[:, allowed], y, cost[:, allowed], rows.nonnegative
            )
            steps = max(steps, programs)
    weight, gap = (torch.from_numpy(values).to(problem64.observed) for values in (answers, gaps))
    residual = problem64.weigh(problem64.observed - problem64.network.regulation(problem64.inputs, weight))
    terms = loss_terms(residual, weight, 1.0, 0.0)
    solution = store_solution(problem, weight, terms, gap.nan_to_num(1.0), ~gap.isnan(), steps, callback)
    return solution._replace(objective=terms.l1.to(solution.objective), infeasible=~solution.converged)


def _cost_factors(problem: Problem, rows: slice) -> Tensor:
    """Return the factor on each entry's cost in each of a row's programs, [rows, programs, regulators]."""
    if problem.doubted is None:
        return problem.inputs.new_ones(1, 1, 1)
    in_zero_set = problem.doubted[rows] & problem.network.mask[rows]
    observed = problem.observed[rows]
    # A wrong zero is a weak edge, whose response fell just short of δ in the sample that moved its regulator most.
    change, sample = (problem.inputs - problem.inputs.median(0).values).abs().max(0)
    median = observed.median(1, keepdim=True).values
    response = (observed[:, sample] - median).abs() / change.clamp(min=_MIN_CHANGE)
    strongest_first = torch.where(in_zero_set, -response, 1.0).argsort(1)
    rank = strongest_first.argsort(1)
    return torch.stack(
        [torch.where(in_zero_set & (rank >= freed), _ZERO_SET_COST, 1.0) for freed in range(_MAX_PROGRAMS)], 1
    )


def _solve_row(H: np.ndarray, y: np.ndarray, costs: np.ndarray, nonnegative: bool) -> tuple[np.ndarray, float, int]:
    """Return one row's weights, its gap (NaN if infeasible) and the number of programs solved, one for each cost."""
    a = np.zeros(H.shape[1])
    if not y.any():
        return a, 0.0, 0
    # The rows of H are nearly equal. HiGHS is given an orthonormal basis of them, and a right side of length one.
    left, singular_values, basis = np.linalg.svd(H, full_matrices=False)
    rank = int((singular_values > ROUNDING * singular_values.max(initial=0)).sum())
    projection = y @ left[:, :rank]
    remainder = y - left[:, :rank] @ projection
    if np.linalg.norm(remainder) > _PRECISION * np.linalg.norm(y):
        return a, np.nan, 0
    rhs = projection / singular_values[:rank]
    scale = np.linalg.norm(rhs)
    signs = np.array([1.0] if nonnegative else [1.0, -1.0])  # a = p − q, with both at or above zero
    equations = np.kron(signs, basis[:rank])
    first = a, np.nan
    for programs, cost in enumerate(costs, 1):
        lp_costs = np.tile(cost / (cost.mean() or 1), len(signs))
        result = linprog(lp_costs, A_eq=equations, b_eq=rhs / scale, method="highs-ds", options={"presolve": False})
        if not result.success:
            break
        parts = result.x.clip(min=0).reshape(len(signs), -1)
        a = scale * signs @ parts
        a[np.abs(a) < _NEGLIGIBLE * scale] = 0
        dual_value = result.eqlin.marginals @ rhs / scale
        gap = abs(result.fun - dual_value) / (result.fun or 1)
        used = (np.abs(a) > _PRECISION * scale).sum()
        # Fewer weights than equations do not fit by chance, and with as many equations as weights there is no choice.
        if used < rank or rank == len(a):
            return a, gap, programs
        if programs == 1:
            first = a, gap
    return *first, programs

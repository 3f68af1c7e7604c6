"""The noiseless program, minimise ‖a‖₁ subject to Ha = y, as one linear program a row on HiGHS."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from rids_torch.nn.loss import loss_terms
from rids_torch.paper.solvers.exact import conclude
from rids_torch.paper.solvers.row_problems import ROUNDING, batches, in_float64
from rids_torch.training.problem import Callback, Problem, Solution

_DOUBT = 100.0  # how much more an entry of the zero set costs
_PROGRAMS = 6  # the most that a row is given
_PRECISION = 1e-6  # data that is consistent to this share of its size counts as noiseless
_DUST = 1e-9  # a weight below this share of the row's size is the simplex method's rounding
_LEAST_MOVE = 1e-300  # keeps the response to a constant regulator from being 0 / 0


@torch.no_grad()
def solve_basis_pursuit(problem: Problem, *, callback: Callback | None = None) -> Solution:
    """Fit each row exactly, at the network's b, with the least ℓ1 norm. γ plays no part, and ρ only entry to entry.

    Without ``problem.doubted`` this is the paper's program, with the mask as law. With it, the doubted entries only
    cost more, and a row that does not come out sparse is tried again, each time with the doubt lifted from one more
    regulator: the one that the target responded to most. If no answer is sparse, the first stands. A row that no
    weights fit is marked infeasible and left at zero.

    The objective is ‖a‖₁, the gap is that of the linear program that gave the answer, and the steps are the most
    programs that a row took. ``callback`` is told once, at the end.
    """
    wide = in_float64(problem)
    answers = np.zeros(wide.network.A.shape)
    gaps = np.full(len(wide.observed), np.nan)
    steps = 0
    for part, rows in batches(wide):
        samples = torch.eye(rows.y.shape[1]).to(rows.y)
        matrices = torch.stack([rows.pull(sample.expand_as(rows.y)) for sample in samples], 1)
        varies = rows.y.norm(dim=1) > rows.rounding
        sides = rows.y * varies[:, None]
        rho = torch.where(rows.rho.any(1, keepdim=True), rows.rho, 1.0)  # without any ρ, all entries cost the same
        costs = rho[:, None] * _doubts(wide, part)  # [rows, programs, regulators]
        arrays = (values.cpu().numpy() for values in (matrices, sides, costs, rows.reach > 0))
        for row, (H, y, cost, allowed) in enumerate(zip(*arrays, strict=True), part.start):
            answers[row, allowed], gaps[row], taken = _pursue(H[:, allowed], y, cost[:, allowed], rows.nonnegative)
            steps = max(steps, taken)
    weight, gap = (torch.from_numpy(values).to(wide.observed) for values in (answers, gaps))
    residual = wide.weigh(wide.observed - wide.network.regulation(wide.inputs, weight))
    terms = loss_terms(residual, weight, 1.0, 0.0)
    solution = conclude(problem, weight, terms, gap.nan_to_num(1.0), ~gap.isnan(), steps, callback)
    return solution._replace(objective=terms.l1.to(solution.objective), infeasible=~solution.converged)


def _doubts(problem: Problem, rows: slice) -> Tensor:
    """[rows, programs, regulators]: what multiplies the cost of each entry in each of a row's programs."""
    if problem.doubted is None:
        return problem.inputs.new_ones(1, 1, 1)
    doubted = problem.doubted[rows] & problem.network.mask[rows]
    observed = problem.observed[rows]
    # A wrong zero is a weak edge, whose response fell just short of δ in the sample that moved its regulator most.
    moved, sample = (problem.inputs - problem.inputs.median(0).values).abs().max(0)
    usual = observed.median(1, keepdim=True).values
    response = (observed[:, sample] - usual).abs() / moved.clamp(min=_LEAST_MOVE)
    strongest_first = torch.where(doubted, -response, 1.0).argsort(1)
    rank = strongest_first.argsort(1)
    return torch.stack([torch.where(doubted & (rank >= freed), _DOUBT, 1.0) for freed in range(_PROGRAMS)], 1)


def _pursue(H: np.ndarray, y: np.ndarray, costs: np.ndarray, nonnegative: bool) -> tuple[np.ndarray, float, int]:
    """One row's weights, the gap (NaN if infeasible) and the programs solved. ``costs`` has a row a program."""
    a = np.zeros(H.shape[1])
    if not y.any():
        return a, 0.0, 0
    # The rows of H are nearly equal. HiGHS is given an orthonormal basis of them, and a right side of length one.
    left, sizes, basis = np.linalg.svd(H, full_matrices=False)
    rank = int((sizes > ROUNDING * sizes.max(initial=0)).sum())
    inside = y @ left[:, :rank]
    outside = y - left[:, :rank] @ inside
    if np.linalg.norm(outside) > _PRECISION * np.linalg.norm(y):
        return a, np.nan, 0
    side = inside / sizes[:rank]
    scale = np.linalg.norm(side)
    signs = np.array([1.0] if nonnegative else [1.0, -1.0])  # a = p − q, with both at or above zero
    equations = np.kron(signs, basis[:rank])
    first = a, np.nan
    for taken, cost in enumerate(costs, 1):
        prices = np.tile(cost / (cost.mean() or 1), len(signs))
        result = linprog(prices, A_eq=equations, b_eq=side / scale, method="highs-ds", options={"presolve": False})
        if not result.success:
            break
        parts = result.x.clip(min=0).reshape(len(signs), -1)
        a = scale * signs @ parts
        a[np.abs(a) < _DUST * scale] = 0
        dual_value = result.eqlin.marginals @ side / scale
        gap = abs(result.fun - dual_value) / (result.fun or 1)
        used = (np.abs(a) > _PRECISION * scale).sum()
        # Fewer weights than equations do not fit by chance, and with as many equations as weights there is no choice.
        if used < rank or rank == len(a):
            return a, gap, taken
        if taken == 1:
            first = a, gap
    return *first, taken

"""The noiseless program, minimise ‖a‖₁ subject to Ha = y, as one linear program a row on HiGHS."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import linprog

from rids_torch.model.loss import loss_terms
from rids_torch.solvers.exact import conclude
from rids_torch.solvers.problem import Callback, Problem, Solution
from rids_torch.solvers.rows import ROUNDING, batches, in_float64

_DOUBT = 100.0  # how much more an entry of the zero set costs
_ROUNDS = 6
_SOFTENING = 0.3  # added to each size before dividing by it, as a share of the largest
_PRECISION = 1e-6  # data that is consistent to this share of its size counts as noiseless


@torch.no_grad()
def solve_basis_pursuit(problem: Problem, *, callback: Callback | None = None) -> Solution:
    """Fit each row exactly, at the network's b, with the least ℓ1 norm. γ plays no part, and ρ only entry to entry.

    Without ``problem.doubted`` this is the paper's program, with the mask as law. With it, the doubted entries only
    cost more, and a row that does not come out sparse is solved again with each cost divided by the size of the last
    answer. A row that no weights fit is marked infeasible and left at zero.

    The objective is ‖a‖₁, the gap is that of the row's last linear program, and the steps are the most programs that a
    row took. ``callback`` is told once, at the end.
    """
    wide = in_float64(problem)
    answers, gaps, steps = np.zeros(wide.network.A.shape), np.full(len(wide.observed), np.nan), 0
    for part, rows in batches(wide):
        samples = torch.eye(rows.y.shape[1]).to(rows.y)
        matrices = torch.stack([rows.pull(sample.expand_as(rows.y)) for sample in samples], 1)
        costs = torch.where(rows.rho.any(1, keepdim=True), rows.rho, 1.0)
        if wide.doubted is not None:
            costs = torch.where(wide.doubted[part], _DOUBT * costs, costs)
        sides = rows.y * (rows.y.norm(dim=1) > rows.rounding)[:, None]
        arrays = (values.cpu().numpy() for values in (matrices, sides, costs, rows.reach > 0))
        for row, (H, y, cost, allowed) in enumerate(zip(*arrays, strict=True), part.start):
            rounds = 1 if wide.doubted is None else _ROUNDS
            answers[row, allowed], gaps[row], taken = _pursue(H[:, allowed], y, cost[allowed], rows.nonnegative, rounds)
            steps = max(steps, taken)
    weight, gap = (torch.from_numpy(values).to(wide.observed) for values in (answers, gaps))
    residual = wide.weigh(wide.observed - wide.network.regulation(wide.inputs, weight))
    terms = loss_terms(residual, weight, 1.0, 0.0)
    solution = conclude(problem, weight, terms, gap.nan_to_num(1.0), ~gap.isnan(), steps, callback)
    return solution._replace(objective=terms.l1.to(solution.objective), infeasible=~solution.converged)


def _pursue(
    H: np.ndarray, y: np.ndarray, cost: np.ndarray, nonnegative: bool, rounds: int
) -> tuple[np.ndarray, float, int]:
    """One row's weights, the gap (NaN if infeasible) and the number of programs solved."""
    a, gap = np.zeros(H.shape[1]), np.nan
    if not y.any():
        return a, 0.0, 0
    # The rows of H are nearly equal. HiGHS is given an orthonormal basis of them, and a right side of length one.
    left, sizes, basis = np.linalg.svd(H, full_matrices=False)
    rank = int((sizes > ROUNDING * sizes.max(initial=0)).sum())
    inside = y @ left[:, :rank]
    if np.linalg.norm(y - left[:, :rank] @ inside) > _PRECISION * np.linalg.norm(y):
        return a, gap, 0
    side = inside / sizes[:rank]
    scale, signs = np.linalg.norm(side), np.array([1.0] if nonnegative else [1.0, -1.0])
    equations, price, taken = np.kron(signs, basis[:rank]), cost, 0
    while taken < rounds:
        taken += 1
        prices = np.tile(price / (price.mean() or 1), len(signs))
        result = linprog(prices, A_eq=equations, b_eq=side / scale, method="highs-ds", options={"presolve": False})
        if not result.success:
            break
        last, a = a, scale * signs @ result.x.clip(min=0).reshape(len(signs), -1)
        gap = abs(result.fun - result.eqlin.marginals @ side / scale) / (result.fun or 1)
        a[np.abs(a) < 1e-9 * scale] = 0
        # Fewer weights than equations do not fit by chance.
        if (np.abs(a) > _PRECISION * scale).sum() < rank or np.allclose(a, last, rtol=0, atol=_PRECISION * scale):
            break
        price = cost / (np.abs(a) + _SOFTENING * np.abs(a).max())
    return a, gap, taken

"""The paper's robust program at fixed b, solved until the duality gap certifies each row."""

from __future__ import annotations

import torch
from torch import Tensor

from rids_torch.nn.loss import LossTerms
from rids_torch.paper.solvers.interior_point import InteriorPoint
from rids_torch.paper.solvers.newton import Newton
from rids_torch.paper.solvers.row_problems import ROUNDING, RowProblems, batches, dot, in_float64, unit
from rids_torch.training.duality_gap import longest_step, relative_gap
from rids_torch.training.problem import Callback, Problem, Solution

_NEWTON_STEPS = 12  # a row that suits the method takes about 8 or fewer; any other goes on to the interior-point method


@torch.no_grad()
def solve_exact(
    problem: Problem, *, tolerance: float = 1e-6, max_steps: int = 100, callback: Callback | None = None
) -> Solution:
    """Minimise ‖y − H(b)a‖₂ + ρ‖a‖₁ + γ‖a‖₂ over each row a, at the network's b and starting from its A.

    A row is finished once its relative duality gap is within ``tolerance``; after ``max_steps`` it keeps the best
    weights found. The work is in float64, and the gap is that of the answer before it is rounded to the network's type.
    ``callback`` is called once, at the end.
    """
    problem64 = in_float64(problem)
    weight, steps = problem64.network.weight, 0
    terms, gap = weight.new_empty(3, len(weight)), weight.new_empty(len(weight))
    for batch, rows in batches(problem64):
        best = _Incumbent(rows, weight[batch], tolerance)
        eligible = rows.gamma[:, 0] > 0  # Newton's equations divide by γ
        newton_steps = best.improve(Newton, min(_NEWTON_STEPS, max_steps), eligible)
        interior_steps = best.improve(InteriorPoint, max_steps - newton_steps)
        steps = max(steps, newton_steps + interior_steps)
        weight[batch] = best.a
        terms[:, batch] = torch.stack(rows.terms(best.a))
        gap[batch] = best.gap
    return store_solution(problem, weight, LossTerms(*terms), gap, gap <= tolerance, steps, callback)


def store_solution(
    problem: Problem,
    weight: Tensor,
    terms: LossTerms,
    gap: Tensor,
    converged: Tensor,
    steps: int,
    callback: Callback | None,
) -> Solution:
    """Write ``weight`` into the network, and return the solution in the network's dtype."""
    A = problem.network.A
    A.copy_(weight.to(A.dtype))
    problem.set_basal_rate()
    if callback:
        sums = terms._asdict() | {"edges": A != 0, "gap": gap}
        callback(steps, {name: float(values.sum()) for name, values in sums.items()})
    return Solution(terms.total.to(A), gap.to(A), converged.to(A.device), steps)


class _Incumbent:
    """For each row of a batch, the best weights so far, their objective, and the highest dual lower bound."""

    def __init__(self, rows: RowProblems, start: Tensor, tolerance: float) -> None:
        self.rows, self.tolerance = rows, tolerance
        self.a, self.objective = torch.zeros_like(start), rows.y.norm(dim=1)
        self.bound = torch.zeros_like(self.objective)
        every = torch.arange(len(start), device=start.device)
        self.update(every, rows, start, unit(rows.y))  # y certifies the rows whose answer is zero

    @property
    def gap(self) -> Tensor:
        return relative_gap(self.objective, self.bound + self.rows.rounding)

    def update(self, index: Tensor, rows: RowProblems, a: Tensor, u: Tensor) -> Tensor:
        """Keep what is better in the primal and dual guesses for the rows at ``index``. Return which are finite."""
        a = a * (rows.column_norms > 0)
        objective = rows.terms(a).total
        better = objective < self.objective[index]
        self.a[index[better]], self.objective[index[better]] = a[better], objective[better]
        u = u / u.norm(dim=1, keepdim=True).clamp(min=1)
        correlation = rows.correlate(u)
        if not rows.nonnegative:
            correlation = correlation.abs()
        correlation = (correlation - ROUNDING * rows.column_norms).clamp_(
            min=0
        )  # else rounding alone would spoil the bound at ρ = γ = 0
        bound = (longest_step(correlation, rows.rho, rows.gamma) * dot(rows.y, u))[:, 0]
        self.bound[index] = self.bound[index].fmax(bound)
        return objective.isfinite()

    def improve(self, method: type[Newton | InteriorPoint], max_steps: int, eligible: Tensor | bool = True) -> int:
        """Step the uncertified rows, dropping each once it is certified or breaks down. Return the number of steps."""
        index = ((self.gap > self.tolerance) & eligible).nonzero()[:, 0]
        if len(index) == 0:
            return 0
        rows = self.rows.take(index)
        state = method.start(rows, self.a[index])
        for step in range(max_steps):
            state, a, u = state.step(rows)
            finite = self.update(index, rows, a, u)
            active = finite & (self.gap[index] > self.tolerance)
            if not active.any():
                return step + 1
            if not active.all():
                index, rows = index[active], rows.take(active)
                state = method(*(tensor[active] for tensor in state))
        return max_steps

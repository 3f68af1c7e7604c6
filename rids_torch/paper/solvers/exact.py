"""The robust program at fixed b, solved until the duality gap certifies each row."""

from __future__ import annotations

import torch
from torch import Tensor

from rids_torch.nn.loss import LossTerms
from rids_torch.paper.solvers.interior_point import Interior
from rids_torch.paper.solvers.newton import Newton
from rids_torch.paper.solvers.row_problems import ROUNDING, Rows, batches, dot, in_float64, unit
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
    ``callback`` is told once, at the end.
    """
    wide = in_float64(problem)
    weight, steps = wide.network.weight, 0
    terms, gap = weight.new_empty(3, len(weight)), weight.new_empty(len(weight))
    for part, rows in batches(wide):
        best = _Best(rows, weight[part], tolerance)
        suited = rows.gamma[:, 0] > 0  # Newton's equations divide by γ
        quick = best.improve(Newton, min(_NEWTON_STEPS, max_steps), suited)
        sure = best.improve(Interior, max_steps - quick)
        steps = max(steps, quick + sure)
        weight[part] = best.a
        terms[:, part] = torch.stack(rows.terms(best.a))
        gap[part] = best.gap
    return conclude(problem, weight, LossTerms(*terms), gap, gap <= tolerance, steps, callback)


def conclude(
    problem: Problem,
    weight: Tensor,
    terms: LossTerms,
    gap: Tensor,
    converged: Tensor,
    steps: int,
    callback: Callback | None,
) -> Solution:
    """Leave ``weight`` in the network, and report on it in the network's type."""
    A = problem.network.A
    A.copy_(weight.to(A.dtype))
    problem.set_basal_rate()
    if callback:
        sums = terms._asdict() | {"edges": A != 0, "gap": gap}
        callback(steps, {name: float(values.sum()) for name, values in sums.items()})
    return Solution(terms.total.to(A), gap.to(A), converged.to(A.device), steps)


class _Best:
    """The lowest objective and the highest lower bound that any guess has given, for each row of a batch."""

    def __init__(self, rows: Rows, start: Tensor, tolerance: float) -> None:
        self.rows, self.tolerance = rows, tolerance
        self.a, self.objective = torch.zeros_like(start), rows.y.norm(dim=1)
        self.bound = torch.zeros_like(self.objective)
        every = torch.arange(len(start), device=start.device)
        self.offer(every, rows, start, unit(rows.y))  # y certifies the rows whose answer is zero

    @property
    def gap(self) -> Tensor:
        return relative_gap(self.objective, self.bound + self.rows.rounding)

    def offer(self, index: Tensor, rows: Rows, a: Tensor, u: Tensor) -> Tensor:
        """Keep what is better in the guesses for the rows at ``index``. Gives the rows whose guesses are finite."""
        a = a * (rows.reach > 0)
        objective = rows.terms(a).total
        better = objective < self.objective[index]
        self.a[index[better]], self.objective[index[better]] = a[better], objective[better]
        u = u / u.norm(dim=1, keepdim=True).clamp(min=1)
        pull = rows.pull(u)
        if not rows.nonnegative:
            pull = pull.abs()
        pull = (pull - ROUNDING * rows.reach).clamp_(min=0)  # else rounding alone would spoil the bound at ρ = γ = 0
        bound = (longest_step(pull, rows.rho, rows.gamma) * dot(rows.y, u))[:, 0]
        self.bound[index] = self.bound[index].fmax(bound)
        return objective.isfinite()

    def improve(self, method: type[Newton | Interior], max_steps: int, suited: Tensor | bool = True) -> int:
        """Step the uncertified rows, dropping each once it is certified or breaks down. Gives the steps taken."""
        index = ((self.gap > self.tolerance) & suited).nonzero()[:, 0]
        if len(index) == 0:
            return 0
        rows = self.rows.take(index)
        state = method.start(rows, self.a[index])
        for step in range(max_steps):
            state, a, u = state.step(rows)
            finite = self.offer(index, rows, a, u)
            going = finite & (self.gap[index] > self.tolerance)
            if not going.any():
                return step + 1
            if not going.all():
                index, rows = index[going], rows.take(going)
                state = method(*(part[going] for part in state))
        return max_steps

"""Train A and b together with proximal Adam, until the duality gap certifies A."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from rids_torch.model.loss import loss_terms
from rids_torch.solvers.gap import lower_bound, share
from rids_torch.solvers.optimizer import ProximalAdam
from rids_torch.solvers.problem import Callback, Problem, Solution

INTERPOLATION_ERROR = 1e-3
_TOLERANCE = 1e-4
_ROUND = 20  # steps between looks at the gap, and between moves of the anchor
_STEP, _CURVE_STEP = 0.3, 0.05
_SLOWER, _FASTER = 0.8, 1.04
_HARDEST = 0.01  # the least softness, as a share of the norm of the target


class Trainer:
    """The state of a training. ``step`` stays on the device: it never reads a tensor's value.

    The norm of a residual r has a kink at zero, which is where the optimum lies when experiments are few. So its
    gradient r/‖r‖ is replaced by the projection of anchor + r/softness on the unit ball, and the anchor moves to that
    direction after each round. This is the method of multipliers: the optimum stays the same, and the anchor
    converges to the dual point that certifies it.

    Each row of A has a step length of its own, which falls when the row's objective rises and creeps up otherwise.
    The step of b and of the response's parameters decays to zero over ``curve_steps``; what is left is convex.

    Args:
        problem: its network is trained in place.
        curve_steps: how long the curves train.
        shrinkage: the weight of ‖log b_i − log b_i(start)‖², as a share of the target's norm.
    """

    def __init__(self, problem: Problem, curve_steps: int, shrinkage: float) -> None:
        network = problem.network
        self.problem, self.shrinkage, self.steps = problem, shrinkage, 0
        curves = [p for p in (network.log_b, *network.response.parameters()) if p.requires_grad]
        self.curves, self.curve_steps = curves, curve_steps if curves else 0
        self.frozen: Callable[[Tensor], Tensor] | None = None
        self.rows: Tensor | slice = slice(None)  # those still in training; the tensors below hold these alone
        with torch.no_grad():
            self.A, self.mask = network.A.copy_(network.weight), network.mask.to(network.A)
            self.start, self.target = network.log_b.clone(), problem.target()
            self.size = self.target.norm(dim=1, keepdim=True)
            features = network.features(problem.inputs, network.b[:1])[0]
            if network.basal_rate.requires_grad:
                features = features - features.mean(0)
            column = (problem.weights.square() @ features.square().mean(1, keepdim=True)).sqrt()
        self.rounding = 4 * torch.finfo(self.A.dtype).eps * self.size
        self.longest = self.size / column.clamp(min=1e-12)
        self.objective = torch.full_like(self.size, torch.inf)
        self.anchor, self.softness = torch.zeros_like(self.target), 0.1 * self.size + 1e-20
        sparse = network.parameter_groups(problem.rho, problem.gamma)[0] | {"scale": self.longest.clone()}
        self.optimizer = ProximalAdam([sparse, {"params": curves}], lr=_STEP)

    def step(self) -> None:
        problem, network, (sparse, curves) = self.problem, self.problem.network, self.optimizer.param_groups
        learning = self.steps < self.curve_steps
        if learning:
            curves["lr"] = _CURVE_STEP * min(1, 2 - 2 * self.steps / self.curve_steps)
        elif self.frozen is None:
            with torch.no_grad():
                self.frozen = problem.regulation(self.rows)
        for parameter in (self.A, *self.curves):
            parameter.grad = None
        regulation = (self.frozen or problem.regulation())(self.A)
        with torch.no_grad():
            residual = self.target - problem.weigh(regulation, self.rows)
            direction = torch.addcdiv(self.anchor, residual, self.softness)
            direction /= direction.norm(dim=1, keepdim=True).clamp(min=1)
            moved = loss_terms(direction - self.anchor, self.A, sparse["rho"], sparse["gamma"])
            objective = (direction * residual).sum(1) + moved.l1 + moved.l2
            objective = objective[:, None] - self.softness / 2 * moved.residual[:, None].square()
        # The direction is a sum of centred residuals, so centring it again would change nothing.
        regulation.backward(-direction * problem.weights[self.rows], inputs=[self.A, *self.curves * learning])
        if learning and network.log_b.requires_grad:
            pull = self.shrinkage * self.size * (network.log_b - self.start).square().sum(1, keepdim=True)
            pull.sum().backward()
            objective += pull.detach()
        if self.A.grad is not None:
            self.A.grad *= self.mask
        rose = objective > self.objective + self.rounding
        sparse["scale"].mul_(torch.where(rose, _SLOWER, _FASTER)).clamp_(max=self.longest)
        self.optimizer.step()
        self.objective, self.steps = objective, self.steps + 1
        if self.steps % _ROUND == 0:
            softness = residual.norm(dim=1, keepdim=True).clamp(0.7 * self.softness, 2 * self.softness)
            self.softness = softness.clamp(min=_HARDEST * self.size + 1e-20)
            self.anchor, self.objective = direction, objective + torch.inf

    @torch.no_grad()
    def publish(self) -> Tensor:
        """Bring the network's A up to date. Gives the anchors of all rows, zero for those that are finished."""
        self.problem.network.A[self.rows] = self.A.clone()
        anchors = torch.zeros_like(self.problem.observed)
        anchors[self.rows] = self.anchor
        return anchors

    def retire(self, finished: Tensor) -> None:
        """Go on without the rows that are ``finished`` [targets]."""
        keep, sparse = ~finished[self.rows], self.optimizer.param_groups[0]
        if keep.all():
            return

        def kept(value: object) -> object:
            by_row = isinstance(value, Tensor) and value.ndim == 2 and len(value) == len(keep)
            return value.detach()[keep] if by_row else value  # type: ignore[attr-defined]

        moments = self.optimizer.state.pop(self.A)
        for name in ("A", "mask", "target", "size", "rounding", "longest", "objective", "anchor", "softness"):
            setattr(self, name, kept(getattr(self, name)))
        sparse.update({name: kept(value) for name, value in sparse.items()}, params=[self.A.requires_grad_()])
        self.optimizer.state[self.A] = {name: kept(value) for name, value in moments.items()}
        self.rows, self.frozen = torch.nonzero(~finished)[:, 0], None


def solve_adam(
    problem: Problem,
    *,
    max_steps: int = 2000,
    curve_steps: int = 40,
    shrinkage: float = 0.0,
    callback: Callback | None = None,
) -> Solution:
    """Stop each row once its duality gap is within 1e-4 of its objective.

    Where each gene has its own b the bar is 1e-3, which is how closely the interpolation follows h.
    """
    network, trainer = problem.network, Trainer(problem, curve_steps, shrinkage)
    tolerance = _TOLERANCE if network.shares_curve else INTERPOLATION_ERROR
    bound, converged = torch.zeros_like(trainer.size[:, 0]), torch.zeros_like(trainer.size[:, 0]).bool()
    rounding = trainer.rounding[:, 0]
    while True:
        if trainer.frozen is None and not converged.any():
            network.interpolate(problem.inputs, INTERPOLATION_ERROR)
        with torch.enable_grad():
            for _ in range(min(_ROUND, max_steps - trainer.steps)):
                trainer.step()
        convex = trainer.steps > trainer.curve_steps
        with torch.no_grad():
            latest = lower_bound(problem, trainer.publish())
            terms = problem.terms()
            gap = share(terms.total, torch.maximum(bound, latest) + rounding)
        if convex:
            bound, converged = torch.maximum(bound, latest), converged | (gap <= tolerance)
        if callback:
            sums = {name: float(term.sum()) for name, term in terms._asdict().items()}
            callback(trainer.steps, sums | {"edges": float(network.weight.count_nonzero()), "gap": float(gap.sum())})
        if trainer.steps >= max_steps or converged.all():
            problem.set_basal_rate()
            return Solution(terms.total, gap, converged, trainer.steps)
        trainer.retire(converged)

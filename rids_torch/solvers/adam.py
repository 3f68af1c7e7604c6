"""Train A and b together with proximal Adam, until the duality gap certifies A."""

from __future__ import annotations

import torch

from rids_torch.model.loss import loss_terms
from rids_torch.solvers.gap import lower_bound, share
from rids_torch.solvers.optimizer import ProximalAdam
from rids_torch.solvers.problem import Callback, Problem, Solution

_LOOK_EVERY = 20
_STEP, _CURVE_STEP = 0.1, 0.05
_SLOWER, _FASTER = 0.8, 1.03
INTERPOLATION_ERROR = 1e-3


class Trainer:
    """The state of a training. ``step`` stays on the device: it never reads a tensor's value.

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
        self.curves = [p for p in (network.log_b, *network.response.parameters()) if p.requires_grad]
        self.curve_steps = curve_steps if self.curves else 0
        with torch.no_grad():
            self.start, self.size = network.log_b.clone(), problem.weigh(problem.observed).norm(dim=1, keepdim=True)
            features = network.features(problem.inputs, network.b[:1])[0]
            if network.basal_rate.requires_grad:
                features = features - features.mean(0)
            column = (problem.weights.square() @ features.square().mean(1, keepdim=True)).sqrt()
        self.longest = self.size / column.clamp(min=1e-12)
        self.scale = self.longest.clone()
        self.objective = torch.full_like(self.size, torch.inf)
        self.direction = torch.zeros_like(problem.observed)
        sparse = network.parameter_groups(problem.rho, problem.gamma)[0] | {"scale": self.scale}
        self.optimizer = ProximalAdam([sparse, {"params": self.curves}], lr=_STEP)

    def step(self) -> None:
        problem, network = self.problem, self.problem.network
        learning = self.steps < self.curve_steps
        self.optimizer.param_groups[1]["lr"] = _CURVE_STEP * min(1, 2 - 2 * self.steps / max(self.curve_steps, 1))
        self.optimizer.zero_grad()
        residual = problem.residual()
        norm = residual.norm(dim=1, keepdim=True)
        loss = norm
        if learning and network.log_b.requires_grad:
            loss = norm + self.shrinkage * self.size * (network.log_b - self.start).square().sum(1, keepdim=True)
        loss.sum().backward(inputs=[network.A, *self.curves] if learning else [network.A])
        with torch.no_grad():
            objective = loss_terms(residual, network.A, problem.rho, problem.gamma).total[:, None] + (loss - norm)
            rose = objective > self.objective * (1 + 10 * torch.finfo(objective.dtype).eps)
            self.scale.mul_(torch.where(rose, _SLOWER, _FASTER)).clamp_(max=self.longest)
            self.objective = objective
            # Where the residual vanishes at the optimum, its direction jumps about and their mean is the dual point.
            self.direction.lerp_(residual / norm.clamp(min=1e-30), 0.05)
        self.optimizer.step()
        self.steps += 1


def solve_adam(
    problem: Problem,
    *,
    tolerance: float = 1e-3,
    max_steps: int = 2000,
    curve_steps: int = 60,
    shrinkage: float = 0.0,
    callback: Callback | None = None,
) -> Solution:
    """Stop each row once its duality gap, as a share of its objective, is within ``tolerance``.

    The gap is a cautious measure: the objective is then far closer to the optimum than ``tolerance``.
    """
    network, trainer = problem.network, Trainer(problem, curve_steps, shrinkage)
    bound = torch.zeros_like(trainer.size[:, 0])
    while True:
        if trainer.steps <= trainer.curve_steps:
            network.interpolate(problem.inputs, INTERPOLATION_ERROR)
        with torch.enable_grad():
            for _ in range(min(_LOOK_EVERY, max_steps - trainer.steps)):
                trainer.step()
        convex, last = trainer.steps > trainer.curve_steps, trainer.steps >= max_steps
        with torch.no_grad():
            residual = problem.residual()
            terms = loss_terms(residual, network.weight, problem.rho, problem.gamma)
            bound = torch.maximum(bound * convex, lower_bound(problem, residual))
            if convex and (terms.residual < 0.05 * terms.total).any():
                bound = torch.maximum(bound, lower_bound(problem, trainer.direction))
            gap = share(terms.total, bound)
            converged = (gap <= tolerance) & convex
            trainer.scale[converged] = 0
        if callback:
            sums = {name: float(term.sum()) for name, term in terms._asdict().items()}
            callback(trainer.steps, sums | {"edges": float(network.weight.count_nonzero()), "gap": float(gap.sum())})
        if last or converged.all():
            problem.set_basal_rate()
            return Solution(terms.total, gap, converged, trainer.steps)

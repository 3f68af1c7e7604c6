"""Train A and b together with proximal Adam, until the duality gap certifies A."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from rids_torch.nn.loss import loss_terms
from rids_torch.nn.optimizer import ProximalAdam
from rids_torch.training.duality_gap import lower_bound, relative_gap
from rids_torch.training.problem import Callback, Problem, Solution

INTERPOLATION_ERROR = 1e-3  # as a share of the curve's range; far below the noise of any expression data
_TOLERANCE = 1e-4  # the duality gap at which a row stops, as a share of its objective; float32 can still certify it
_ROUNDINGS = 4  # an objective is trusted to this many roundings of the target's norm

# The constants below are tuning: they set how fast a row reaches the optimum at its b, not where that optimum is.
_ROUND = 20  # steps between looks at the gap, and between moves of the anchor
_STEP = 0.3  # of A, as a share of the weight with which one typical regulator would explain the whole target
_SLOWER, _FASTER = 0.8, 1.04  # a row's step holds steady when about one step in seven overshoots
_FIRST_SOFTNESS, _HARDEST = 0.1, 0.01  # the first and the least softness, as shares of the norm of the target
_HARDER, _SOFTER = 0.7, 2  # the factors by which the softness may change in a round

_CURVE_STEP = 0.05  # of log b and the response's parameters: b changes by about 5% a step
_LEAST_SOFTNESS = 1e-20  # keeps r / softness finite for a target that is constant
_LEAST_COLUMN = 1e-12  # keeps the step finite for a row whose regulators are constant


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
        self.curves = curves
        self.curve_steps = curve_steps if curves else 0
        self.frozen: Callable[[Tensor], Tensor] | None = None
        self.rows: Tensor | slice = slice(None)  # those still in training; the tensors below hold these alone
        with torch.no_grad():
            self.A = network.A.copy_(network.weight)
            self.mask = network.mask.to(network.A)
            self.start = network.log_b.clone()
            self.target = problem.target()
            self.size = self.target.norm(dim=1, keepdim=True)
            self.longest = self.size / _typical_column(problem)
        self.rounding = _ROUNDINGS * torch.finfo(self.A.dtype).eps * self.size
        self.objective = torch.full_like(self.size, torch.inf)
        self.anchor = torch.zeros_like(self.target)
        self.softness = _FIRST_SOFTNESS * self.size + _LEAST_SOFTNESS
        sparse = network.parameter_groups(problem.rho, problem.gamma)[0] | {"scale": self.longest.clone()}
        # Every row is in every step, and one that overshoots has its scale cut, so the guards would only slow it.
        self.optimizer = ProximalAdam([sparse, {"params": curves}], lr=_STEP, guarded=False)

    def step(self) -> None:
        problem, network = self.problem, self.problem.network
        sparse, curves = self.optimizer.param_groups
        learning = self.steps < self.curve_steps
        if learning:
            decay = 2 - 2 * self.steps / self.curve_steps  # passes 1 half way, and ends at 0
            curves["lr"] = _CURVE_STEP * min(1, decay)
        elif self.frozen is None:
            with torch.no_grad():
                self.frozen = problem.regulation(self.rows)
        for parameter in (self.A, *self.curves):
            parameter.grad = None

        regulate = self.frozen or problem.regulation()
        regulation = regulate(self.A)
        with torch.no_grad():
            residual = self.target - problem.weigh(regulation, self.rows)
            direction = torch.addcdiv(self.anchor, residual, self.softness)
            direction /= direction.norm(dim=1, keepdim=True).clamp(min=1)
            objective = self._smoothed_objective(residual, direction)

        # The direction is a sum of centred residuals, so centring it again would change nothing.
        trained = [self.A, *self.curves] if learning else [self.A]
        regulation.backward(-direction * problem.weights[self.rows], inputs=trained)
        if learning and network.log_b.requires_grad:
            drift = (network.log_b - self.start).square().sum(1, keepdim=True)
            pull = self.shrinkage * self.size * drift
            pull.sum().backward()
            objective += pull.detach()
        if self.A.grad is not None:
            self.A.grad *= self.mask

        rose = objective > self.objective + self.rounding
        sparse["scale"].mul_(torch.where(rose, _SLOWER, _FASTER))
        sparse["scale"].clamp_(max=self.longest)
        self.optimizer.step()
        self.objective = objective
        self.steps += 1
        if self.steps % _ROUND == 0:
            self._move_anchor(residual, direction)

    def _smoothed_objective(self, residual: Tensor, direction: Tensor) -> Tensor:
        """[rows, 1]: directionᵀr + the penalties − softness / 2 · ‖direction − anchor‖²."""
        sparse = self.optimizer.param_groups[0]
        moved, l1, l2 = loss_terms(direction - self.anchor, self.A, sparse["rho"], sparse["gamma"])
        plain = (direction * residual).sum(1) + l1 + l2
        return plain[:, None] - self.softness / 2 * moved[:, None].square()

    def _move_anchor(self, residual: Tensor, direction: Tensor) -> None:
        """End a round. The softness follows the size of the residual, within bounds."""
        misfit = residual.norm(dim=1, keepdim=True)
        softness = misfit.clamp(_HARDER * self.softness, _SOFTER * self.softness)
        self.softness = softness.clamp(min=_HARDEST * self.size + _LEAST_SOFTNESS)
        self.anchor = direction
        self.objective = self.objective + torch.inf  # the next one is of another function, so it cannot have risen

    @torch.no_grad()
    def publish(self) -> Tensor:
        """Bring the network's A up to date. Gives the anchors of all rows, zero for those that are finished."""
        self.problem.network.A[self.rows] = self.A.clone()
        anchors = torch.zeros_like(self.problem.observed)
        anchors[self.rows] = self.anchor
        return anchors

    def retire(self, finished: Tensor) -> None:
        """Go on without the rows that are ``finished`` [targets]."""
        keep = ~finished[self.rows]
        sparse = self.optimizer.param_groups[0]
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
        self.rows = torch.nonzero(~finished)[:, 0]
        self.frozen = None


def _typical_column(problem: Problem) -> Tensor:
    """[targets, 1]: the root mean square, over the regulators, of the length of a weighted column of H."""
    network = problem.network
    features = network.features(problem.inputs, network.b[:1])[0]  # [samples, regulators]
    if network.basal_rate.requires_grad:
        features = features - features.mean(0)
    mean_square = features.square().mean(1, keepdim=True)
    column = (problem.weights.square() @ mean_square).sqrt()
    return column.clamp(min=_LEAST_COLUMN)


def solve_adam(
    problem: Problem,
    *,
    max_steps: int = 2000,
    curve_steps: int = 40,
    shrinkage: float = 0.0,
    rough: bool = False,
    callback: Callback | None = None,
) -> Solution:
    """Stop each row once its duality gap is within 1e-4 of its objective.

    The bar is 1e-3 if ``rough``, and where each gene has its own b, since the interpolation follows h no closer.
    """
    network, trainer = problem.network, Trainer(problem, curve_steps, shrinkage)
    tolerance = _TOLERANCE if network.shares_curve and not rough else INTERPOLATION_ERROR
    bound = torch.zeros_like(trainer.size[:, 0])
    converged = torch.zeros_like(bound, dtype=torch.bool)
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
            best = torch.maximum(bound, latest)
            gap = relative_gap(terms.total, best + rounding)
        if convex:  # a bound holds only at the b it was found for
            bound = best
            converged = converged | (gap <= tolerance)
        if callback:
            sums = {name: float(term.sum()) for name, term in terms._asdict().items()}
            callback(trainer.steps, sums | {"edges": float(network.weight.count_nonzero()), "gap": float(gap.sum())})
        if trainer.steps >= max_steps or converged.all():
            problem.set_basal_rate()
            return Solution(terms.total, gap, converged, trainer.steps)
        trainer.retire(converged)

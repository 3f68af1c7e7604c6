"""Train A and b with proximal Adam, until the duality gap certifies A."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from rids_torch.nn.loss import loss_terms
from rids_torch.nn.optimizer import ProximalAdam
from rids_torch.training.duality_gap import inner_product, lower_bound, relative_gap
from rids_torch.training.problem import Callback, Problem, Solution, mean_square_features

INTERPOLATION_ERROR = 1e-3  # as a fraction of the curve's range; far below the noise of any expression data
_TOLERANCE = 1e-4  # the duality gap at which a row stops, as a fraction of its objective; float32 can still certify it
_ROUNDING_ULPS = 4  # an objective is trusted to this many roundings of the target's norm

# The constants below are tuning: they set how fast a row reaches the optimum at its b, not where that optimum is.
_STEPS_PER_ROUND = 20  # between checks of the gap, and between updates of the multiplier
_WEIGHT_LR = 0.3  # of A, as a fraction of the weight with which one typical regulator would explain the whole target
_LR_DECREASE, _LR_INCREASE = 0.8, 1.04  # a row's step holds steady when about one step in seven overshoots
_INITIAL_SMOOTHING, _MIN_SMOOTHING = 0.1, 0.01  # as fractions of the norm of the target
_SMOOTHING_DECREASE, _SMOOTHING_INCREASE = 0.7, 2  # the most by which it may change in a round

_RESPONSE_LR = 0.05  # of log b and the response's parameters: b changes by about 5% a step
_SMOOTHING_EPS = 1e-20  # keeps r / smoothing finite for a target that is constant
_COLUMN_NORM_EPS = 1e-12  # keeps the step finite for a row whose regulators are constant


class AdamTrainer:
    """Proximal Adam on a ``Problem``, with the method of multipliers (Hestenes 1969; Powell 1969) for its norm.

    The norm of a residual r has a kink at zero, which is where the optimum lies when experiments are few. So its
    gradient r/‖r‖ is replaced by a dual vector: the projection of multiplier + r/smoothing on the unit ball. After
    each round the Lagrange multiplier is set to that vector. The optimum stays the same, and the multiplier converges
    to the dual point that certifies it.

    Each row of A has its own learning rate, which falls when the row's objective rises and creeps up otherwise. That
    of b and of the response's parameters decays to zero over ``response_steps``; the problem that is left is convex.

    Args:
        problem: its network is trained in place.
        response_steps: how long b and the response's parameters train.
        shrinkage: the weight of ‖log b_i − log b_i(start)‖², as a fraction of the target's norm.
    """

    _PER_ROW = ("A", "mask", "target", "target_norm", "rounding", "max_scale", "objective", "multiplier", "smoothing")

    def __init__(self, problem: Problem, response_steps: int, shrinkage: float) -> None:
        network = problem.network
        self.problem, self.shrinkage, self.steps = problem, shrinkage, 0
        response_parameters = [p for p in (network.log_b, *network.response.parameters()) if p.requires_grad]
        self.response_parameters = response_parameters
        self.response_steps = response_steps if response_parameters else 0
        self.frozen_regulation: Callable[[Tensor], Tensor] | None = None
        self.rows: Tensor | slice = slice(None)  # those still in training; the tensors below hold these alone
        with torch.no_grad():
            self.A = network.A.copy_(network.weight)
            self.mask = network.mask.to(network.A)
            self.initial_log_b = network.log_b.clone()
            self.target = problem.target()
            self.target_norm = self.target.norm(dim=1, keepdim=True)
            self.max_scale = self.target_norm / _rms_column_norm(problem)
        self.rounding = _ROUNDING_ULPS * torch.finfo(self.A.dtype).eps * self.target_norm
        self.objective = torch.full_like(self.target_norm, torch.inf)
        self.multiplier = torch.zeros_like(self.target)
        self.smoothing = _INITIAL_SMOOTHING * self.target_norm + _SMOOTHING_EPS
        weight_group = network.parameter_groups(problem.rho, problem.gamma)[0] | {"scale": self.max_scale.clone()}
        # Every row is in every step, and one that overshoots has its scale cut, so the guards would only slow it.
        self.optimizer = ProximalAdam([weight_group, {"params": response_parameters}], lr=_WEIGHT_LR, guarded=False)

    def step(self) -> None:
        """Take one step. It never reads a tensor's value, and so does not wait for the device."""
        problem, network = self.problem, self.problem.network
        weight_group, response_group = self.optimizer.param_groups
        learning = self.steps < self.response_steps
        if learning:
            decay = 2 - 2 * self.steps / self.response_steps  # passes 1 half way, and ends at 0
            response_group["lr"] = _RESPONSE_LR * min(1, decay)
        elif self.frozen_regulation is None:
            with torch.no_grad():
                self.frozen_regulation = problem.regulation(self.rows)
        for parameter in (self.A, *self.response_parameters):
            parameter.grad = None

        regulate = self.frozen_regulation or problem.regulation()
        regulation = regulate(self.A)
        with torch.no_grad():
            residual = self.target - problem.weigh(regulation, self.rows)
            dual = torch.addcdiv(self.multiplier, residual, self.smoothing)
            dual /= dual.norm(dim=1, keepdim=True).clamp(min=1)
            objective = self._smoothed_objective(residual, dual)

        # The dual vector is a sum of centred residuals, so centring it again would change nothing.
        trained = [self.A, *self.response_parameters] if learning else [self.A]
        inner_product(regulation, -dual * problem.weights[self.rows]).backward(inputs=trained)
        if learning and network.log_b.requires_grad:
            drift = (network.log_b - self.initial_log_b).square().sum(1, keepdim=True)
            prior_penalty = self.shrinkage * self.target_norm * drift
            prior_penalty.sum().backward()
            objective += prior_penalty.detach()
        if self.A.grad is not None:
            self.A.grad *= self.mask

        increased = objective > self.objective + self.rounding
        weight_group["scale"].mul_(torch.where(increased, _LR_DECREASE, _LR_INCREASE))
        weight_group["scale"].clamp_(max=self.max_scale)
        self.optimizer.step()
        self.objective = objective
        self.steps += 1
        if self.steps % _STEPS_PER_ROUND == 0:
            self._update_multiplier(residual, dual)

    def _smoothed_objective(self, residual: Tensor, dual: Tensor) -> Tensor:
        """Return the augmented Lagrangian, [rows, 1]: dualᵀr + penalties − smoothing / 2 · ‖dual − multiplier‖²."""
        weight_group = self.optimizer.param_groups[0]
        dual_change, l1, l2 = loss_terms(dual - self.multiplier, self.A, weight_group["rho"], weight_group["gamma"])
        unsmoothed = (dual * residual).sum(1) + l1 + l2
        return unsmoothed[:, None] - self.smoothing / 2 * dual_change[:, None].square()

    def _update_multiplier(self, residual: Tensor, dual: Tensor) -> None:
        """End a round. The smoothing follows the norm of the residual, within bounds."""
        residual_norm = residual.norm(dim=1, keepdim=True)
        smoothing = residual_norm.clamp(_SMOOTHING_DECREASE * self.smoothing, _SMOOTHING_INCREASE * self.smoothing)
        self.smoothing = smoothing.clamp(min=_MIN_SMOOTHING * self.target_norm + _SMOOTHING_EPS)
        self.multiplier = dual
        self.objective = self.objective + torch.inf  # the function has changed, so the next value is no increase

    @torch.no_grad()
    def write_back(self) -> Tensor:
        """Copy A into the network, and return the multipliers of all rows, zero for those that were dropped."""
        self.problem.network.A[self.rows] = self.A.clone()
        multipliers = torch.zeros_like(self.problem.observed)
        multipliers[self.rows] = self.multiplier
        return multipliers

    def drop_rows(self, finished: Tensor) -> None:
        """Stop training the rows that are ``finished`` [targets]."""
        keep = ~finished[self.rows]
        weight_group = self.optimizer.param_groups[0]
        if keep.all():
            return

        def select(value: object) -> object:
            by_row = isinstance(value, Tensor) and value.ndim == 2 and len(value) == len(keep)
            return value.detach()[keep] if by_row else value  # type: ignore[attr-defined]

        moments = self.optimizer.state.pop(self.A)
        for name in self._PER_ROW:
            setattr(self, name, select(getattr(self, name)))
        weight_group.update(
            {name: select(value) for name, value in weight_group.items()}, params=[self.A.requires_grad_()]
        )
        self.optimizer.state[self.A] = {name: select(value) for name, value in moments.items()}
        self.rows = torch.nonzero(~finished)[:, 0]
        self.frozen_regulation = None


def _rms_column_norm(problem: Problem) -> Tensor:
    """Return the root mean square, over the regulators, of the norms of H's weighted columns, [targets, 1]."""
    known = problem.mean_squares
    mean_square = mean_square_features(problem.network, problem.inputs) if known is None else known
    column = (problem.weights.square() @ mean_square).sqrt()
    return column.clamp(min=_COLUMN_NORM_EPS)


def solve_adam(
    problem: Problem,
    *,
    max_steps: int = 2000,
    response_steps: int = 40,
    shrinkage: float = 0.0,
    rough: bool = False,
    callback: Callback | None = None,
) -> Solution:
    """Solve ``problem`` in place. A row stops once its duality gap is within 1e-4 of its objective.

    The tolerance is 1e-3 if ``rough``, and where each gene has its own b, since h is interpolated no more closely.
    """
    network, trainer = problem.network, AdamTrainer(problem, response_steps, shrinkage)
    tolerance = _TOLERANCE if network.shares_curve and not rough else INTERPOLATION_ERROR
    bound = torch.zeros_like(trainer.target_norm[:, 0])
    converged = torch.zeros_like(bound, dtype=torch.bool)
    rounding = trainer.rounding[:, 0]
    while True:
        if trainer.frozen_regulation is None and not converged.any():
            network.interpolate(problem.inputs, INTERPOLATION_ERROR)
        with torch.enable_grad():
            for _ in range(min(_STEPS_PER_ROUND, max_steps - trainer.steps)):
                trainer.step()
        convex = trainer.steps > trainer.response_steps
        with torch.no_grad():
            latest = lower_bound(problem, trainer.write_back())
            terms = problem.terms()
            best = torch.maximum(bound, latest)
            gap = relative_gap(terms.total, best + rounding)
        if convex:  # a bound holds only at the b it was found for
            bound = best
            converged = converged | (gap <= tolerance)
        stopped = False
        if callback:
            sums = {name: float(term.sum()) for name, term in terms._asdict().items()}
            sums |= {"edges": float(network.weight.count_nonzero()), "gap": float(gap.sum())}
            stopped = bool(callback(trainer.steps, sums))
        if stopped or trainer.steps >= max_steps or converged.all():
            problem.set_basal_rate()
            return Solution(terms.total, gap, converged, trainer.steps)
        trainer.drop_rows(converged)

"""Steady-state training: train A, b and τ together, on solved steady states and integrated time courses.

Regressing a gene on its regulators' measured levels feeds their noise into the fit, and never asks whether the genes
agree with one another. Here every state is solved for from its clamps alone, and only then compared with the data:

    Σ_i ‖w_i · (solved_i − measured_i)‖₂ + Σ_ij ρ_ij |A_ij| + γ Σ_i ‖A_i‖₂ + Σ_ei σ_e |offset_ei|

A batch or a stimulus is an environment e, which may offset any gene's basal rate under an ℓ1 penalty.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rids_torch.nn.optimizer import ProximalAdam
from rids_torch.runtime.parallel import parallel_map
from rids_torch.runtime.progress import total_loss
from rids_torch.training.minibatches import Experiments, MicroBatch
from rids_torch.training.problem import TERMS
from rids_torch.training.steady_state_model import SteadyStateModel

# These constants are tuning.
_WARM_UP_STEPS = 5  # while Adam learns the size of the gradients
WINDOW = 8  # steps between two looks at the loss, in which every mini-batch has its turn
_STALLED = 0.03  # of all that the loss has fallen; a window that gains less ends the search
_COOL_DOWN_STEPS = 16  # over which the learning rate then falls to zero
_INTERPOLATE_EVERY, _INTERPOLATION_ERROR = 10, 3e-3  # h is interpolated anew as b spreads; noise is far larger
_MINIBATCH_ENTRIES = 400_000  # edges × states in a step; beyond it a step takes a mini-batch of the states
_MIN_MINIBATCH_SIZE, _MAX_MINIBATCHES = 16, 8  # each state is then seen 15 times or more
_SPLIT_FROM = 300_000  # genes × states in a step, from which two threads gain by sharing it
_MICRO_BATCH_ENTRIES = 1_000_000  # genes × states; the gradient of so many takes about 250 MB
_NORM_EPS = 1e-4  # rounds off the kink of a norm at zero
_L2_FACTOR = 0.1  # of γ, which gene by gene also guards against the noise of the regulators; here there is none
# Levels run from 0 to 1, and b and τ are trained as logarithms.
_LEARNING_RATES = {"a": 0.02, "b": 0.04, "tau": 0.04, "offset": 0.01, "response": 0.01}
_SHRINKAGE = {"b": 0.03, "tau": 0.03}  # toward their initial values, as a fraction of the gene's first residual norm
_OFFSET_PENALTY = 1.0  # in standard errors of an offset


def _split(experiments: Experiments, edges: int, genes: int) -> list[list[MicroBatch]]:
    """Split the experiments into mini-batches, one for a step, and each of those into micro-batches."""
    time_steps = int(experiments.elapsed.count_nonzero())
    states = experiments.steady_states.levels.shape[-1] + 2 * time_steps  # a step in time takes two evaluations
    n_mini = max(1, min(states * edges // _MINIBATCH_ENTRIES, states // _MIN_MINIBATCH_SIZE, _MAX_MINIBATCHES))
    entries = states // n_mini * genes
    halvings = math.ceil(math.log2(max(entries / _MICRO_BATCH_ENTRIES, 2))) if entries >= _SPLIT_FROM else 0
    n_micro = n_mini * 2**halvings
    micro_batches = [MicroBatch(experiments, slice(first, None, n_micro)) for first in range(n_micro)]
    return [micro_batches[index::n_mini] for index in range(n_mini)]


class SteadyStateTrainer:
    """Minimises the loss above by proximal Adam on mini-batches, until it stalls.

    Args:
        rho: [edges].
        steps: the most that are taken.
        learned: the response's parameters that train too.

    Attributes:
        total_steps: the step at which training ends, which is brought forward when the loss stalls.
        converged: whether that has happened.
    """

    def __init__(
        self,
        model: SteadyStateModel,
        experiments: Experiments,
        rho: Tensor,
        gamma: float,
        steps: int,
        learned: Sequence[Tensor] = (),
    ) -> None:
        network, states = model.network, experiments.steady_states.levels.shape[-1]
        self.model, self.experiments, self.rho, self.gamma = model, experiments, rho, gamma
        self.total_steps, self.steps_taken = steps if len(rho) else 0, 0
        self.converged = not len(rho)
        self.learned = {f"response {number}": parameter for number, parameter in enumerate(learned)}
        self.offsets = nn.Parameter(model.a.new_zeros(1 + len(experiments.environment_sizes), len(model.control)))
        log_parameters = {"b": network.log_b, "tau": network.log_tau}
        self.log_parameters = {name: p for name, p in log_parameters.items() if p is not None and p.requires_grad}
        self.initial_values = {name: parameter.detach().clone() for name, parameter in self.log_parameters.items()}

        self.minibatches = _split(experiments, len(rho), len(model.control))
        self.optimizer = ProximalAdam(self._parameter_groups(), lr=1.0, betas=(0.85, 0.99))
        # Each steady state is sought from where it was last found, so that an unstable loop shows in the loss.
        self.solved = model.control[model.core, None].repeat(1, states)
        self.squares = model.a.new_zeros(len(self.minibatches), len(model.control))
        for index in range(len(self.minibatches) if self.total_steps else 0):
            self._evaluate(index, None)
        self.initial_norms = self._residual_norms()
        self.losses = [self.loss()]  # at the start, and after each window

    def _parameter_groups(self) -> list[dict[str, Any]]:
        model, rates = self.model, _LEARNING_RATES
        edge_rates = rates["a"] / model.network.gain[model.edges.column]
        offset_rate = rates["offset"] * len(self.minibatches) ** 0.5
        return [
            {"params": [model.a], "rho": self.rho, "nonnegative": model.network.nonnegative, "scale": edge_rates},
            {"params": [self.offsets], "rho": self._offset_penalties()[:, None], "scale": offset_rate},
            *({"params": [parameter], "scale": rates[name]} for name, parameter in self.log_parameters.items()),
            *({"params": [parameter], "scale": rates["response"]} for parameter in self.learned.values()),
        ]

    def _offset_penalties(self) -> Tensor:
        """Return σ, the ℓ1 penalty of each environment's offsets."""
        steady_states, segments = self.experiments.steady_states, self.experiments.segments
        information = steady_states.weights.square().sum(1) + segments.weights.square().sum((0, 2))
        penalties = _OFFSET_PENALTY * (self.experiments.environment_sizes / information.max().clamp(min=1)).sqrt()
        penalties = nn.functional.pad(penalties, (1, 0), value=torch.inf)  # environment 0 is none
        # An environment is penalised only in the steps whose mini-batch holds it, so its penalty is scaled up.
        present = [torch.cat([micro.environments for micro in minibatch]).unique() for minibatch in self.minibatches]
        occurrences = torch.cat(present).bincount(minlength=len(self.offsets))
        return penalties * len(self.minibatches) / occurrences.clamp(min=1)

    def step(self) -> None:
        """Take one step on the next mini-batch. The others contribute the squared errors that they had last."""
        index = self.steps_taken % len(self.minibatches)
        warm_up = (self.steps_taken + 1) / _WARM_UP_STEPS
        decay = (self.total_steps - self.steps_taken) / min(_COOL_DOWN_STEPS, self.total_steps / 2)
        for group in self.optimizer.param_groups:
            group["lr"] = min(1, warm_up, decay)
        if self.steps_taken % _INTERPOLATE_EVERY == 0:
            self.model.network.interpolate(self.model.a.new_tensor([0.0, 1.0]), _INTERPOLATION_ERROR)
        for group in self.optimizer.param_groups:
            group["params"][0].grad = None
        self._smooth_penalties().backward()
        # With these weights, the sums of squares have the gradient of the sum of norms.
        self._evaluate(index, len(self.minibatches) / (2 * self._residual_norms()))
        self.optimizer.step()
        self.steps_taken += 1
        if self.steps_taken % WINDOW == 0 and not self.converged:
            self._check_for_stall()

    def _check_for_stall(self) -> None:
        """End the search once a window gains little on the best loss before it. The first still warms up."""
        best, last_step = min(self.losses), self.steps_taken + _COOL_DOWN_STEPS
        self.losses.append(self.loss())
        stalled = best - self.losses[-1] <= _STALLED * (self.losses[0] - best)
        if stalled and self.steps_taken > WINDOW and last_step <= self.total_steps:
            self.total_steps, self.converged = last_step, True

    def loss(self) -> float:
        return total_loss(self.terms())

    def _smooth_penalties(self) -> Tensor:
        """Return the penalties that enter the gradient. The proximal step applies the ℓ1 ones."""
        total = self._l2()
        for name, parameter in self.log_parameters.items():
            drift = (parameter - self.initial_values[name]).square().view(len(parameter), -1).sum(1)
            total = total + _SHRINKAGE[name] * (self.initial_norms * drift).sum()
        return total

    def _evaluate(self, index: int, gene_weights: Tensor | None) -> None:
        """Solve a mini-batch. Given ``gene_weights``, also accumulate the gradient of its weighted squared errors."""
        trained, micro_batches = {"a": self.model.a} | self.log_parameters | self.learned, self.minibatches[index]

        def solve(micro: MicroBatch) -> dict[str, Tensor]:
            offsets = self.offsets.detach()[micro.environments].requires_grad_()
            with torch.set_grad_enabled(gene_weights is not None):
                squares, solved = micro.squared_error(self.model, offsets, self.solved[:, micro.columns])
            result = {"squares": squares.detach(), "solved": solved}
            if gene_weights is None:
                return result
            parameters = [offsets, *trained.values()]
            gradients = torch.autograd.grad(squares @ gene_weights, parameters, materialize_grads=True)
            return result | dict(zip(["offset", *trained], gradients, strict=True))

        results = parallel_map(solve, micro_batches)
        results = [{name: value.to(self.offsets) for name, value in result.items()} for result in results]
        self.squares[index] = torch.stack([result["squares"] for result in results]).sum(0)
        for micro, result in zip(micro_batches, results, strict=True):
            self.solved[:, micro.columns] = result["solved"]
        if gene_weights is None:
            return
        for name, parameter in trained.items():
            data_gradient = torch.stack([result[name] for result in results]).sum(0)
            parameter.grad = data_gradient if parameter.grad is None else parameter.grad + data_gradient
        rows = torch.cat([micro.environments for micro in micro_batches])
        values = torch.cat([result["offset"] for result in results])
        self.offsets.grad = torch.sparse_coo_tensor(rows[None], values, self.offsets.shape, check_invariants=False)

    @torch.no_grad()
    def terms(self) -> dict[str, float]:
        """Return the current value of each of ``TERMS``."""
        values = self._residual_norms().sum(), self.rho @ self.model.a.abs(), self._l2(), self.model.a.count_nonzero()
        return dict(zip(TERMS, map(float, values), strict=True))

    def state_dict(self) -> dict[str, Tensor]:
        """Return a copy of all that a step changes, on the CPU."""
        tensors = {"solved": self.solved, "squares": self.squares, "done": self.steps_taken}
        tensors |= {"order": self.model.network.order or 0, "end": self.total_steps, "converged": self.converged}
        tensors["losses"] = torch.tensor(self.losses, dtype=torch.float64)
        for number, group in enumerate(self.optimizer.param_groups):
            (parameter,) = group["params"]
            entries = {"value": parameter} | self.optimizer.state[parameter]
            tensors |= {f"{number}.{name}": value for name, value in entries.items()}
        return {name: torch.as_tensor(value).detach().cpu().contiguous().clone() for name, value in tensors.items()}

    @torch.no_grad()
    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.solved.copy_(state["solved"])
        self.squares.copy_(state["squares"])
        self.steps_taken, self.model.network.order = int(state["done"]), int(state["order"]) or None
        self.total_steps, self.converged, self.losses = (
            int(state["end"]),
            bool(state["converged"]),
            state["losses"].tolist(),
        )
        for number, group in enumerate(self.optimizer.param_groups):
            (parameter,) = group["params"]
            entries = {name.partition(".")[2]: value for name, value in state.items() if name.startswith(f"{number}.")}
            parameter.copy_(entries.pop("value"))
            moments = {
                name: value.to(parameter.device) if value.ndim else int(value) for name, value in entries.items()
            }
            self.optimizer.state[parameter] = moments

    def offset(self, environments: Tensor) -> Tensor:
        """Return the learned offsets, [states, genes], of states in the ``environments`` [2, states]."""
        return self.offsets.detach()[environments].sum(0)

    def _residual_norms(self) -> Tensor:
        """Return the norm of each gene's residual, [genes]."""
        return (self.squares.sum(0) + self.experiments.replicate_squares).sqrt().clamp(min=_NORM_EPS)

    def _l2(self) -> Tensor:
        rows = torch.zeros_like(self.model.control).index_add(0, self.model.edges.target, self.model.a.square())
        return _L2_FACTOR * self.gamma * ((rows + _NORM_EPS**2).sqrt() - _NORM_EPS).sum()

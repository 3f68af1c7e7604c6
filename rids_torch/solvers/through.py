"""Train A, b and τ through the steady state and the time courses.

Regressing a gene on its regulators' measured levels feeds their noise into the fit, and never asks whether the genes
agree with one another. Here every state is solved for from its clamps alone, and only then compared with the data:

    Σ_i ‖w_i · (solved_i − measured_i)‖₂ + Σ_ij ρ_ij |A_ij| + γ Σ_i ‖A_i‖₂ + Σ_ei σ_e |push_ei|

A batch or a stimulus is an environment e, which may push any gene's basal rate at a price.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rids_torch.model.resting import RestingNetwork
from rids_torch.solvers.optimizer import ProximalAdam

STEPS = 120
TERMS = ("residual", "l1", "l2", "edges")
_WARM_UP = 5  # steps, while Adam learns the size of the gradients
_ROUNDS = 4  # of the fixed-point iteration in a step; gradients reach that many links up a cascade, and one more
_CHECK, _INTERPOLATION_ERROR = 10, 3e-3  # how often, and how closely, h is matched as b spreads; noise is far larger
_SUBSTEPS = 2  # between two time points
_ENTRIES = 400_000  # edges × states in a step; beyond it a step takes a share of the states
_LEAST_SHARE, _MOST_SHARES = 16, 8  # states in a share, and shares; each state is then met 15 times or more
_SMOOTH = 1e-4  # rounds off the kink of a norm at zero
_L2_SHARE = 0.1  # of γ, which gene by gene also guards against the noise of the regulators; here there is none
_RATES = {"a": 0.02, "b": 0.04, "tau": 0.04, "push": 0.01}  # levels run from 0 to 1, and b and τ move as logarithms
_PULL = {"b": 0.03, "tau": 0.03}  # toward where they started, as a share of the gene's first misfit
_PUSH_PRICE = 1.0  # in standard errors of a push


class States(NamedTuple):
    """Measured states, each [genes, states], or for stretches of time courses [steps, genes, stretches].

    Attributes:
        weights: zero where a gene is clamped or missing, and past the end of a stretch.
        clamp: NaN where a gene is free.
        environments: [..., 2, states], its batch's and its stimulus's number, from 1; 0 is none.
    """

    levels: Tensor
    weights: Tensor
    clamp: Tensor
    environments: Tensor

    def some(self, states: slice) -> States:
        return States(*(field[..., states].contiguous() for field in self))


class Experiments(NamedTuple):
    """Attributes:
    resting: the steady states, with replicates averaged.
    scatter: [genes], the weighted sum of squares of the replicates about those averages.
    moving: stretches of time courses, which begin at ``start`` [genes, stretches] and take ``elapsed``
        [steps, stretches].
    samples: [environments], how many each holds.
    """

    resting: States
    scatter: Tensor
    moving: States
    start: Tensor
    elapsed: Tensor
    samples: Tensor


class Through:
    """The state of such a training, which takes ``steps``. ``rho`` is [edges]."""

    def __init__(self, model: RestingNetwork, experiments: Experiments, rho: Tensor, gamma: float, steps: int) -> None:
        network, states = model.network, experiments.resting.levels.shape[-1]
        self.model, self.experiments, self.rho, self.gamma = model, experiments, rho, gamma
        self.total, self.done = steps if len(rho) else 0, 0
        self.push = nn.Parameter(model.a.new_zeros(len(model.control), len(experiments.samples)))
        curves = {"b": network.log_b, "tau": network.log_tau}
        self.curves = {name: own for name, own in curves.items() if own is not None and own.requires_grad}
        self.starts = {name: parameter.detach().clone() for name, parameter in self.curves.items()}
        self.optimizer = ProximalAdam(self._groups(), lr=1.0, betas=(0.85, 0.99))

        work = states + _SUBSTEPS * experiments.elapsed.numel()
        self.shares = max(1, min(work * len(rho) // _ENTRIES, work // _LEAST_SHARE, _MOST_SHARES))
        # Each steady state is sought from where it was last found, so that an unstable loop shows in the loss.
        self.solved = model.control[:, None].repeat(1, states)
        self.squares = model.a.new_zeros(self.shares, len(model.control))
        with torch.no_grad():
            for share in range(self.shares if self.total else 0):
                self.squares[share] = self._squares(share)
        self.size = self._misfit()

    def _groups(self) -> list[dict[str, Any]]:
        model, measured = self.model, self.experiments
        information = measured.resting.weights.square().sum(1) + measured.moving.weights.square().sum((0, 2))
        push_prices = _PUSH_PRICE * (measured.samples / information.max().clamp(min=1)).sqrt()
        edge_rates = _RATES["a"] / model.network.gain[model.edges.column]
        return [
            {"params": [model.a], "rho": self.rho, "nonnegative": model.network.nonnegative, "scale": edge_rates},
            {"params": [self.push], "rho": push_prices, "scale": _RATES["push"]},
            *({"params": [parameter], "scale": _RATES[name]} for name, parameter in self.curves.items()),
        ]

    def step(self) -> None:
        """On one share of the states. The others stand in with the squares that they had last."""
        share, warm_up, decay = self.done % self.shares, (self.done + 1) / _WARM_UP, 2 * (1 - self.done / self.total)
        for group in self.optimizer.param_groups:
            group["lr"] = min(1, warm_up, decay)
        if self.done % _CHECK == 0:
            self.model.network.interpolate(self.model.a.new_tensor([0.0, 1.0]), _INTERPOLATION_ERROR)
        squares = self._squares(share)
        self.squares[share] = squares.detach()
        loss = (self.shares * squares / (2 * self._misfit())).sum()  # has the gradient of the sum of the norms
        loss = loss + self._l2()
        for name, parameter in self.curves.items():
            drift = (parameter - self.starts[name]).square().view(len(parameter), -1).sum(1)
            loss = loss + _PULL[name] * (self.size * drift).sum()
        for group in self.optimizer.param_groups:
            group["params"][0].grad = None
        loss.backward()
        self.optimizer.step()
        self.done += 1

    @torch.no_grad()
    def terms(self) -> dict[str, float]:
        values = self._misfit().sum(), self.rho @ self.model.a.abs(), self._l2(), self.model.a.count_nonzero()
        return dict(zip(TERMS, map(float, values), strict=True))

    def state(self) -> dict[str, Tensor]:
        """All that a step changes, on the CPU."""
        tensors = {"solved": self.solved, "squares": self.squares, "done": self.done}
        tensors["order"] = self.model.network.order or 0
        for number, group in enumerate(self.optimizer.param_groups):
            (parameter,) = group["params"]
            own = {"value": parameter} | self.optimizer.state[parameter]
            tensors |= {f"{number}.{name}": value for name, value in own.items()}
        return {name: torch.as_tensor(value).detach().cpu().contiguous().clone() for name, value in tensors.items()}

    @torch.no_grad()
    def restore(self, state: dict[str, Tensor]) -> None:
        self.solved.copy_(state["solved"])
        self.squares.copy_(state["squares"])
        self.done, self.model.network.order = int(state["done"]), int(state["order"]) or None
        for number, group in enumerate(self.optimizer.param_groups):
            (parameter,) = group["params"]
            own = {name.partition(".")[2]: value for name, value in state.items() if name.startswith(f"{number}.")}
            parameter.copy_(own.pop("value"))
            moments = {name: value.to(parameter.device) if value.ndim else int(value) for name, value in own.items()}
            self.optimizer.state[parameter] = moments

    def offset(self, environments: Tensor) -> Tensor:
        """[genes, states]."""
        push = nn.functional.pad(self.push, (1, 0))
        return push.index_select(1, environments[0]) + push.index_select(1, environments[1])

    def _misfit(self) -> Tensor:
        """[genes], the norm of each one's residual."""
        return (self.squares.sum(0) + self.experiments.scatter).sqrt().clamp(min=_SMOOTH)

    def _l2(self) -> Tensor:
        rows = torch.zeros_like(self.model.control).index_add(0, self.model.edges.target, self.model.a.square())
        return _L2_SHARE * self.gamma * ((rows + _SMOOTH**2).sqrt() - _SMOOTH).sum()

    def _squares(self, share: int) -> Tensor:
        """[genes], over every ``shares``-th steady state and stretch."""
        model, experiments, own = self.model, self.experiments, slice(share, None, self.shares)
        resting, moving = experiments.resting.some(own), experiments.moving.some(own)
        x = model.rest(self.solved[:, own], resting.clamp, self.offset(resting.environments), _ROUNDS)
        self.solved[:, own] = x.detach()
        squares = (resting.weights * (x - resting.levels)).square().sum(1)
        if not moving.levels.numel():
            return squares
        x, produce = experiments.start[:, own], model.production()
        for elapsed, levels, weights, clamp, environments in zip(experiments.elapsed[:, own], *moving, strict=True):
            gained = -torch.expm1(-elapsed / _SUBSTEPS / model.network.tau[:, None])
            offset, held = self.offset(environments), ~clamp.isnan()
            for _ in range(_SUBSTEPS):
                x = torch.where(held, clamp.nan_to_num(), x)
                x = x.lerp(produce(x[model.core]) + offset, gained)
            squares = squares + (weights * (x - levels)).square().sum(1)
        return squares

"""Train A, b and τ through the steady state and the time courses.

Regressing a gene on its regulators' measured levels feeds their noise into the fit, and never asks whether the genes
agree with one another. Here every state is solved for from its clamps alone, and only then compared with the data:

    Σ_i ‖w_i · (solved_i − measured_i)‖₂ + Σ_ij ρ_ij |A_ij| + γ Σ_i ‖A_i‖₂ + Σ_ei σ_e |push_ei|

A batch or a stimulus is an environment e, which may push any gene's basal rate at a price.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from rids_torch.nn.optimizer import ProximalAdam
from rids_torch.runtime.parallel import parallel_map
from rids_torch.training.minibatches import Experiments, MicroBatch
from rids_torch.training.steady_state_model import SteadyStateModel

STEPS = 120
TERMS = ("residual", "l1", "l2", "edges")
_WARM_UP = 5  # steps, while Adam learns the size of the gradients
_CHECK, _INTERPOLATION_ERROR = 10, 3e-3  # how often, and how closely, h is matched as b spreads; noise is far larger
_ENTRIES = 400_000  # edges × states in a step; beyond it a step takes a share of the states
_LEAST_SHARE, _MOST_SHARES = 16, 8  # states in a share, and shares; each state is then met 15 times or more
_PIECES_FROM = (300_000, 4_000_000)  # genes × states in a step, from which it is worth cutting in two, and in four
_SMOOTH = 1e-4  # rounds off the kink of a norm at zero
_L2_SHARE = 0.1  # of γ, which gene by gene also guards against the noise of the regulators; here there is none
_RATES = {"a": 0.02, "b": 0.04, "tau": 0.04, "push": 0.01}  # levels run from 0 to 1, and b and τ move as logarithms
_PULL = {"b": 0.03, "tau": 0.03}  # toward where they started, as a share of the gene's first misfit
_PUSH_PRICE = 1.0  # in standard errors of a push


class SteadyStateTrainer:
    """The state of such a training, which takes ``steps``. ``rho`` is [edges]."""

    def __init__(
        self, model: SteadyStateModel, experiments: Experiments, rho: Tensor, gamma: float, steps: int
    ) -> None:
        network, states = model.network, experiments.resting.levels.shape[-1]
        self.model, self.experiments, self.rho, self.gamma = model, experiments, rho, gamma
        self.total, self.done = steps if len(rho) else 0, 0
        self.push = nn.Parameter(model.a.new_zeros(1 + len(experiments.samples), len(model.control)))
        curves = {"b": network.log_b, "tau": network.log_tau}
        self.curves = {name: own for name, own in curves.items() if own is not None and own.requires_grad}
        self.starts = {name: parameter.detach().clone() for name, parameter in self.curves.items()}

        work = states + 2 * int(experiments.elapsed.count_nonzero())  # a step in time takes two rounds
        shares = max(1, min(work * len(rho) // _ENTRIES, work // _LEAST_SHARE, _MOST_SHARES))
        pieces = 2 ** sum(work // shares * len(model.control) >= size for size in _PIECES_FROM)
        every = [MicroBatch(experiments, slice(first, None, shares * pieces)) for first in range(shares * pieces)]
        self.shares = [every[share::shares] for share in range(shares)]
        self.optimizer = ProximalAdam(self._groups(), lr=1.0, betas=(0.85, 0.99))
        # Each steady state is sought from where it was last found, so that an unstable loop shows in the loss.
        self.solved = model.control[model.core, None].repeat(1, states)
        self.squares = model.a.new_zeros(shares, len(model.control))
        for share in range(shares if self.total else 0):
            self._meet(share, None)
        self.size = self._misfit()

    def _groups(self) -> list[dict[str, Any]]:
        model, measured = self.model, self.experiments
        information = measured.resting.weights.square().sum(1) + measured.moving.weights.square().sum((0, 2))
        push_prices = _PUSH_PRICE * (measured.samples / information.max().clamp(min=1)).sqrt()
        push_prices = nn.functional.pad(push_prices, (1, 0), value=torch.inf)  # environment 0 is none
        # An environment waits out the steps that do not meet it, so it pays the more in those that do.
        by_share = [torch.cat([piece.environments for piece in share]).unique() for share in self.shares]
        met = torch.cat(by_share).bincount(minlength=len(self.push))
        push_prices = push_prices * len(self.shares) / met.clamp(min=1)
        edge_rates = _RATES["a"] / model.network.gain[model.edges.column]
        return [
            {"params": [model.a], "rho": self.rho, "nonnegative": model.network.nonnegative, "scale": edge_rates},
            {"params": [self.push], "rho": push_prices[:, None], "scale": _RATES["push"] * len(self.shares) ** 0.5},
            *({"params": [parameter], "scale": _RATES[name]} for name, parameter in self.curves.items()),
        ]

    def step(self) -> None:
        """On one share of the states. The others stand in with the squares that they had last."""
        share = self.done % len(self.shares)
        warm_up, decay = (self.done + 1) / _WARM_UP, 2 * (1 - self.done / self.total)
        for group in self.optimizer.param_groups:
            group["lr"] = min(1, warm_up, decay)
        if self.done % _CHECK == 0:
            self.model.network.interpolate(self.model.a.new_tensor([0.0, 1.0]), _INTERPOLATION_ERROR)
        for group in self.optimizer.param_groups:
            group["params"][0].grad = None
        self._penalties().backward()
        self._meet(share, len(self.shares) / (2 * self._misfit()))  # gives squares the gradient of the sum of norms
        self.optimizer.step()
        self.done += 1

    def _penalties(self) -> Tensor:
        """Those that the proximal step leaves to the gradient."""
        total = self._l2()
        for name, parameter in self.curves.items():
            drift = (parameter - self.starts[name]).square().view(len(parameter), -1).sum(1)
            total = total + _PULL[name] * (self.size * drift).sum()
        return total

    def _meet(self, share: int, worth: Tensor | None) -> None:
        """Solve a share of the states. Given each gene's ``worth``, add the gradient of its squares times that."""
        trained, pieces = {"a": self.model.a} | self.curves, self.shares[share]

        def solve(piece: MicroBatch) -> dict[str, Tensor]:
            pushes = self.push.detach()[piece.environments].requires_grad_()
            with torch.set_grad_enabled(worth is not None):
                squares, solved = piece.squares(self.model, pushes, self.solved[:, piece.own])
            found = {"squares": squares.detach(), "solved": solved}
            if worth is None:
                return found
            gradients = torch.autograd.grad(squares @ worth, [pushes, *trained.values()], materialize_grads=True)
            return found | dict(zip(["push", *trained], gradients, strict=True))

        found = [{name: value.to(self.push) for name, value in own.items()} for own in parallel_map(solve, pieces)]
        self.squares[share] = torch.stack([own["squares"] for own in found]).sum(0)
        for piece, own in zip(pieces, found, strict=True):
            self.solved[:, piece.own] = own["solved"]
        if worth is None:
            return
        for name, parameter in trained.items():
            of_misfit = torch.stack([own[name] for own in found]).sum(0)
            parameter.grad = of_misfit if parameter.grad is None else parameter.grad + of_misfit
        rows, values = torch.cat([piece.environments for piece in pieces]), torch.cat([own["push"] for own in found])
        self.push.grad = torch.sparse_coo_tensor(rows[None], values, self.push.shape, check_invariants=False)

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
        """[states, genes], for the ``environments`` [2, states]."""
        return self.push.detach()[environments].sum(0)

    def _misfit(self) -> Tensor:
        """[genes], the norm of each one's residual."""
        return (self.squares.sum(0) + self.experiments.scatter).sqrt().clamp(min=_SMOOTH)

    def _l2(self) -> Tensor:
        rows = torch.zeros_like(self.model.control).index_add(0, self.model.edges.target, self.model.a.square())
        return _L2_SHARE * self.gamma * ((rows + _SMOOTH**2).sqrt() - _SMOOTH).sum()

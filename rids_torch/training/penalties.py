"""From the odds of each edge to A's mask and ℓ1 penalties: a soft form of the paper's zero set."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from rids_torch.settings import Settings
from rids_torch.training.adam import INTERPOLATION_ERROR
from rids_torch.training.problem import Problem

_FEW = 50  # the number of samples at which ρ is doubled
_COSTS = (0.1, 12.0)  # the range of an edge's penalty, in units of ρ
_THROUGH = 4 / 3  # ρ through the steady state, beside ρ gene by gene; predictions vary little from 1 to 2
_LEAST_CHANCE = 0.03  # an edge below this is masked: its penalty would all but always keep it at zero


def likely_edges(log_odds: Tensor) -> Tensor:
    """A's mask."""
    return log_odds.sigmoid() >= _LEAST_CHANCE


def penalised(problem: Problem, log_odds: Tensor, start: Tensor) -> Problem:
    """An edge costs the more, the less likely it is. A row of A begins at ``start``, unless zero is better.

    ρ is in units of the correlation that noise alone shows with a regulator, 1 / √samples. It rises further where
    samples are so few that the weights could fit their noise, and the system be unstable.
    """
    samples, network = len(problem.inputs), problem.network
    rho = problem.rho * (1 + _FEW / samples) / samples**0.5
    cost = nn.functional.softplus(-log_odds.to(start)).clamp(*_COSTS)  # −log(chance)
    problem = replace(problem, rho=rho * cost)
    network.interpolate(problem.inputs, INTERPOLATION_ERROR)
    with torch.no_grad():
        network.A.copy_(start * network.mask / network.gain[network.columns])
        beats_zero = problem.terms().total < problem.target().norm(dim=1)
        network.A.mul_(beats_zero[:, None])
    return problem


def penalty_weights(log_odds: Tensor, settings: Settings, samples: int) -> Tensor:
    """The penalties of the training through the steady state. Even a sure edge pays, for its size is still in doubt."""
    return _THROUGH * (settings.rho or 0.0) / samples**0.5 * (1 + nn.functional.softplus(-log_odds))


def lightly_penalised(problem: Problem) -> Problem:
    """For learning the curve. A penalty bends it, since a steeper one needs smaller weights.

    So the penalty is light where samples abound, and reaches three times the usual where they are scarce.
    """
    samples, regulators = problem.inputs.shape
    share = min(3.0, 2 * regulators / samples)
    return replace(problem, rho=share * problem.rho / samples**0.5, gamma=share / 4 * problem.gamma)

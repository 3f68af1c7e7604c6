"""From the classifier's logits to A's mask and ℓ1 penalties.

This is a soft form of the paper's zero set, with a weight for each edge as in the adaptive lasso (Zou 2006).
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from rids_torch.settings import Settings
from rids_torch.training.adam import INTERPOLATION_ERROR
from rids_torch.training.problem import Problem

_SMALL_SAMPLE_SIZE = 50  # the number of samples at which ρ is doubled; a rule of thumb
_WEIGHT_RANGE = (0.1, 12.0)  # the range of an edge's penalty, in units of ρ; a rule of thumb
_STEADY_STATE_RHO = 4 / 3  # as a multiple of the warm start's ρ; predictions vary little from 1 to 2
_MIN_PROBABILITY = 0.03  # an edge below this is masked: its penalty would all but always keep it at zero


def likely_edges(logits: Tensor) -> Tensor:
    """Return A's mask: true for the edges that are probable enough to train."""
    return logits.sigmoid() >= _MIN_PROBABILITY


def penalised(problem: Problem, logits: Tensor, start: Tensor) -> Problem:
    """Return the problem with each edge's ℓ1 penalty weighted by −log(probability), and initialise A.

    A row of A begins at ``start``, unless zero has a lower objective. ρ is in units of the correlation that noise alone
    shows with a regulator, 1 / √samples. It rises further where samples are so few that the weights could fit their
    noise, and the system be unstable.
    """
    samples, network = len(problem.inputs), problem.network
    rho = problem.rho * (1 + _SMALL_SAMPLE_SIZE / samples) / samples**0.5
    weight = nn.functional.softplus(-logits.to(start)).clamp(*_WEIGHT_RANGE)  # −log(probability)
    problem = replace(problem, rho=rho * weight)
    network.interpolate(problem.inputs, INTERPOLATION_ERROR)
    with torch.no_grad():
        network.A.copy_(start * network.mask / network.gain[network.columns])
        beats_zero = problem.terms().total < problem.target().norm(dim=1)
        network.A.mul_(beats_zero[:, None])
    return problem


def steady_state_penalties(logits: Tensor, settings: Settings, samples: int) -> Tensor:
    """Return each edge's ℓ1 penalty in steady-state training. A certain edge has one too: its size is uncertain."""
    return _STEADY_STATE_RHO * (settings.rho or 0.0) / samples**0.5 * (1 + nn.functional.softplus(-logits))


def with_pilot_penalties(problem: Problem) -> Problem:
    """Return the problem with the penalties under which the response function is learned.

    A penalty biases the curve, since a steeper one needs smaller weights. So it is light where samples abound, and
    reaches three times the usual where they are scarce.
    """
    samples, regulators = problem.inputs.shape
    factor = min(3.0, 2 * regulators / samples)
    return replace(problem, rho=factor * problem.rho / samples**0.5, gamma=factor / 4 * problem.gamma)

"""The experiments that a network is trained through, and how far it is from a piece of them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.training.steady_state_model import SteadyStateModel

_ROUNDS = 4  # of the fixed-point iteration in a step; gradients reach that many links up a cascade, and one more


class States(NamedTuple):
    """Measured states, each [genes, states], or for stretches of time courses [steps, genes, stretches].

    Attributes:
        weights: zero where a gene is clamped or missing.
        clamp: NaN where a gene is free.
        environments: [..., 2, states], its batch's and its stimulus's number, from 1; 0 is none.
    """

    levels: Tensor
    weights: Tensor
    clamp: Tensor
    environments: Tensor


class Experiments(NamedTuple):
    """Attributes:
    resting: the steady states, with replicates averaged.
    scatter: [genes], the weighted sum of squares of the replicates about those averages.
    moving: stretches of time courses, which begin at ``start`` [genes, stretches] and take ``elapsed``
        [steps, stretches]. The longest come first, and no time elapses past the end of one.
    samples: [environments], how many each holds.
    """

    resting: States
    scatter: Tensor
    moving: States
    start: Tensor
    elapsed: Tensor
    samples: Tensor


class MicroBatch:
    """Some of the steady states and of the stretches.

    Attributes:
        environments: those that they meet. Their own numbers are places in this.
        steps: the time elapsed and the state reached, for the stretches that have not ended.
    """

    def __init__(self, whole: Experiments, own: slice) -> None:
        kinds = [_columns(kind, own) for kind in (whole.resting, whole.moving)]
        met = torch.cat([kind.environments.flatten() for kind in kinds]).unique()
        self.resting, moving = (k._replace(environments=torch.searchsorted(met, k.environments)) for k in kinds)
        self.own, self.environments, self.start = own, met, whole.start[:, own].contiguous()
        self.steps = [
            (elapsed[:going], _columns(States(*reached), slice(going)))
            for elapsed, *reached in zip(whole.elapsed[:, own], *moving, strict=True)
            if (going := int(elapsed.count_nonzero()))
        ]

    def squares(self, model: SteadyStateModel, pushes: Tensor, solved: Tensor) -> tuple[Tensor, Tensor]:
        """[genes], the weighted sums of squares; and the core's steady states, which are sought from ``solved``.

        ``pushes`` is [environments, genes].
        """

        def offset(states: States) -> Tensor:
            batch, stimulus = (pushes.index_select(0, numbers) for numbers in states.environments)
            return (batch + stimulus).T.contiguous()

        def misfit(x: Tensor, states: States) -> Tensor:
            return (states.weights * (x - states.levels)).square().sum(1)

        system = model.system()
        x = system.rest(solved, self.resting.clamp, offset(self.resting), _ROUNDS)
        squares, solved = misfit(x, self.resting), x.detach()[model.core]
        x = self.start
        for elapsed, reached in self.steps:
            x = system.advance(x[:, : len(elapsed)], reached.clamp, offset(reached), elapsed)
            squares = squares + misfit(x, reached)
        return squares, solved


def _columns(states: States, own: slice) -> States:
    return States(*(field[..., own].contiguous() for field in states))

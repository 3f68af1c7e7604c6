"""The data of steady-state training, and the squared error of a model on a micro-batch of them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.training.steady_state_model import SteadyStateModel

_ITERATIONS = 4  # fixed-point iterations in a step; gradients reach that many links up a cascade, and one more


class States(NamedTuple):
    """Measured states, each field [genes, states], or for segments of time courses [steps, genes, segments].

    Attributes:
        weights: zero where a gene is clamped or missing.
        clamp: NaN where a gene is free.
        environments: [..., 2, states], the indices of its batch and of its stimulus, from 1; 0 is none.
    """

    levels: Tensor
    weights: Tensor
    clamp: Tensor
    environments: Tensor


class Experiments(NamedTuple):
    """A whole study as training data.

    Attributes:
        steady_states: with replicates averaged.
        replicate_squares: [genes], the weighted sum of squares of the replicates about those averages.
        segments: of time courses. They begin at ``start`` [genes, segments] and take ``elapsed`` [steps, segments].
            The longest come first, and no time elapses past the end of one.
        environment_sizes: [environments], how many samples each holds.
    """

    steady_states: States
    replicate_squares: Tensor
    segments: States
    start: Tensor
    elapsed: Tensor
    environment_sizes: Tensor


class MicroBatch:
    """The steady states and segments in some ``columns`` of the experiments: the unit of parallel work.

    Attributes:
        environments: those that occur in it. Its states refer to them by their index in this.
        steps: the time elapsed and the states reached, for the segments that have not ended.
    """

    def __init__(self, experiments: Experiments, columns: slice) -> None:
        selected = [_select(states, columns) for states in (experiments.steady_states, experiments.segments)]
        self.environments = torch.cat([states.environments.flatten() for states in selected]).unique()
        self.steady_states, segments = (
            states._replace(environments=torch.searchsorted(self.environments, states.environments.contiguous()))
            for states in selected
        )
        self.columns, self.start = columns, experiments.start[:, columns].contiguous()
        self.steps = [
            (elapsed[:running], _contiguous(_select(States(*reached), slice(running))))
            for elapsed, *reached in zip(experiments.elapsed[:, columns], *segments, strict=True)
            if (running := int(elapsed.count_nonzero()))
        ]

    def squared_error(self, model: SteadyStateModel, offsets: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """Return each gene's weighted sum of squared errors, and the steady states of the model's core.

        ``offsets`` is [environments, genes]. The iteration starts from ``guess`` [core, steady states].
        """

        def offset(states: States) -> Tensor:
            if len(offsets) == 1:  # every state's batch and stimulus are then this one environment
                return 2 * offsets.T
            batch, stimulus = (offsets.index_select(0, indices) for indices in states.environments)
            return (batch + stimulus).T.contiguous()

        def error(x: Tensor, states: States) -> Tensor:
            return (states.weights * (x - states.levels)).square().sum(1)

        # The states are held as views of the experiments, and made contiguous only for this step.
        system, steady_states = model.system(), _contiguous(self.steady_states)
        x = system.rest(guess, steady_states.clamp, offset(steady_states), _ITERATIONS)
        squares, solved = error(x, steady_states), x.detach()[model.core]
        x = self.start
        for elapsed, reached in self.steps:
            x = system.advance(x[:, : len(elapsed)], reached.clamp, offset(reached), elapsed)
            squares = squares + error(x, reached)
        return squares, solved


def _select(states: States, columns: slice) -> States:
    return States(*(field[..., columns] for field in states))


def _contiguous(states: States) -> States:
    return States(*(field.contiguous() for field in states))

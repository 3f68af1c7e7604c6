"""The experiments that a network is trained through, and how far it is from a piece of them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.model.resting import RestingNetwork

SUBSTEPS = 2  # between two time points
_ROUNDS = 4  # of the fixed-point iteration in a step; gradients reach that many links up a cascade, and one more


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


class Piece:
    """Some of the steady states and of the stretches.

    Attributes:
        environments: those that they meet. Their own numbers are places in this.
    """

    def __init__(self, whole: Experiments, own: slice) -> None:
        kinds = [States(*(field[..., own].contiguous() for field in kind)) for kind in (whole.resting, whole.moving)]
        met = torch.cat([kind.environments.flatten() for kind in kinds]).unique()
        self.resting, self.moving = (k._replace(environments=torch.searchsorted(met, k.environments)) for k in kinds)
        self.own, self.environments = own, met
        self.start, self.elapsed = whole.start[:, own].contiguous(), whole.elapsed[:, own]

    def squares(self, model: RestingNetwork, pushes: Tensor, solved: Tensor) -> tuple[Tensor, Tensor]:
        """[genes], the weighted sums of squares; and the core's steady states, which are sought from ``solved``.

        ``pushes`` is [environments, genes].
        """

        def offset(environments: Tensor) -> Tensor:
            return (pushes.index_select(0, environments[0]) + pushes.index_select(0, environments[1])).T.contiguous()

        resting = self.resting
        x = model.rest(solved, resting.clamp, offset(resting.environments), _ROUNDS)
        squares, solved = (resting.weights * (x - resting.levels)).square().sum(1), x.detach()[model.core]
        if not self.moving.levels.numel():
            return squares, solved
        x, produce, pace = self.start, model.production(), -1 / (SUBSTEPS * model.network.tau[:, None])
        for elapsed, levels, weights, clamp, environments in zip(self.elapsed, *self.moving, strict=True):
            free, push = clamp.isnan(), offset(environments)
            gained = (1 - torch.exp(elapsed * pace)) * free
            x = torch.where(free, x, clamp)
            for _ in range(SUBSTEPS):
                x = x.lerp(produce(x.index_select(0, model.core)) + push, gained)
            squares = squares + (weights * (x - levels)).square().sum(1)
        return squares, solved

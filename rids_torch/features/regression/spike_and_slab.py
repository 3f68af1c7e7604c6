"""The spike-and-slab prior: a weight is zero, or else drawn from two half-normals, one for each sign."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rids_torch.features.regression.candidate_lists import Lists


@dataclass
class Prior:
    """What all targets share.

    Attributes:
        rate: [regulators], the share of genes that each regulates.
        slab: the variance of a weight that is not zero.
        activating: the share of such weights that are positive.
        log_b: [1, shape parameters].
        trust: the log odds that a hint of 1 adds.
    """

    rate: Tensor
    slab: float
    activating: float
    log_b: Tensor
    trust: float

    def log_odds(self, lists: Lists, hint: Tensor | None) -> Tensor:
        plain = lists.pick(self.rate.logit())
        return plain if hint is None else plain + self.trust * hint

    def weigh(self, sureness: Tensor, push: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Meet a likelihood exp(push · a − sureness · a² / 2); both tensors are overwritten.

        Gives the log Bayes factor of the slab and, under the slab, the mean, the mean square and the chance of a
        plus sign.
        """
        lean = 2 * self.activating - 1
        narrowing = sureness.mul_(self.slab).add_(1).rsqrt_()
        deviation = narrowing * math.sqrt(self.slab)
        z = push.mul_(deviation)
        half_square, side = z.square().div_(2), (z / math.sqrt(2)).erf_()
        mass = (side * lean).add_(1)
        shifted = half_square.clamp(max=30).neg_().exp_().mul_(lean * math.sqrt(2 / math.pi)).div_(mass).add_(z)
        evidence = narrowing.mul_(mass).log_().add_(half_square)
        second = z.mul_(shifted).add_(1).mul_(deviation).mul_(deviation)
        return evidence, shifted.mul_(deviation), second, side.add_(1).mul_(self.activating).div_(mass)


def chance_of(log_odds: Tensor, evidence: Tensor, mask: Tensor) -> Tensor:
    """The floor keeps subnormal numbers, which are slow, out of the matrix products."""
    return torch.add(log_odds, evidence).clamp_(min=-30).sigmoid_().mul_(mask)

"""The spike-and-slab prior (Mitchell and Beauchamp 1988), with a slab of two half-normals, one for each sign."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rids_torch.features.regression.candidate_lists import CandidateLists


@dataclass
class SpikeAndSlab:
    """The hyperparameters that all targets share.

    Attributes:
        rate: [regulators], the share of genes that each regulates: the prior probability of a non-zero weight.
        slab_variance: the variance of a non-zero weight.
        activating: the share of non-zero weights that are positive.
        log_b: [1, shape parameters], of the response function.
    """

    rate: Tensor
    slab_variance: float
    activating: float
    log_b: Tensor

    def logits(self, lists: CandidateLists) -> Tensor:
        """Return the prior log odds of each listed edge."""
        return lists.gather(self.rate.logit())

    def posterior(self, precision: Tensor, precision_mean: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Combine the slab with the Gaussian likelihood exp(precision_mean · a − precision · a² / 2).

        Both arguments are overwritten.

        Returns:
            The log Bayes factor of the slab over the spike. Then, under the slab, the weight's mean, its mean square
            and the probability that it is positive.
        """
        sign_balance = 2 * self.activating - 1
        sd_ratio = precision.mul_(self.slab_variance).add_(1).rsqrt_()
        sd = sd_ratio * math.sqrt(self.slab_variance)
        z = precision_mean.mul_(sd)
        half_square, erf = z.square().div_(2), (z / math.sqrt(2)).erf_()
        mass = (erf * sign_balance).add_(1)
        standard_mean = (
            half_square.clamp(max=30).neg_().exp_().mul_(sign_balance * math.sqrt(2 / math.pi)).div_(mass).add_(z)
        )
        log_bayes_factor = sd_ratio.mul_(mass).log_().add_(half_square)
        mean_square = z.mul_(standard_mean).add_(1).mul_(sd).mul_(sd)
        return log_bayes_factor, standard_mean.mul_(sd), mean_square, erf.add_(1).mul_(self.activating).div_(mass)


def inclusion_probability(prior_logits: Tensor, log_bayes_factor: Tensor, mask: Tensor) -> Tensor:
    """Return the posterior probability that each weight is not zero.

    The floor keeps subnormal numbers, which are slow, out of the matrix products.
    """
    return torch.add(prior_logits, log_bayes_factor).clamp_(min=-30).sigmoid_().mul_(mask)

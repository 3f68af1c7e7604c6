"""Expectation propagation (Minka 2001) in the leading directions of the design matrix H.

Message passing treats the directions as independent. That is poor where a few clean experiments determine the weights
jointly, so the strongest directions are fitted again here with their full covariance.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.features.regression.candidate_lists import CandidateLists
from rids_torch.features.regression.spike_and_slab import SpikeAndSlab, inclusion_probability

# Rules of thumb.
LEADING_DIRECTIONS = 16  # a matrix of this size is inverted for each target and round
_ROUNDS, _AVERAGED = 24, 10  # the result is the mean of the last few rounds
_DAMPING = 0.5  # the share of its last value that a site keeps
_COOLING = 0.5  # the factor by which the temperature falls each round


class LeadingRegression(NamedTuple):
    """The regression of some targets in the leading directions, and what the others say of each weight.

    Attributes:
        design: [regulators, directions].
        observed: [targets, directions].
        noise: [targets, directions, directions], its covariance.
        temperature: [targets, 1], extra noise variance, which keeps the first rounds from settling on wrong regulators.
        precision, precision_mean: [targets, list], the Gaussian likelihood of each weight in the other directions.
    """

    design: Tensor
    lists: CandidateLists
    observed: Tensor
    noise: Tensor
    temperature: Tensor
    precision: Tensor
    precision_mean: Tensor


def expectation_propagation(data: LeadingRegression, prior: SpikeAndSlab, prior_logits: Tensor, mask: Tensor) -> Tensor:
    """Return the log Bayes factor of each edge, [targets, list]."""
    H, lists = data.design, data.lists
    products = (H[:, :, None] * H[:, None]).flatten(1)  # [regulators, directions²]: one product gives every covariance
    identity = torch.eye(H.shape[1], dtype=H.dtype, device=H.device)

    def moments(precision: Tensor | float, precision_mean: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        log_bayes_factor, slab_mean, slab_square, _ = prior.posterior(
            data.precision + precision, data.precision_mean + precision_mean
        )
        probability = inclusion_probability(prior_logits, log_bayes_factor, mask)
        mean = slab_mean.mul_(probability)
        return log_bayes_factor, mean, slab_square.mul_(probability).addcmul_(mean, mean, value=-1).clamp_(min=1e-12)

    average, site_mean, site_variance = moments(0.0, 0.0)
    for iteration in range(_ROUNDS):
        covariance = lists.matmul(site_variance, products).view_as(data.noise) + data.noise
        inverse = torch.linalg.inv_ex(
            covariance + (data.temperature * _COOLING**iteration)[..., None] * identity
        ).inverse
        gradient = lists.sampled_matmul((inverse * (data.observed - lists.matmul(site_mean, H))[:, None]).sum(2), H)
        precision = lists.sampled_matmul(inverse.flatten(1), products).clamp_(min=0)
        # The cavity distribution: what the data and the other weights say of a weight, without its own site.
        remainder = (site_variance * precision).neg_().add_(1).clamp_(min=1e-5)
        precision_mean, precision = gradient.addcmul_(site_mean, precision).div_(remainder), precision.div_(remainder)
        log_bayes_factor, mean, variance = moments(precision, precision_mean)
        variance = variance.reciprocal_().sub_(precision).clamp_(min=1 / prior.slab_variance).reciprocal_()
        site_mean.lerp_(precision.mul_(mean).sub_(precision_mean).mul_(variance).add_(mean), 1 - _DAMPING)
        site_variance.lerp_(variance, 1 - _DAMPING)
        if (averaged := iteration - _ROUNDS + _AVERAGED + 1) > 0:
            average.lerp_(log_bayes_factor, 1 / averaged)
    return average

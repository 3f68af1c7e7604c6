"""Expectation propagation in the leading directions of H.

Message passing treats the directions as independent. That is poor where a few clean experiments pin the weights
down together, so the strongest directions are done again here with their full covariance.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.features.regression.candidate_lists import Lists
from rids_torch.features.regression.spike_and_slab import Prior, chance_of

DIRECTIONS = 16
_ROUNDS, _AVERAGED = 24, 10
_KEPT = 0.5  # the share of the last round's site that a round keeps
_COOLING = 0.5  # extra noise, which keeps the first rounds from fixing on a wrong set, falls by this each round


class Leading(NamedTuple):
    """The regression of some targets in those directions, and what the other directions say of each weight.

    Attributes:
        features: [regulators, directions].
        observed: [targets, directions].
        noise: [targets, directions, directions], its covariance.
        heat: [targets, 1], the extra variance to start with.
        sureness, push: [targets, list], as ``Prior.weigh`` takes them.
    """

    features: Tensor
    lists: Lists
    observed: Tensor
    noise: Tensor
    heat: Tensor
    sureness: Tensor
    push: Tensor


def propagate(data: Leading, prior: Prior, log_odds: Tensor, mask: Tensor) -> Tensor:
    """[targets, list], the log Bayes factor of each edge."""
    H, lists = data.features, data.lists
    products = (H[:, :, None] * H[:, None]).flatten(1)  # [regulators, directions²]: one product gives every covariance
    identity = torch.eye(H.shape[1], dtype=H.dtype, device=H.device)

    def moments(sureness: Tensor | float, push: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        evidence, first, second, _ = prior.weigh(data.sureness + sureness, data.push + push)
        chance = chance_of(log_odds, evidence, mask)
        mean = first.mul_(chance)
        return evidence, mean, second.mul_(chance).addcmul_(mean, mean, value=-1).clamp_(min=1e-12)

    average, site_mean, site_variance = moments(0.0, 0.0)
    for number in range(_ROUNDS):
        covariance = lists.times(site_variance, products).view_as(data.noise) + data.noise
        inverse = torch.linalg.inv_ex(covariance + (data.heat * _COOLING**number)[..., None] * identity).inverse
        pull = lists.against((inverse * (data.observed - lists.times(site_mean, H))[:, None]).sum(2), H)
        sureness = lists.against(inverse.flatten(1), products).clamp_(min=0)
        # Take each weight's own site out again, which leaves what the data and the other weights say of it.
        left = (site_variance * sureness).neg_().add_(1).clamp_(min=1e-5)
        push, sureness = pull.addcmul_(site_mean, sureness).div_(left), sureness.div_(left)
        evidence, mean, variance = moments(sureness, push)
        variance = variance.reciprocal_().sub_(sureness).clamp_(min=1 / prior.slab).reciprocal_()
        site_mean.lerp_(sureness.mul_(mean).sub_(push).mul_(variance).add_(mean), 1 - _KEPT)
        site_variance.lerp_(variance, 1 - _KEPT)
        if (averaged := number - _ROUNDS + _AVERAGED + 1) > 0:
            average.lerp_(evidence, 1 / averaged)
    return average

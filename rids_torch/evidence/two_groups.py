"""Weigh what is known of a regulator's targets, such as where it binds, by how well it agrees with the ranking.

This is a two-groups model (Efron 2008). An edge is direct with the probability π that the ranking gives it. What is
known of its target is r times as likely if it is direct as if it is not. The likelihood of all that is known is then

    Π (1 − π + π · r)

over the edges, and each edge's odds are multiplied by its r. The parameters of r are fitted to the study. If what is
known has nothing to do with the responses, the fit finds r = 1 or π = 0, and the likelihood stays at 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

_CORRECTION_SD = 1.5  # of each coefficient that corrects the ranking's log odds; real shares run from 0 to 0.9


class Parameter(NamedTuple):
    """A parameter of the likelihood ratio, with the mean and standard deviation of its normal prior."""

    mean: float
    sd: float


# What a database's listing adds to the log odds, before the data are seen: about e-fold, and at most 400-fold.
_GAIN, _MAX_GAIN = Parameter(1.0, 1.5), 6.0


class TwoGroups(NamedTuple):
    """A fitted model.

    Attributes:
        logits: [edges], the log odds given what is known.
        parameters: those of the likelihood ratio.
        statistic: twice the log likelihood, which is about χ² if what is known says nothing.
    """

    logits: np.ndarray
    parameters: np.ndarray
    statistic: float


def fit_two_groups(
    logits: np.ndarray,
    log_ratio: Callable[[Tensor], Tensor],
    parameters: Sequence[Parameter],
    covariates: np.ndarray | None = None,
) -> TwoGroups:
    """Find the most probable parameters.

    Args:
        logits: [edges], the ranking's log odds.
        log_ratio: maps the parameters to log r, [edges], in float64 on the CPU.
        covariates: [edges, any]. The ranking's log odds are corrected by a linear function of them, fitted too.
    """
    covariates = np.empty((len(logits), 0)) if covariates is None else covariates
    priors = [*parameters, *[Parameter(0.0, _CORRECTION_SD)] * covariates.shape[1]]
    mean, sd = (as_tensor(np.array([each[field] for each in priors])) for field in (0, 1))
    before, design = as_tensor(logits), as_tensor(covariates)

    def log_odds(values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the corrected log odds of the ranking, and those given what is known."""
        corrected = before + design @ values[len(parameters) :]
        return corrected, corrected + log_ratio(values[: len(parameters)])

    def log_likelihood(values: Tensor) -> Tensor:
        corrected, given = log_odds(values)
        return (torch.nn.functional.softplus(given) - torch.nn.functional.softplus(corrected)).sum()

    def loss(start: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            values = as_tensor(start).requires_grad_()
            total = ((values - mean) / sd).square().sum() / 2 - log_likelihood(values)
            return total.item(), torch.autograd.grad(total, values)[0].numpy()

    best = as_tensor(optimize.minimize(loss, mean.numpy(), jac=True, method="L-BFGS-B").x)
    return TwoGroups(log_odds(best)[1].numpy(), best[: len(parameters)].numpy(), 2 * log_likelihood(best).item())


def log_ratio_of_listing(log_gain: Tensor, listed: Tensor, chance: Tensor) -> Tensor:
    """Return log r for a list, on which a direct target has exp(``log_gain``) times the odds of any other gene.

    Args:
        listed: from 0 to 1, how firmly the list names each edge's target.
        chance: the probability that it would name that gene anyway.
    """
    return log_gain * listed - torch.log1p(torch.expm1(log_gain) * chance)


def fit_listing_gain(listed: np.ndarray, typical: np.ndarray) -> float:
    """Return the posterior mean of a list's ``log_gain``, for many regulators whose lists are too short to fit each.

    The lists' lengths then stand in for their chance. Given those, the likelihood of a listed edge is its 1 − π + π · r
    over the mean of that among its regulator's pairs.

    Args:
        listed, typical: [listed edges], each one's π, and the mean π of its regulator's pairs.
    """
    gains = np.linspace(0, _MAX_GAIN, 61)
    fits = [np.sum(np.log1p(np.expm1(gain) * listed) - np.log1p(np.expm1(gain) * typical)) for gain in gains]
    log_posterior = np.array(fits) - ((gains - _GAIN.mean) / _GAIN.sd) ** 2 / 2
    return float(np.average(gains, weights=np.exp(log_posterior - log_posterior.max())))


def as_tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")

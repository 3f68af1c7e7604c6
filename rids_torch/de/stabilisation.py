"""Variance-stabilising transformations: scales on which a gene's noise hardly depends on its level."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.stats import resistant_slope

Transform = Callable[[np.ndarray], np.ndarray]
LOWEST_POWER = 0.5  # the square root, which stabilises Poisson noise
_LOG_BELOW_POWER = 0.25  # a power nearer to 0 than to the lowest is a logarithm
_DETECTION_QUANTILE = 0.1  # the quantile of the values above zero that stands for the limit of detection
# Pseudocounts, as fractions of that limit. They give an undetected gene a finite fold change.
_PSEUDOCOUNT = 0.01  # intensities may all lie far above zero, and must keep their ratios
_PSEUDOCOUNT_LOG1P = 0.125  # here the limit is about one count, of which the count model adds an eighth


class VarianceStabiliser(NamedTuple):
    """A variance-stabilising transformation.

    Attributes:
        transform: from the input's units to the stabilised scale.
        inverse: from the stabilised scale to the input's units.
        log2: from the input's units to log2 of the abundance, in which fold changes are reported.
        is_logarithm: whether a difference on the stabilised scale is exactly a log fold change.
    """

    transform: Transform
    inverse: Transform
    log2: Transform
    is_logarithm: bool = False


def stabilising_power(level: np.ndarray, noise: np.ndarray) -> float:
    """Estimate the Box–Cox power that stabilises the variance: 1 − s, where the noise's sd grows as level^s."""
    return round(1 - resistant_slope(np.log(level + noise), np.log(noise)), 1)


def for_logarithms(data: Dataset) -> VarianceStabiliser:
    """Return the stabiliser for values on a log scale, which is the identity.

    A difference of log(1 + x) understates a rare gene's fold change, so ``log2`` takes the 1 off, as scanpy does.
    """
    if data.log1p_base is None:
        return VarianceStabiliser(np.asarray, np.asarray, np.asarray, is_logarithm=True)
    nats = np.log(data.log1p_base)
    pseudocount = _PSEUDOCOUNT_LOG1P * np.expm1(nats * _detection_limit(data.values))

    def log2(values: np.ndarray) -> np.ndarray:
        return np.log2(np.expm1(nats * values.clip(min=0)) + pseudocount)

    return VarianceStabiliser(np.asarray, np.asarray, log2)


def for_intensities(data: Dataset, power: float) -> VarianceStabiliser:
    """Return the stabiliser for linear values: the given power, or a shifted logarithm if the power is near 0."""
    limit = _detection_limit(data.values)

    def log2(values: np.ndarray) -> np.ndarray:
        return np.log2(values.clip(min=0) + _PSEUDOCOUNT * limit)

    if power < _LOG_BELOW_POWER:
        return VarianceStabiliser(
            lambda values: np.log(values + limit), lambda stabilised: np.exp(stabilised) - limit, log2
        )
    power = float(np.clip(power, LOWEST_POWER, 1))
    return VarianceStabiliser(
        lambda values: values**power, lambda stabilised: stabilised.clip(min=0) ** (1 / power), log2
    )


def _detection_limit(values: np.ndarray) -> float:
    detected = values[values > 0]
    return float(np.quantile(detected, _DETECTION_QUANTILE)) if len(detected) else 1.0

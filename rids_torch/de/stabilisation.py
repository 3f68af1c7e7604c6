"""Scales on which a gene's noise hardly depends on its level."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.stats import trend

Map = Callable[[np.ndarray], np.ndarray]
LOWEST_POWER = 0.5  # that of counting noise
_LOGARITHMIC = 0.25  # a power nearer to 0 than to the lowest is a logarithm
_DETECTED = 0.1  # the quantile of the values above zero that stands for the limit of detection
# Shares of that limit that are added to both levels, so that a gene that is gone has a finite fold change.
_GONE = 0.01  # intensities may all lie far above zero, and must keep their ratios
_GONE_LOG1P = 0.125  # here the limit is about one count, of which the count model adds an eighth


class VarianceStabiliser(NamedTuple):
    """Maps from the input's units to the steady scale, back, and from the input's units to log2 of the abundance."""

    forth: Map
    back: Map
    log2: Map


def stabilising_power(level: np.ndarray, noise: np.ndarray) -> float:
    """Where noise grows as level^s, the power 1 − s evens it out."""
    return round(1 - trend(np.log(level + noise), np.log(noise)), 1)


def for_logarithms(data: Dataset) -> VarianceStabiliser:
    """A difference of log(1 + x) understates a rare gene's fold change, so the 1 is taken off, as scanpy does."""
    if data.log1p_base is None:
        return VarianceStabiliser(np.asarray, np.asarray, np.asarray)
    nats = np.log(data.log1p_base)
    prior = _GONE_LOG1P * np.expm1(nats * _detection_limit(data.values))

    def log2(values: np.ndarray) -> np.ndarray:
        return np.log2(np.expm1(nats * values.clip(min=0)) + prior)

    return VarianceStabiliser(np.asarray, np.asarray, log2)


def for_intensities(data: Dataset, power: float) -> VarianceStabiliser:
    limit = _detection_limit(data.values)

    def log2(values: np.ndarray) -> np.ndarray:
        return np.log2(values.clip(min=0) + _GONE * limit)

    if power < _LOGARITHMIC:
        return VarianceStabiliser(lambda values: np.log(values + limit), lambda steady: np.exp(steady) - limit, log2)
    power = float(np.clip(power, LOWEST_POWER, 1))
    return VarianceStabiliser(lambda values: values**power, lambda steady: steady.clip(min=0) ** (1 / power), log2)


def _detection_limit(values: np.ndarray) -> float:
    detected = values[values > 0]
    return float(np.quantile(detected, _DETECTED)) if len(detected) else 1.0

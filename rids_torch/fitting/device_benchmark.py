"""Fit one simulated study on the CPU and on another device, to compare their speed and their results."""

from __future__ import annotations

import time
import warnings
from typing import NamedTuple

import numpy as np

from rids_torch.fitting.fit import fit
from rids_torch.result import Result
from rids_torch.runtime.distributed import choose_device
from rids_torch.simulation.simulate import Simulation, simulate

# Rounding differs between devices, and training compounds it. These bounds are a judgement: no GPU has been tried.
_PROBABILITY_TOLERANCE, _PREDICTION_TOLERANCE = 0.03, 0.1
_WARM_UP_GENES = 40
_GENES_PER_KNOCKOUT = 10


class DeviceBenchmark(NamedTuple):
    """The time of a fit on each device, and how far their edge probabilities and predicted changes differ.

    Each difference is Σ|device − CPU| / Σ|CPU|.
    """

    device: str
    cpu_seconds: float
    device_seconds: float
    chances: float
    predictions: float

    @property
    def agrees(self) -> bool:
        return self.chances <= _PROBABILITY_TOLERANCE and self.predictions <= _PREDICTION_TOLERANCE


def try_device(name: str, genes: int) -> DeviceBenchmark:
    """Benchmark the named device against the CPU, on a study of that many ``genes``."""
    device, study = str(choose_device(name)), _study(genes)
    for each in ("cpu", device):  # loads the libraries and kernels, which is no part of either's speed
        _timed_fit(_study(_WARM_UP_GENES), each)
    (expected, cpu_seconds), (found, device_seconds) = (_timed_fit(study, each) for each in ("cpu", device))
    pairs = expected.edges.merge(found.edges, "outer", on=["source", "target"]).fillna(0)
    labels = ["control", "G1+G2", "G3+G4", "G2=0.5x"]
    changes = [np.diff(result.predict(labels).to_numpy(), axis=0) for result in (expected, found)]
    chances = _relative_difference(pairs["probability_x"].to_numpy(), pairs["probability_y"].to_numpy())
    return DeviceBenchmark(device, cpu_seconds, device_seconds, chances, _relative_difference(*changes))


def _study(genes: int) -> Simulation:
    regulators = max(genes // _GENES_PER_KNOCKOUT, 4)
    return simulate(genes, regulators, regulators=regulators, graph="scale-free", degree=2, noise=0.02, signed=True)


def _timed_fit(study: Simulation, device: str) -> tuple[Result, float]:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = fit(study.expression, regulators=study.regulators, device=device)
    return result, time.perf_counter() - start


def _relative_difference(expected: np.ndarray, found: np.ndarray) -> float:
    return float(np.abs(found - expected).sum() / np.abs(expected).sum())

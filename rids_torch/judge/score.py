"""One score for each edge, and the confidence that follows from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor


@dataclass(frozen=True)
class Recipe:
    """How much each line of evidence counts. One set serves all data; the benchmark's ablation zeroes them in turn.

    Attributes:
        trained: the trained weight, as a share of its row.
        posterior: the regression's Bayes factor.
        direct: the Bayes factor of the direct response.
        hubs: whether a perturbed regulator gets its own share of targets.
        denoise: changes of a regulator within this many deviations of noise are left out of the regression.
    """

    trained: float = 1.5
    posterior: float = 1.5
    direct: float = 1.0
    hubs: bool = True
    denoise: float = 1.5


def score(recipe: Recipe, *, prior: Tensor, direct: Tensor, evidence: Tensor, degree: Tensor, A: Tensor) -> Tensor:
    """[targets, regulators]: a sum of log odds. ``A`` is in units of each target's norm.

    The model is never exact, so the regression's evidence is compressed. It also counts for less in a gene that it
    needs many regulators to explain (``degree``), for such a gene mostly follows something that was not measured.
    A perturbation that shows no response counts half: a redundant regulator shows none either.
    """
    regression = 4 * torch.asinh(evidence / 4) / (1 + degree / 10)
    trained = (A.abs() / (A.norm(dim=1, keepdim=True) + 0.02) * 10).log1p()
    return (
        prior
        + recipe.direct * torch.maximum(direct, direct / 2)
        + recipe.posterior * regression
        + recipe.trained * trained
    )


def q_values(scores: np.ndarray) -> np.ndarray:
    """For scores in falling order, the expected share of false edges from the top down to each."""
    return np.cumsum(expit(-calibrated(scores.astype(float)))) / np.arange(1, len(scores) + 1)


def calibrated(scores: np.ndarray) -> np.ndarray:
    """The log odds that an edge is real.

    The lines of evidence overlap, so their sum overstates it, the more the larger it is. The curve is one for all
    data; docs/reference/accuracy.md shows how it fares.
    """
    return 2.6 * np.arcsinh(scores / 3) - 3.5

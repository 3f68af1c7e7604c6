"""Lagged regression on time courses: does a regulator's level predict a gene's next one? (Granger 1969)"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rids_torch.features.ridge import Ridge, self_columns, unit_profiles
from rids_torch.features.time_courses import RIDGE_PENALTY, TimeSteps

LAGGED_CHANNELS = ("lagged", "lagged_unstimulated", "lagged_within", "concurrent", "lagged_pairwise")


class _Fit(NamedTuple):
    """One ridge regression of the genes' production on the regulators."""

    ridge: Ridge
    production: Tensor  # [genes, steps]
    past: Tensor  # [genes, steps], each gene's level at the start of the step
    scale: float  # the square root of the share of steps that are used


class Lags:
    """Ridge regressions of each gene's production during a step on the regulators' levels."""

    def __init__(self, steps: TimeSteps, regulators: np.ndarray, like: Tensor) -> None:
        production, precision = steps.production()
        all_steps = np.sqrt(precision)[:, None]
        self.self_column = self_columns(regulators, production.shape[1], like.device)
        self.fits = {}
        for name, inputs, weights, groups in (
            ("lagged", steps.earlier, all_steps, None),
            ("lagged_unstimulated", steps.earlier, all_steps * ~steps.stimulated[:, None], None),
            ("lagged_within", steps.earlier, all_steps, steps.segment),
            ("concurrent", steps.later, all_steps, None),
        ):
            ridge = Ridge(unit_profiles(inputs[:, regulators], weights, like, groups), RIDGE_PENALTY)
            y, past = (unit_profiles(x, weights, like, groups, steps.known) for x in (production, steps.earlier))
            self.fits[name] = _Fit(ridge, y, past, float((weights > 0).mean()) ** 0.5)

    def channel(self, name: str, rows: slice) -> Tensor:
        """Return one fit's t statistics, [rows, regulators], adjusted for each gene's own past, whatever its τ."""
        ridge, production, past, scale = self.fits[name]
        y, past, self_column = production[rows], past[rows], self.self_column[rows]
        solved = ridge.times_inverse(ridge.leave_out(past, self_column))
        y = y - past * (solved * y).sum(1, keepdim=True) / ((solved * past).sum(1, keepdim=True) + 0.1)
        return ridge.t_statistic(y, self_column) * scale

    def channels(self, rows: slice) -> dict[str, Tensor]:
        """Return all of ``LAGGED_CHANNELS``, each [rows, regulators]."""
        return {name: self.channel(name, rows) for name in self.fits} | {"lagged_pairwise": self._pairwise(rows)}

    def _pairwise(self, rows: slice) -> Tensor:
        """Return the partial correlation with each regulator given only the gene's own past, in standard errors."""
        ridge, production, past, _ = self.fits["lagged"]
        y, past = production[rows], past[rows]
        innovation = torch.nn.functional.normalize(y - past * (past * y).sum(1, keepdim=True), dim=1, eps=1e-4)
        unexplained = (1 - (past @ ridge.design.T).square()).clamp(min=0.05)
        return innovation @ ridge.design.T * (y.shape[1] / unexplained).sqrt()

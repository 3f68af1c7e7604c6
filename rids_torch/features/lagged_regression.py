"""What time courses say of each edge."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rids_torch.features.ridge import Ridge, own_columns, profiles
from rids_torch.features.time_courses import PENALTY, TimeSteps

PLANES = ("lagged", "lagged_calm", "lagged_within", "concurrent", "leads")


class Lags:
    """Whether a regulator's level foretells where a gene goes next."""

    def __init__(self, steps: TimeSteps, regulators: np.ndarray, like: Tensor) -> None:
        production, precision = steps.production()
        weights = np.sqrt(precision)[:, None]
        self.own = own_columns(regulators, production.shape[1], like.device)
        self.fits = {}
        for name, inputs, counted, groups in (
            ("lagged", steps.earlier, weights, None),
            ("lagged_calm", steps.earlier, weights * ~steps.stimulated[:, None], None),
            ("lagged_within", steps.earlier, weights, steps.spell),
            ("concurrent", steps.later, weights, None),
        ):
            ridge = Ridge(profiles(inputs[:, regulators], counted, like, groups), PENALTY)
            ahead, past = (profiles(x, counted * steps.known, like, groups) for x in (production, steps.earlier))
            self.fits[name] = ridge, ahead, past, float((counted > 0).mean()) ** 0.5

    def plane(self, name: str, rows: slice) -> Tensor:
        """[rows, regulators], in standard errors. A gene's own past is allowed for, whatever its τ."""
        ridge, ahead, past, share = self.fits[name]
        y, past, own = ahead[rows], past[rows], self.own[rows]
        through = ridge.times_inverse(ridge.without(past, own))
        y = y - past * (through * y).sum(1, keepdim=True) / ((through * past).sum(1, keepdim=True) + 0.1)
        return ridge.statistic(y, own) * share

    def planes(self, rows: slice) -> dict[str, Tensor]:
        planes = {name: self.plane(name, rows) for name in self.fits}
        ridge, ahead, past, _ = self.fits["lagged"]
        y, past = ahead[rows], past[rows]
        fresh = torch.nn.functional.normalize(y - past * (past * y).sum(1, keepdim=True), dim=1, eps=1e-4)
        apart = (1 - (past @ ridge.acting.T).square()).clamp(min=0.05)
        return planes | {"leads": fresh @ ridge.acting.T * (y.shape[1] / apart).sqrt()}

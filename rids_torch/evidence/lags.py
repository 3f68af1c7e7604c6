"""What time courses say of each edge."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from rids_torch.evidence.courses import PENALTY, Courses
from rids_torch.evidence.ridge import Ridge, own_columns, profiles

PLANES = ("lagged", "lagged_calm", "lagged_within", "concurrent", "leads")


class Lags:
    """Whether a regulator's level foretells where a gene goes next."""

    def __init__(self, steps: Courses, regulators: np.ndarray, like: Tensor) -> None:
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
            ridge = Ridge(profiles(inputs[:, regulators], counted, groups), PENALTY, like)
            ahead, past = (profiles(x, counted * steps.known, groups).to(like) for x in (production, steps.earlier))
            self.fits[name] = ridge, ahead, past, float((counted > 0).mean()) ** 0.5

    def planes(self, rows: slice) -> dict[str, Tensor]:
        """Each [rows, regulators], in standard errors. A gene's own past is allowed for, whatever its τ."""
        planes, own = {}, self.own[rows]
        for name, (ridge, ahead, past, share) in self.fits.items():
            y, past = ahead[rows], past[rows]
            through = ridge.without(past, own) @ ridge.inverse
            y = y - past * (through * y).sum(1, keepdim=True) / ((through * past).sum(1, keepdim=True) + 0.1)
            planes[name] = ridge.statistic(y, own) * share
        ridge, ahead, past, _ = self.fits["lagged"]
        y, past = ahead[rows], past[rows]
        fresh = torch.nn.functional.normalize(y - past * (past * y).sum(1, keepdim=True), dim=1, eps=1e-4)
        apart = (1 - (past @ ridge.acting.T).square()).clamp(min=0.05)
        return planes | {"leads": fresh @ ridge.acting.T * (y.shape[1] / apart).sqrt()}

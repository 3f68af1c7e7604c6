"""The paper's method: pooled conditions, no basal rate, the zero set, and edges ranked by the size of their weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from rids_torch.errors import InputError
from rids_torch.evidence.frame import frame
from rids_torch.evidence.paper import pool, preprocess, zero_set
from rids_torch.fitting.estimator import Estimator
from rids_torch.fitting.team import Team
from rids_torch.settings import Settings
from rids_torch.solvers.adam import solve_adam
from rids_torch.solvers.exact import solve_exact
from rids_torch.solvers.problem import Callback, Problem, Solution
from rids_torch.study.dataset import Dataset
from rids_torch.study.units import Units

_ADAM_STEPS = 100


class PaperEstimator(Estimator):
    basal_rate = False

    def __init__(
        self, data: Dataset, regulators: Sequence[str] | None, response: nn.Module, settings: Settings, team: Team
    ) -> None:
        logarithmic, genes = data.scale in ("log", "logfc"), len(data.genes)
        data, low, span = (pool(data), 0.0, 1.0) if settings.preset == "paper" else preprocess(data)
        if np.nanmin(data.values) < 0:
            raise InputError("--preset paper takes levels of zero or more as they are; use the default preset")
        unscaled = frame(replace(data, scale="log"), Units(1.0, np.zeros(genes), np.ones(genes), True), correct=False)
        units = Units(1.0, unscaled.units.low + low, unscaled.units.span * span, logarithmic)
        super().__init__(replace(unscaled, units=units), regulators, response, settings, team)
        measured = self.regulators < genes
        self.zeros = np.zeros((len(self.frame.genes), len(self.regulators)), bool)
        self.zeros[:genes, measured] = zero_set(
            data, self.regulators[measured], settings.delta or 0.0, signed=settings.nonnegative
        )
        self.soft = settings.solver == "basis-pursuit" and not settings.hard_mask

    def allowed(self, rows: slice | np.ndarray) -> np.ndarray:
        return super().allowed(rows) & (self.soft | ~self.zeros[rows])

    def pose(self, chunk: int) -> Problem:
        rows = self.chunks[chunk]
        doubted = torch.tensor(self.zeros[rows], device=self.team.device) if self.soft else None
        return replace(self.problem(rows, self.chunk_b), doubted=doubted)

    def solve(self, problem: Problem, callback: Callback) -> Solution:
        """Without a basal rate H is all but its mean, where Adam crawls: it learns b, and Newton's method ends A."""
        if self.settings.solver != "adam":
            return super().solve(problem, callback)
        steps = solve_adam(problem, max_steps=min(_ADAM_STEPS, self.settings.steps), callback=callback).steps
        solution = solve_exact(problem, callback=lambda step, sums: callback(steps + step, sums))
        return solution._replace(steps=steps + solution.steps)

    def rank(self, chunk: int, problem: Problem) -> tuple[Tensor, Tensor]:
        return problem.network.weight, problem.network.weight.abs()

    def q_values(self, scores: np.ndarray) -> np.ndarray:
        return np.full(len(scores), np.nan)

"""The default estimator. docs/method.md explains each part."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor, nn

from rids_torch.analysis.stability import HIGHEST_LOOP_GAIN, damp, loop_gain
from rids_torch.evidence.direct import direct_response
from rids_torch.evidence.frame import standard_frame
from rids_torch.evidence.noise import signal_share
from rids_torch.evidence.posterior import Block, Design, infer, rotate
from rids_torch.fitting.estimator import Estimator
from rids_torch.fitting.team import Team
from rids_torch.judge.score import Recipe, q_values, score
from rids_torch.model.loss import weighted
from rids_torch.model.network import Network
from rids_torch.model.response import Normalised
from rids_torch.settings import Settings
from rids_torch.solvers.adam import INTERPOLATION_ERROR
from rids_torch.solvers.problem import Problem
from rids_torch.study.dataset import Dataset

_STILL = 1e-4  # a range below this share of a gene's level is lost in float32
_FEW = 50  # the number of samples at which ρ is doubled
_COSTS = (0.1, 12.0)  # the range of an edge's penalty, in units of ρ


class DefaultEstimator(Estimator):
    basal_rate = True
    shrinkage = 0.3

    def __init__(
        self,
        data: Dataset,
        regulators: Sequence[str] | None,
        response: nn.Module,
        settings: Settings,
        team: Team,
        prior: pd.DataFrame | None,
        recipe: Recipe,
    ) -> None:
        super().__init__(standard_frame(data, recipe.power), regulators, Normalised(response), settings, team)
        self.recipe, self.direct = recipe, direct_response(self.frame, self.regulators)
        self.hints = None if prior is None else self._hints(prior)
        self.sample_weights = torch.tensor(np.sqrt(self.frame.precision))
        self.blocks: dict[int, Block] = {}
        self.moving = np.ptp(self.frame.levels[:, self.regulators], axis=0) > _STILL
        self.gain = self._gain()

    def _hints(self, prior: pd.DataFrame) -> sparse.csr_array:
        """[genes, regulators]: the size of each prior weight, as a share of a large one."""
        index, genes, size = self.frame.index, len(self.frame.genes), prior["weight"].abs().to_numpy()
        size = (size / np.quantile(size[size > 0], 0.9)).clip(max=1) if size.any() else size
        pairs = (prior["target"].map(index), prior["source"].map(index))
        return sparse.csr_array((size, pairs), shape=(genes, genes))[:, self.regulators]

    def _features(self, levels: Tensor, log_b: Tensor) -> Tensor:
        return self.response(levels, log_b.exp()[None])

    @torch.no_grad()
    def _gain(self) -> Tensor:
        """Go half way to columns of unit norm: all the way would blow up regulators that show nothing but noise."""
        features = self._features(self.inputs, self.log_b).T
        norms = weighted(features, self.sample_weights.to(features), centre=True).norm(dim=1)
        typical = norms.square().mean().sqrt().clamp(min=1e-6)
        return (norms.clamp(min=1e-2 * typical) * typical).rsqrt()

    def _denoised_inputs(self) -> Tensor:
        """A regulator's measurement noise does not reach its targets, so small changes are shrunk away."""
        levels = self.frame.levels[:, self.regulators]
        centre, noise = np.median(levels, axis=0), self.frame.contrasts.noise[self.regulators]
        z = (levels - centre) / noise * np.sqrt(self.frame.precision)[:, None]
        shrunk = centre + (levels - centre) * signal_share(z, self.recipe.denoise)
        return self.tensor(np.where(self.frame.known[:, self.regulators], shrunk, levels))

    def _direct(self, chunk: int) -> Tensor:
        return self.tensor(self.direct.evidence(self.chunks[chunk], len(self.regulators)))

    def allowed(self, rows: slice | np.ndarray) -> np.ndarray:
        """A gene that never moves neither regulates nor is regulated."""
        levels = np.where(self.frame.known[:, rows], self.frame.levels[:, rows], np.nan)
        moves = np.fmax.reduce(levels) - np.fmin.reduce(levels) > _STILL
        return super().allowed(rows) & moves[:, None] & self.moving

    def pilot(self, rows: np.ndarray, b: Any) -> Problem:
        """A penalty bends the curve, since a steeper one needs smaller weights. So it is light where samples abound."""
        problem = self.problem(rows, b)
        share = min(3.0, 2 * len(self.regulators) / len(self.inputs))
        return replace(problem, rho=share * problem.rho / len(self.inputs) ** 0.5, gamma=share / 4 * problem.gamma)

    def prepare(self, tick: Callable[[], object]) -> None:
        super().prepare(tick)
        frame, perturbed = self.frame, self.frame.perturbed[:, self.regulators]
        centred = weighted(torch.tensor(frame.levels.T), torch.tensor(frame.known.T) * self.sample_weights, centre=True)
        energy, targets = centred.square().sum(0), int(frame.known.any(0).sum())
        self.spread = float((energy.sum() / targets).sqrt()) or 1.0
        # The regression already sees a perturbation that makes up most of a regulator's variation.
        variation = (frame.levels[:, self.regulators] - np.median(frame.levels[:, self.regulators], axis=0)) ** 2
        unseen = self.tensor(1 - 0.8 * (variation * perturbed).sum(0) / variation.sum(0).clip(min=1e-12))
        for chunk in self.team.own(len(self.chunks)):
            rows = self.chunks[chunk]
            self.blocks[chunk] = Block(
                self.tensor(frame.levels[:, rows].T / self.spread),
                self.weights(rows),
                self.tensor(self.allowed(rows)).bool(),
                self._direct(chunk) * unseen * self.recipe.direct,
                None if self.hints is None else self.tensor(self.hints[rows].toarray()),
            )
        denoised, tie_break = self._denoised_inputs(), energy / energy.max().clamp(min=1e-30)

        def design(log_b: Tensor) -> Design:
            features = (self._features(levels, log_b) for levels in (denoised, self.inputs))
            return rotate(*features, self.sample_weights, tie_break)  # type: ignore[call-arg]

        self.prior = infer(
            list(self.blocks.values()),
            design,
            self.log_b.clone().requires_grad_(self.settings.b != "fixed" and self.log_b.numel() > 0),
            hubs=self.tensor(perturbed.sum(0) * self.recipe.hubs).bool(),
            targets=targets,
            nonnegative=self.settings.nonnegative,
            total=lambda parts, length: self.team.total(parts, len(self.chunks), length),
            tick=tick,
        )
        self.log_b = self.prior.log_b.detach()
        self.gain = self._gain()
        self.estimates = {
            "power": frame.units.power,
            "common_b": self.log_b.exp()[0].tolist(),
            "response_width": self.direct.width,
            "activating_share": self.prior.activating,
            "prior_trust": None if self.hints is None else self.prior.trust,
        }

    def pose(self, chunk: int) -> Problem:
        """An edge costs the more, the less likely the evidence makes it: a soft zero set.

        ρ is in units of the correlation that noise alone shows with a regulator, 1 / √samples. It rises further where
        samples are so few that the weights could fit their noise, and the system be unstable.

        A row of A starts at its posterior mean, unless zero is better.
        """
        problem, block = self.problem(self.chunks[chunk], self.chunk_b), self.blocks[chunk]
        log_odds = self.prior.log_odds(block.hint) + self._direct(chunk) * self.recipe.direct + block.evidence / 2
        samples = len(self.inputs)
        rho = problem.rho * (1 + _FEW / samples) / samples**0.5
        problem = replace(problem, rho=rho * nn.functional.softplus(-log_odds).clamp(*_COSTS))
        problem.network.interpolate(self.inputs, INTERPOLATION_ERROR)
        with torch.no_grad():
            A = problem.network.A.copy_(self._effect(block) / self.gain)
            A *= (problem.terms().total < problem.target().norm(dim=1))[:, None]
        return problem

    def _effect(self, block: Block) -> Tensor:
        return self.spread * (block.effect.clamp(min=0) if self.settings.nonnegative else block.effect)

    def rank(self, chunk: int, problem: Problem) -> tuple[Tensor, Tensor]:
        """Where the proximal step left a zero, the posterior mean still gives the edge a sign and a small weight."""
        block, network = self.blocks.pop(chunk), problem.network
        size = problem.target().norm(dim=1, keepdim=True)
        scores = score(
            self.recipe,
            prior=self.prior.log_odds(block.hint),
            direct=self._direct(chunk),
            evidence=block.evidence,
            degree=block.degree,
            A=network.weight / size.clamp(min=1e-12),
        )
        weight = torch.where(network.weight != 0, network.weight * network.gain, self._effect(block))
        return weight * network.mask, scores

    def stabilise(self, network: Network) -> float:
        control = self.tensor(self.frame.contrasts.control)
        gain = loop_gain(network, control)
        factor = HIGHEST_LOOP_GAIN / max(gain, HIGHEST_LOOP_GAIN)
        damp(network, control, factor)
        self.estimates |= {"loop_gain": gain, "damping": factor}
        return factor

    def q_values(self, scores: np.ndarray) -> np.ndarray:
        return q_values(scores)

"""Sparse Bayesian regression of each gene on its candidate regulators."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.candidate_lists import CandidateLists
from rids_torch.features.regression.eigenbasis import DesignBuilder, array_type
from rids_torch.features.regression.message_passing import ROUNDS, Block, run_message_passing
from rids_torch.features.regression.spike_and_slab import SpikeAndSlab
from rids_torch.runtime.chunks import ByChunk
from rids_torch.runtime.parallel import by_columns, by_rows, column_runs, joined
from rids_torch.stats import signal_share
from rids_torch.training.equations import Equations
from rids_torch.training.scaled_data import ScaledData

# Rules of thumb.
_OVERLAP = 0.8  # of a perturbation response's log Bayes factor, the most that the regression is taken to see too
_LARGE_ROUNDS = 12  # a large screen's regulators are nearly uncorrelated, and b stays fixed, so few rounds do
_NOISE_THRESHOLD = 1.5  # standard deviations, at which a regulator's change is as likely noise as not


@dataclass(frozen=True, eq=False)
class Regression:
    """The fitted regressions.

    Attributes:
        blocks: the posteriors of the chunks that this process holds.
        prior: the hyperparameters learned from all targets, the common b among them.
        scale: the typical target's norm, by which the blocks' data were divided.
    """

    blocks: dict[int, Block]
    prior: SpikeAndSlab
    scale: float
    nonnegative: bool

    def effect(self, chunk: int) -> Tensor:
        """Return the posterior mean of each weight on h, [targets, list]."""
        effect = self.blocks[chunk].effect
        return self.scale * (effect.clamp(min=0) if self.nonnegative else effect)


def rounds(equations: Equations) -> int:
    """Return how many rounds of message passing a study gets."""
    return _LARGE_ROUNDS if equations.is_large else ROUNDS


def regress(
    scaled: ScaledData,
    equations: Equations,
    responses: PerturbationResponse,
    screened: dict[int, CandidateLists],
    chunks: ByChunk,
) -> Regression:
    """Fit the posterior of each gene's weights on the regulators that its chunk of ``screened`` lists."""
    tensor, settings, regulators = equations.tensor, equations.settings, equations.regulators
    sample_weights = tensor(np.sqrt(scaled.precision))
    weight = scaled.precision
    means = by_columns(
        lambda y, known: weight @ (y * known) / (weight @ known).clip(min=1e-30), scaled.observed, scaled.known
    )
    squares = by_rows(lambda y, known: np.square(y - means).sum(1, where=known), scaled.observed, scaled.known)
    sum_of_squares = weight * squares  # [samples]
    targets = int(scaled.known.any(0).sum())
    scale = float(np.sqrt(sum_of_squares.sum() / targets)) or 1.0

    centre, independent = joined(
        lambda run: _centre_and_independent_share(scaled, regulators[run]), column_runs(equations.inputs.shape), axis=0
    )
    independent_share = tensor(independent)

    def block(chunk: int, rows: slice) -> Block:
        lists = screened[chunk]
        return Block(
            observed=tensor(scaled.observed[:, rows].T / scale),
            known=torch.tensor(equations.known[:, rows].T.copy(), device=equations.inputs.device),
            sample_weights=sample_weights,
            lists=lists,
            mask=lists.gather(equations.allowed(rows)),
            logit_offset=tensor(responses.log_bayes_factor(rows, lists)) * lists.gather(independent_share),
        )

    blocks = chunks.here(block)

    def denoised() -> Tensor:
        def of_run(run: slice) -> np.ndarray:
            return _denoised(scaled, regulators[run], centre[run]).astype(array_type(equations.inputs))

        levels = joined(of_run, column_runs(equations.inputs.shape), axis=-1)
        return torch.from_numpy(levels).to(equations.inputs)

    learns_b = settings.b != "fixed" and equations.log_b.numel() > 0 and not equations.is_large
    levels = cache(denoised) if learns_b else denoised  # at a fixed b they are needed only once

    def activities(log_b: Tensor) -> tuple[Tensor, Tensor]:
        raw_norms = equations.activities(equations.inputs, log_b).norm(dim=1)
        return equations.activities(levels(), log_b), raw_norms

    tie_break = tensor(sum_of_squares / sum_of_squares.max().clip(min=1e-30))
    prior = run_message_passing(
        lambda task: chunks.total(lambda chunk, _: task(blocks[chunk])),
        DesignBuilder(activities, tie_break, truncated=equations.is_large),
        equations.log_b,
        learns_b=learns_b,
        rounds=rounds(equations),
        hubs=tensor(scaled.perturbed.sum(0)[regulators]).bool(),
        targets=targets,
        nonnegative=settings.nonnegative,
    )
    return Regression(blocks, prior, scale, settings.nonnegative)


def _centre_and_independent_share(scaled: ScaledData, regulators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each regulator's median level, and the share of its perturbation response that is new to the regression.

    The regression already sees a perturbation that makes up most of a regulator's variation.
    """
    levels = scaled.levels[:, regulators]
    centre = np.median(levels, axis=0)
    variation = (levels - centre) ** 2
    caused = (variation * scaled.perturbed[:, regulators]).sum(0)
    return centre, 1 - _OVERLAP * caused / variation.sum(0).clip(min=1e-12)


def _denoised(scaled: ScaledData, regulators: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Shrink the regulators' small changes away, since their measurement noise does not reach their targets."""
    levels = scaled.levels[:, regulators]
    z = (levels - centre) / scaled.contrasts.noise[regulators] * np.sqrt(scaled.precision)[:, None]
    shrunk = centre + (levels - centre) * signal_share(z, _NOISE_THRESHOLD)
    return np.where(scaled.known[:, regulators], shrunk, levels)

"""What the regression of each gene on its regulators together says of each edge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from torch import Tensor

from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.candidate_lists import Lists
from rids_torch.features.regression.eigenbasis import Designer
from rids_torch.features.regression.message_passing import Block, infer
from rids_torch.features.regression.spike_and_slab import Prior
from rids_torch.runtime.chunks import ByChunk
from rids_torch.stats import signal_share
from rids_torch.training.equations import Equations
from rids_torch.training.scaled_data import ScaledData

_OVERLAP = 0.8  # of a perturbation's evidence, the share that the regression sees too; a fifth always counts
_NOISE = 1.5  # deviations, at which a regulator's change is as likely noise as not


@dataclass(frozen=True, eq=False)
class Regression:
    """Attributes:
    blocks: the finished messages of the chunks that this process holds.
    prior: what was learned from all targets, the common b among it.
    spread: the typical target's norm, by which the blocks are scaled.
    """

    blocks: dict[int, Block]
    prior: Prior
    spread: float
    nonnegative: bool

    def effect(self, chunk: int) -> Tensor:
        """[targets, list], the posterior mean of each weight on h."""
        effect = self.blocks[chunk].effect
        return self.spread * (effect.clamp(min=0) if self.nonnegative else effect)


def regress(
    scaled: ScaledData,
    equations: Equations,
    direct: PerturbationResponse,
    hints: sparse.csr_array | None,
    screened: dict[int, Lists],
    chunks: ByChunk,
) -> Regression:
    """The posterior of each gene's weights on the regulators that its chunk of ``screened`` lists."""
    tensor, settings, regulators = equations.tensor, equations.settings, equations.regulators
    sample_weights = np.sqrt(scaled.precision)
    means = (scaled.precision @ (scaled.observed * scaled.known)) / (scaled.precision @ scaled.known).clip(min=1e-30)
    energy = scaled.precision * np.square(scaled.observed - means).sum(1, where=scaled.known)  # [samples]
    explained = int(scaled.known.any(0).sum())
    spread = float(np.sqrt(energy.sum() / explained)) or 1.0
    unseen = tensor(_unseen_share(scaled, regulators))

    def block(chunk: int, rows: slice) -> Block:
        lists = screened[chunk]
        return Block(
            observed=tensor(scaled.observed[:, rows].T / spread),
            weights=equations.weights(rows),
            lists=lists,
            mask=lists.pick(equations.allowed(rows)),
            tilt=lists.pick(tensor(direct.evidence(rows, len(regulators))) * unseen),
            hint=None if hints is None else lists.pick(tensor(hints[rows].toarray())),
        )

    blocks, denoised = chunks.here(block), tensor(_denoised(scaled, regulators))

    def activities(log_b: Tensor) -> tuple[Tensor, Tensor]:
        return equations.response(denoised, log_b.exp()[None]), equations.response(equations.inputs, log_b.exp()[None])

    prior = infer(
        lambda task: chunks.total(lambda chunk, _: task(blocks[chunk])),
        Designer(activities, tensor(sample_weights), tensor(energy / energy.max().clip(min=1e-30))),
        equations.log_b,
        learns_b=settings.b != "fixed" and equations.log_b.numel() > 0,
        hubs=tensor(scaled.perturbed[:, regulators].sum(0)).bool(),
        targets=explained,
        nonnegative=settings.nonnegative,
    )
    return Regression(blocks, prior, spread, settings.nonnegative)


def _unseen_share(scaled: ScaledData, regulators: np.ndarray) -> np.ndarray:
    """[regulators]. The regression already sees a perturbation that makes up most of a regulator's variation."""
    levels = scaled.levels[:, regulators]
    variation = (levels - np.median(levels, axis=0)) ** 2
    caused = (variation * scaled.perturbed[:, regulators]).sum(0)
    return 1 - _OVERLAP * caused / variation.sum(0).clip(min=1e-12)


def _denoised(scaled: ScaledData, regulators: np.ndarray) -> np.ndarray:
    """A regulator's measurement noise does not reach its targets, so small changes are shrunk away."""
    levels = scaled.levels[:, regulators]
    centre = np.median(levels, axis=0)
    z = (levels - centre) / scaled.contrasts.noise[regulators] * np.sqrt(scaled.precision)[:, None]
    shrunk = centre + (levels - centre) * signal_share(z, _NOISE)
    return np.where(scaled.known[:, regulators], shrunk, levels)

"""What the regression of each gene on all its regulators says of each edge."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from rids_torch.evidence.direct import DirectResponse
from rids_torch.evidence.frame import Frame
from rids_torch.evidence.posterior import Block, Design, infer, rotate
from rids_torch.evidence.robust import signal_share
from rids_torch.evidence.slab import Prior
from rids_torch.model.loss import weighted
from rids_torch.solvers.equations import Equations

_OVERLAP = 0.8  # of a perturbation's evidence, the share that the regression sees too; a fifth always counts
_NOISE = 1.5  # deviations, at which a regulator's change is as likely noise as not


@dataclass(frozen=True, eq=False)
class Regression:
    """Attributes:
    blocks: the finished messages of each set of targets that was asked for.
    prior: what was learned from all targets, the common b among it.
    spread: the typical target's norm, by which the blocks are scaled.
    """

    blocks: dict[int, Block]
    prior: Prior
    spread: float
    nonnegative: bool

    def effect(self, chunk: int) -> Tensor:
        """[targets, regulators], the posterior mean of each weight on h."""
        effect = self.blocks[chunk].effect
        return self.spread * (effect.clamp(min=0) if self.nonnegative else effect)


def regress(
    frame: Frame,
    equations: Equations,
    direct: DirectResponse,
    hints: sparse.csr_array | None,
    targets: dict[int, slice],
    *,
    total: Callable[[list[Tensor], int], Tensor],
    tick: Callable[[], object],
) -> Regression:
    """The posterior of the rows in ``targets``. ``total`` and ``tick`` are as ``infer`` takes them."""
    tensor, settings, regulators = equations.tensor, equations.settings, equations.regulators
    sample_weights = torch.tensor(np.sqrt(frame.precision))
    centred = weighted(torch.tensor(frame.observed.T), torch.tensor(frame.known.T) * sample_weights, centre=True)
    energy = centred.square().sum(0)  # [samples]
    explained = int(frame.known.any(0).sum())
    spread = float((energy.sum() / explained).sqrt()) or 1.0
    unseen = tensor(_unseen_share(frame, regulators))
    blocks = {
        chunk: Block(
            observed=tensor(frame.observed[:, rows].T / spread),
            weights=equations.weights(rows),
            mask=tensor(equations.allowed[rows]).bool(),
            tilt=tensor(direct.evidence(rows, len(regulators))) * unseen,
            hint=None if hints is None else tensor(hints[rows].toarray()),
        )
        for chunk, rows in targets.items()
    }
    denoised = tensor(_denoised(frame, regulators))
    tie_break = energy / energy.max().clamp(min=1e-30)

    def design(log_b: Tensor, basis: Tensor | None) -> Design:
        features = equations.response(denoised, log_b.exp()[None])
        undenoised = equations.response(equations.inputs, log_b.exp()[None])
        return rotate(features, undenoised, sample_weights, tie_break, basis)

    learns_b = settings.b != "fixed" and equations.log_b.numel() > 0
    prior = infer(
        list(blocks.values()),
        design,
        equations.log_b.clone().requires_grad_(learns_b),
        hubs=tensor(frame.perturbed[:, regulators].sum(0)).bool(),
        targets=explained,
        nonnegative=settings.nonnegative,
        total=total,
        tick=tick,
    )
    return Regression(blocks, prior, spread, settings.nonnegative)


def _unseen_share(frame: Frame, regulators: np.ndarray) -> np.ndarray:
    """[regulators]. The regression already sees a perturbation that makes up most of a regulator's variation."""
    levels = frame.levels[:, regulators]
    variation = (levels - np.median(levels, axis=0)) ** 2
    caused = (variation * frame.perturbed[:, regulators]).sum(0)
    return 1 - _OVERLAP * caused / variation.sum(0).clip(min=1e-12)


def _denoised(frame: Frame, regulators: np.ndarray) -> np.ndarray:
    """A regulator's measurement noise does not reach its targets, so small changes are shrunk away."""
    levels = frame.levels[:, regulators]
    centre = np.median(levels, axis=0)
    z = (levels - centre) / frame.contrasts.noise[regulators] * np.sqrt(frame.precision)[:, None]
    shrunk = centre + (levels - centre) * signal_share(z, _NOISE)
    return np.where(frame.known[:, regulators], shrunk, levels)

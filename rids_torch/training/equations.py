"""The steady-state equations of all genes, from which the problem of any set of targets is cut."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rids_torch.nn.loss import weighted
from rids_torch.nn.network import Network
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.settings import Settings
from rids_torch.training.problem import Problem

Rows = slice | np.ndarray


@dataclass(frozen=True, eq=False)
class Equations:
    """x_i = c_i + Σ_j A_ij · g_j · h(x_j; b_i), in every sample that measured gene i and left it free.

    Attributes:
        levels: x, [samples, genes].
        known: [samples, genes], true where there is an equation.
        precision: [samples], how much each sample's equations count.
        regulators: the positions of the genes that A has a column for.
        regulated, acting: [genes] and [regulators], false for those that have no edge.
        inputs: [samples, regulators], the regulators' levels, on the device and in the precision of training.
        log_b: [1, shape parameters], where every gene's b starts.
        gain: g, [regulators].
        zeros: [genes, regulators], true for further pairs that A's mask shuts out.
        lists: for a sparse A, each gene's regulators as places, and its mask; both [genes, list].
    """

    levels: np.ndarray
    known: np.ndarray
    precision: np.ndarray
    regulators: np.ndarray
    regulated: np.ndarray
    acting: np.ndarray
    inputs: Tensor
    response: nn.Module
    log_b: Tensor
    gain: Tensor
    basal_rate: bool
    settings: Settings
    zeros: np.ndarray | None = None
    lists: tuple[Tensor, Tensor] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.regulated), len(self.acting)

    def allowed(self, rows: Rows) -> Tensor:
        """[targets, regulators]. No gene regulates itself."""
        genes = np.arange(len(self.regulated))[rows, None]
        allowed = self.regulated[rows, None] & self.acting & (genes != self.regulators)
        return torch.tensor(allowed if self.zeros is None else allowed & ~self.zeros[rows], device=self.inputs.device)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=self.inputs.dtype, device=self.inputs.device)

    def weights(self, rows: Rows) -> Tensor:
        """[targets, samples]."""
        return self.tensor(self.known[:, rows].T * np.sqrt(self.precision))

    def network(self, rows: Rows, b: Any) -> Network:
        genes = self.levels.shape[1]
        kind: Callable[..., Network]
        if self.lists is None:
            kind = partial(Network, mask=self.allowed(rows))
        else:
            kind = partial(SparseNetwork, columns=self.lists[0][rows], mask=self.lists[1][rows])
        network = kind(
            genes,
            self.response,
            regulators=torch.tensor(self.regulators),
            targets=torch.arange(genes)[rows],
            b=b,
            basal_rate=self.basal_rate,
            nonnegative=self.settings.nonnegative,
        ).to(self.inputs.device, self.inputs.dtype)
        network.log_b.data.copy_(self.log_b)
        network.gain.copy_(self.gain)
        return network

    def problem(self, rows: Rows, b: str | None = None) -> Problem:
        """With the same penalty on every edge. Unless ``b`` says otherwise, b trains where each gene has its own."""
        own_b = "gene" if self.settings.b == "gene" else "fixed"
        observed = self.tensor(self.levels[:, rows].T)
        rho, gamma = self.settings.rho or 0.0, self.settings.gamma or 0.0
        return Problem(self.network(rows, b or own_b), self.inputs, observed, self.weights(rows), rho, gamma)

    @torch.no_grad()
    def balanced(self, log_b: Tensor) -> Equations:
        """With ``log_b``, and a gain that goes half way to columns of unit norm.

        All the way would blow up the regulators that show nothing but noise.
        """
        features = self.response(self.inputs, log_b.exp()[None]).T
        norms = weighted(features, self.tensor(np.sqrt(self.precision)), centre=True).norm(dim=1)
        typical = norms.square().mean().sqrt().clamp(min=1e-6)
        norms = norms.clamp(min=1e-2 * typical)  # so that no gain is more than ten times the typical one
        return replace(self, log_b=log_b, gain=(norms * typical).rsqrt())

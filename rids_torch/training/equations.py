"""The steady-state equations of all genes, which give the ``Problem`` of any set of target genes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from rids_torch.nn.loss import weighted
from rids_torch.nn.network import Network, starting_b
from rids_torch.nn.response import evaluate
from rids_torch.nn.sparse_network import SparseNetwork
from rids_torch.runtime.job import Job
from rids_torch.runtime.parallel import column_runs, on_this_rank, parallel_map
from rids_torch.settings import Settings
from rids_torch.training.problem import Problem, mean_square_features
from rids_torch.training.scaled_data import ScaledData

Rows = slice | np.ndarray
_LARGE = 1000  # from here on the regression's cost, which grows with the cube, would outweigh all else


class Pilot(NamedTuple):
    """The pilot fit: the response's parameters that it ``learned``, and a row of ``history`` for each logged step."""

    learned: Sequence[Tensor]
    history: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Equations:
    """The equations x_i = c_i + Σ_j A_ij · g_j · h(x_j; b_i), for each sample that measured gene i unperturbed.

    Attributes:
        levels: x, [samples, genes].
        known: [samples, genes], true where there is an equation.
        precision: [samples], how much each sample's equations count.
        regulators: the indices of the genes that A has a column for.
        can_be_regulated, can_regulate: [genes] and [regulators], false for those that get no edge.
        inputs: [samples, regulators], the regulators' levels, on the device and in the dtype of training.
        log_b: [1, shape parameters], where every gene's b starts.
        gain: g, [regulators].
        zeros: [genes, regulators], true for further pairs that A's mask excludes.
        sparsity: for a sparse A, each gene's candidates as indices into ``regulators``, and their mask; both
            [genes, candidates].
        pilot: set by ``train_shared_parameters``.
    """

    levels: np.ndarray
    known: np.ndarray
    precision: np.ndarray
    regulators: np.ndarray
    can_be_regulated: np.ndarray
    can_regulate: np.ndarray
    inputs: Tensor
    response: nn.Module
    log_b: Tensor
    gain: Tensor
    basal_rate: bool
    settings: Settings
    zeros: np.ndarray | None = None
    sparsity: tuple[Tensor, Tensor] | None = None
    pilot: Pilot | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.can_be_regulated), len(self.can_regulate)

    @property
    def is_large(self) -> bool:
        """Whether both the samples and the regulators run to thousands, as in a genome-wide screen."""
        return min(self.inputs.shape) > _LARGE

    @cached_property
    @torch.no_grad()
    def mean_squares(self) -> Tensor:
        """``mean_square_features`` at the initial b, which is the same for every set of targets."""
        return mean_square_features(self.network(slice(1), "fixed"), self.inputs)

    def allowed(self, rows: Rows) -> Tensor:
        """Return the mask of possible edges, [targets, regulators]. No gene regulates itself."""
        genes = np.arange(len(self.can_be_regulated))[rows, None]
        allowed = self.can_be_regulated[rows, None] & self.can_regulate & (genes != self.regulators)
        return torch.tensor(allowed if self.zeros is None else allowed & ~self.zeros[rows], device=self.inputs.device)

    def tensor(self, values: np.ndarray) -> Tensor:
        """Convert an array to the device and dtype of training."""
        return torch.tensor(np.ascontiguousarray(values), dtype=self.inputs.dtype, device=self.inputs.device)

    @torch.no_grad()
    def activities(self, levels: Tensor, log_b: Tensor) -> Tensor:
        """Return h of the regulators' ``levels`` [samples, regulators], at one ``log_b`` [1, shape parameters].

        The result is [regulators, samples], centred and weighted as the equations are.
        """
        genes, weights = torch.tensor(self.regulators, device=levels.device), self.tensor(np.sqrt(self.precision))
        activities = levels.new_empty(len(genes), len(levels))

        def fill(run: slice) -> None:
            h = evaluate(self.response, levels[:, run].T.contiguous(), log_b.exp()[None], genes[run, None])
            activities[run] = weighted(h, weights, centre=True)

        with on_this_rank():
            parallel_map(fill, column_runs(levels.shape))
        return activities

    def weights(self, rows: Rows) -> Tensor:
        """Return each sample's weight in each target's residual, [targets, samples]."""
        return self.tensor(self.known[:, rows].T * np.sqrt(self.precision))

    def network(self, rows: Rows, b: Any) -> Network:
        """Build an untrained network for the targets ``rows``. ``b`` is "gene", "shared" or "fixed"."""
        genes = self.levels.shape[1]
        make_network: Callable[..., Network]
        if self.sparsity is None:
            make_network = partial(Network, mask=self.allowed(rows))
        else:
            make_network = partial(SparseNetwork, columns=self.sparsity[0][rows], mask=self.sparsity[1][rows])
        network = make_network(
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
        """Build the problem of the targets ``rows``, with the same penalty on every edge.

        Unless ``b`` says otherwise, b trains only where the settings give each gene its own.
        """
        default_b = "gene" if self.settings.b == "gene" else "fixed"
        observed = self.tensor(self.levels[:, rows].T)
        rho, gamma = self.settings.rho or 0.0, self.settings.gamma or 0.0
        network = self.network(rows, b or default_b)
        return Problem(network, self.inputs, observed, self.weights(rows), rho, gamma, mean_squares=self.mean_squares)

    @torch.no_grad()
    def with_column_scaling(self, log_b: Tensor) -> Equations:
        """Return the equations at ``log_b``, with a gain that takes H's columns half way, in logs, to equal norms.

        All the way would blow up the regulators that show nothing but noise.
        """
        norms = self.activities(self.inputs, log_b).norm(dim=1)
        typical = norms.square().mean().sqrt().clamp(min=1e-6)
        norms = norms.clamp(min=1e-2 * typical)  # so that no gain is more than ten times the typical one
        return replace(self, log_b=log_b, gain=(norms * typical).rsqrt())


def build_equations(
    scaled: ScaledData, regulators: Sequence[str] | None, response: nn.Module, job: Job, *, basal_rate: bool
) -> Equations:
    """Set up the equations of a study. A gene that was never measured unperturbed gets no regulators."""
    index, genes = scaled.index, np.arange(len(scaled.genes))
    columns = genes if regulators is None else np.sort([index[name] for name in regulators])

    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(job.ranks.device, job.dtype)

    return Equations(
        levels=scaled.observed,
        known=scaled.known,
        precision=scaled.precision,
        regulators=columns,
        can_be_regulated=scaled.known.sum(0) > 0,
        can_regulate=np.ones(len(columns), bool),
        inputs=tensor(scaled.levels.take(columns, axis=1)),
        response=response.to(job.ranks.device, job.dtype),
        log_b=tensor(np.log([starting_b(response, job.settings.initial_b)])),
        gain=tensor(np.ones(len(columns))),
        basal_rate=basal_rate,
        settings=job.settings,
    )

"""What the default estimator and the paper's have in common: chunks of targets, each posed as a problem and solved."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rids_torch.evidence.frame import Frame
from rids_torch.fitting.team import Team
from rids_torch.model.network import Network, starting_b
from rids_torch.settings import Settings
from rids_torch.solvers.adam import solve_adam
from rids_torch.solvers.alternating import solve_alternating
from rids_torch.solvers.basis_pursuit import solve_basis_pursuit
from rids_torch.solvers.exact import solve_exact
from rids_torch.solvers.problem import Callback, Problem, Solution

_CHUNK_ENTRIES = 2**18  # of a [targets, regulators or samples] tensor: a few of them fit in a core's cache
_LEAST_CHUNK = 256  # below this, matrix products lose speed
_PILOT_STEPS = 400


class Estimator(ABC):
    """Targets are independent once what they share is known, so they are trained a chunk at a time.

    Attributes:
        chunks: the targets of each chunk. They do not depend on the number of processes.
        log_b: [1, shape parameters], where every gene's b starts.
        gain: the network's, [regulators].
        estimates: what was learned about the data as a whole, for ``run.json``.
    """

    basal_rate: bool
    shrinkage = 0.0

    def __init__(
        self, frame: Frame, regulators: Sequence[str] | None, response: nn.Module, settings: Settings, team: Team
    ) -> None:
        self.frame, self.settings, self.team = frame, settings, team
        self.dtype = torch.float32 if team.device.type == "mps" else getattr(torch, str(settings.dtype))
        self.response = response.to(team.device, self.dtype)
        index, genes = frame.index, len(frame.genes)
        self.regulators = np.arange(genes) if regulators is None else np.sort([index[name] for name in regulators])
        size = settings.chunk or max(_LEAST_CHUNK, _CHUNK_ENTRIES // max(len(self.regulators), len(frame.levels)))
        count = -(-genes // size)
        self.chunks = [slice(genes * part // count, genes * (part + 1) // count) for part in range(count)]
        self.inputs = self.tensor(frame.levels[:, self.regulators])
        self.gain = torch.ones_like(self.inputs[0])
        self.log_b = self.tensor(np.log([starting_b(response, settings.initial_b)]))
        self.estimates: dict[str, Any] = {}

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), dtype=self.dtype, device=self.team.device)

    def weights(self, rows: slice | np.ndarray) -> Tensor:
        """[targets, samples]."""
        return self.tensor(self.frame.known[:, rows].T * np.sqrt(self.frame.precision))

    def allowed(self, rows: slice | np.ndarray) -> np.ndarray:
        """[targets, regulators]: a gene with nothing to explain has no regulators, and none regulates itself."""
        targets = np.arange(len(self.frame.genes))[rows]
        return (self.frame.known[:, rows].sum(0) > 0)[:, None] & (targets[:, None] != self.regulators)

    def network(self, rows: slice | np.ndarray, b: Any) -> Network:
        network = Network(
            len(self.frame.genes),
            self.response,
            regulators=torch.tensor(self.regulators),
            targets=torch.arange(len(self.frame.genes))[rows],
            mask=torch.tensor(self.allowed(rows)),
            b=b,
            basal_rate=self.basal_rate,
            nonnegative=self.settings.nonnegative,
        ).to(self.team.device, self.dtype)
        network.log_b.data.copy_(self.log_b)
        network.gain.copy_(self.gain)
        return network

    def problem(self, rows: slice | np.ndarray, b: Any) -> Problem:
        """With the same penalty on every edge."""
        observed, settings = self.tensor(self.frame.levels[:, rows].T), self.settings
        rho, gamma = settings.rho or 0.0, settings.gamma or 0.0
        return Problem(self.network(rows, b), self.inputs, observed, self.weights(rows), rho, gamma)

    def prepare(self, tick: Callable[[], object]) -> None:
        """Learn what the targets share. A shared b and the response's own parameters train with A, on a pilot chunk."""
        shared = "fixed" if self.settings.b == "fixed" else "shared"
        if any(p.requires_grad for p in self.response.parameters()) or self.settings.b == "shared":
            signal = np.nansum((self.frame.contrasts.change / self.frame.contrasts.noise) ** 2, axis=0)
            pilot = self.pilot(np.sort(np.argsort(-signal)[:_LEAST_CHUNK]), shared)
            steps = min(_PILOT_STEPS, self.settings.steps)
            solve_adam(pilot, max_steps=steps, curve_steps=steps, shrinkage=self.shrinkage)
            self.log_b = pilot.network.log_b.detach()
        self.response.requires_grad_(False).eval()
        self.team.share([self.log_b, *self.response.state_dict().values()])

    def pilot(self, rows: np.ndarray, b: Any) -> Problem:
        return self.problem(rows, b)

    def solve(self, problem: Problem, callback: Callback) -> Solution:
        if self.settings.solver == "adam":
            return solve_adam(problem, max_steps=self.settings.steps, shrinkage=self.shrinkage, callback=callback)
        solvers: dict[str, Callable[..., Solution]] = {
            "exact": solve_exact,
            "alternating": solve_alternating,
            "basis-pursuit": solve_basis_pursuit,
        }
        return solvers[self.settings.solver](problem, callback=callback)

    def stabilise(self, network: Network) -> float:
        """Make the whole trained network fit to integrate. Gives the factor by which its weights were multiplied."""
        return 1.0

    @abstractmethod
    def pose(self, chunk: int) -> Problem:
        """The problem of one of this process's chunks."""

    @abstractmethod
    def rank(self, chunk: int, problem: Problem) -> tuple[Tensor, Tensor]:
        """The weight on h and the score of each edge of a solved chunk. An edge of weight zero is not listed."""

    @abstractmethod
    def q_values(self, scores: np.ndarray) -> np.ndarray:
        """For scores in falling order."""

    @property
    def chunk_b(self) -> str:
        """A chunk trains b only where each gene has its own."""
        return "gene" if self.settings.b == "gene" else "fixed"

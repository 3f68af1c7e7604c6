"""The problem that every solver takes, and the report that each returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.nn.loss import LossTerms, loss_terms, weighted, weighted_mean
from rids_torch.nn.network import Network

TERMS = ("residual", "l1", "l2", "edges")  # what every training logs: the loss's terms, and the count of non-zero edges


@dataclass
class Problem:
    """Minimise ‖w_i · (y_i − c_i − H(b_i) a_i)‖₂ + Σ_j ρ_ij |a_ij| + γ_i ‖a_i‖₂ for each row i of a network.

    At a fixed b this is a square-root lasso (Belloni, Chernozhukov and Wang 2011) with an added ℓ2 norm.

    The network carries the mask, the sign constraint, the starting point, and which of b and c may move. A solver
    leaves its answer there.

    Attributes:
        inputs: [samples, regulators], the regulators' levels.
        observed: y, [targets, samples], finite.
        weights: w, [targets, samples]; zero where the target was perturbed or not measured.
        rho: a number or [targets, regulators].
        gamma: a number or [targets, 1].
        doubted: [targets, regulators], true on the zero set S where it is a penalty and not part of the mask.
        mean_squares: ``mean_square_features``, where that is known already.
    """

    network: Network
    inputs: Tensor
    observed: Tensor
    weights: Tensor
    rho: float | Tensor
    gamma: float | Tensor
    doubted: Tensor | None = None
    mean_squares: Tensor | None = None

    def weigh(self, values: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """Multiply ``values`` [rows, samples] by the weights, centring them first if there is a basal rate."""
        return weighted(values, self.weights[rows], centre=self.network.basal_rate.requires_grad)

    def target(self) -> Tensor:
        """Return the weighted y, [targets, samples]. It is shifted first, so that its mean leaves no rounding error."""
        shift = weighted_mean(self.observed, self.weights) if self.network.basal_rate.requires_grad else 0
        return self.weigh(self.observed - shift)

    def regulation(self, rows: Tensor | slice = slice(None)) -> Callable[[Tensor], Tensor]:
        """Return the linear map from those rows of A to H(b) a, up to a constant where there is a basal rate."""
        return self.network.regulation_of(self.inputs, rows, centre=self.network.basal_rate.requires_grad)

    def residual(self) -> Tensor:
        """Return the weighted residual at the best basal rate, [targets, samples]."""
        return self.target() - self.weigh(self.regulation()(self.network.weight))

    def terms(self) -> LossTerms:
        return loss_terms(self.residual(), self.network.weight, self.rho, self.gamma)

    @torch.no_grad()
    def set_basal_rate(self) -> None:
        """Give the network the basal rates that ``residual`` assumes."""
        if self.network.basal_rate.requires_grad:
            unexplained = self.observed - self.network.regulation(self.inputs, self.network.weight)
            self.network.basal_rate.copy_(weighted_mean(unexplained, self.weights)[:, 0])


def mean_square_features(network: Network, inputs: Tensor) -> Tensor:
    """Return the mean square of H over the regulators, [samples, 1], centred if there is a basal rate."""
    features = network.features(inputs, network.b[:1])[0]  # [samples, regulators]
    if network.basal_rate.requires_grad:
        features = features - features.mean(0)
    return features.square().mean(1, keepdim=True)


class Solution(NamedTuple):
    """A solver's report. The fitted parameters are in the problem's network.

    Attributes:
        objective: [targets], the value reached.
        gap: [targets], the duality gap at the final b, as a fraction of the objective.
        converged: [targets], whether the solver's stopping rule was met.
        steps: how many it took.
        infeasible: [targets], for basis pursuit: true where no weights fit the data.
    """

    objective: Tensor
    gap: Tensor
    converged: Tensor
    steps: int
    infeasible: Tensor | None = None


Callback = Callable[[int, dict[str, float]], bool | None]
"""Called by a solver with the step, and the sums over the targets of ``TERMS`` and ``gap``. True stops Adam."""

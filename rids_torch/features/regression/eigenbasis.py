"""The regulators' activities H, turned to the directions among the samples in which they are uncorrelated."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rids_torch.nn.loss import weighted

_NUDGE = 0.01  # of log b, for the slope of H; its error is then about a percent, and far above rounding
_TIE_BREAK = 1e-5  # of the mean eigenvalue


class Design(NamedTuple):
    """Attributes:
    features: H, [regulators, samples], centred and divided by ``scale``.
    basis: U, [samples, directions], the eigenvectors of HᵀH under the samples' weights, the leading one last.
    rotated: the weighted H in that basis, [regulators, directions]; and ``squares``, its entries squared.
    slopes: for each shape parameter that is being learned, the slopes of ``rotated`` and of half ``squares`` in log b.
    """

    features: Tensor
    basis: Tensor
    rotated: Tensor
    squares: Tensor
    slopes: list[tuple[Tensor, Tensor]]
    scale: float


class Designer(NamedTuple):
    """Attributes:
    activities: from log b to H and to H before its noise was shrunk away, each [samples, regulators].
    weights: [samples].
    tie_break: [samples]. It picks one basis among equal eigenvalues, so that the order of genes and samples does not.
    """

    activities: Callable[[Tensor], tuple[Tensor, Tensor]]
    weights: Tensor
    tie_break: Tensor

    @torch.no_grad()
    def __call__(self, log_b: Tensor, basis: Tensor | None, *, learning: bool) -> Design:
        """An earlier ``basis`` is used again, if one is given."""
        centred, scale = self._centred(log_b)
        nudges = _NUDGE * torch.eye(log_b.shape[1]).to(log_b) if learning else ()
        slopes = [(self._centred(log_b + nudge)[0] - centred) / _NUDGE for nudge in nudges]
        basis = self._basis(centred, slopes) if basis is None else basis
        rotated, slopes = centred @ basis, [slope @ basis for slope in slopes]
        both = [(slope, slope * rotated) for slope in slopes]
        return Design((centred / self.weights).contiguous(), basis, rotated, rotated.square(), both, scale)

    def _centred(self, log_b: Tensor) -> tuple[Tensor, float]:
        """The scale gives the undenoised activities unit norm on average."""
        features, undenoised = (weighted(h.T, self.weights, centre=True) for h in self.activities(log_b))
        scale = float(undenoised.square().sum(1).mean().clamp(min=1e-24).sqrt())
        return features / scale, scale

    def _basis(self, centred: Tensor, slopes: list[Tensor]) -> Tensor:
        """Where samples abound, only the directions that H and its slopes reach, so nothing is samples × samples."""
        centred, tie_break = in_double(centred), in_double(self.tie_break)
        regulators, samples = centred.shape
        ties = tie_break * _TIE_BREAK * centred.square().sum() / samples
        if samples <= regulators * (1 + len(slopes)):
            return torch.linalg.eigh(centred.T @ centred + ties.diag()).eigenvectors.to(self.weights)
        reached = torch.linalg.qr(torch.cat([centred, *map(in_double, slopes)]).T).Q
        within = centred @ reached
        turn = torch.linalg.eigh(within.T @ within + (reached.T * ties) @ reached).eigenvectors
        return (reached @ turn).to(self.weights)


def in_double(values: Tensor) -> Tensor:
    """On its own device, unless that is MPS, which has no float64."""
    return (values.cpu() if values.device.type == "mps" else values).double()

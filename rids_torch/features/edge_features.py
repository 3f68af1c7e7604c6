"""All that speaks for each edge, as the judge takes it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class EdgeFeatures:
    """For each gene, a short list of candidate regulators, with what is known of each pair, gene and regulator.

    Attributes:
        regulators: [regulators], their positions among the genes.
        candidates: [genes, list], places in ``regulators``, the most promising first.
        allowed: [genes, list], false for a gene itself, and where either never moves.
        signed: planes of [genes, list] that are positive for activation, most of them in standard errors.
        unsigned: planes of [genes, list] that have no direction, such as log Bayes factors.
        targets: facts of each gene, [genes].
        sources: facts of each regulator, [regulators].
        study: facts of the whole, as numbers.
        profiles: [genes, directions], of unit norm; their products say how alike two genes behave.
    """

    regulators: Tensor
    candidates: Tensor
    allowed: Tensor
    signed: dict[str, Tensor]
    unsigned: dict[str, Tensor]
    targets: dict[str, Tensor]
    sources: dict[str, Tensor]
    study: dict[str, float]
    profiles: Tensor

    @property
    def sign(self) -> Tensor:
        """[genes, list], from −1 to 1: the vote of the planes, soft where they are weak."""
        votes = sum(self.signed[name] for name in ("response", "partial", "like_targets", "lagged"))
        return torch.tanh(votes / 4)  # type: ignore[arg-type]

    def spread(self, plane: Tensor, rows: slice, fill: float) -> Tensor:
        """Some ``rows`` of a plane as [rows, regulators], with ``fill`` for the regulators that are not listed."""
        wide = plane.new_full((len(plane[rows]), len(self.regulators)), fill)
        return wide.scatter_(1, self.candidates[rows], plane[rows])

    def shortened(self, length: int) -> EdgeFeatures:
        """With the first ``length`` candidates of each gene."""
        return replace(
            self,
            candidates=self.candidates[:, :length],
            allowed=self.allowed[:, :length],
            signed={name: plane[:, :length] for name, plane in self.signed.items()},
            unsigned={name: plane[:, :length] for name, plane in self.unsigned.items()},
        )

    def to(self, dtype: torch.dtype) -> EdgeFeatures:
        def cast(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: cast(entry) for name, entry in value.items()}
            return value.to(dtype) if isinstance(value, Tensor) and value.is_floating_point() else value

        return EdgeFeatures(**{field.name: cast(getattr(self, field.name)) for field in fields(self)})

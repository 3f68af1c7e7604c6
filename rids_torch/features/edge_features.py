"""The features of all candidate edges: the input of an edge classifier."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from rids_torch import compat
from rids_torch.wording import count

KINDS = ("signed", "unsigned", "targets", "sources", "study")  # the fields that hold features by name


@compat.public
@dataclass(frozen=True, eq=False, repr=False)
class EdgeFeatures:
    """A short list of candidate regulators for each gene, with features of each pair, gene and regulator.

    ``rt.fit`` builds it and hands it to the edge classifier, which may be any module that returns log odds of shape
    [genes, list]. ``rids_torch.classifier.feature_table.FEATURES`` describes each feature.

    Attributes:
        regulators: [regulators], their indices among the genes.
        candidates: [genes, list], indices into ``regulators``, the most promising first.
        allowed: [genes, list], false for a gene itself, and where either gene never varies.
        signed: features of each pair, [genes, list], that are positive for activation; most are in standard errors.
        unsigned: features of each pair, [genes, list], that have no direction, such as log Bayes factors.
        targets: features of each gene, [genes].
        sources: features of each regulator, [regulators].
        study: features of the whole study, as floats.
        profiles: [genes, components], whitened expression of unit norm; a dot product is two genes' similarity.

    Example:
        >>> class ZScore(torch.nn.Module):
        ...     def forward(self, features):
        ...         print(features)
        ...         return features.signed["response"].abs() - 5
        >>> fitted = rt.fit(study.expression, classifier=ZScore())
        EdgeFeatures(12 genes, 12 regulators, 12 candidates per gene, 76 features)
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

    spread = compat.spread

    def __post_init__(self) -> None:
        for kind in KINDS:
            object.__setattr__(self, kind, compat.FeatureDict(getattr(self, kind)))

    def __repr__(self) -> str:
        (genes, length), features = self.candidates.shape, sum(len(getattr(self, kind)) for kind in KINDS)
        sizes = f"{count(genes, 'gene')}, {count(len(self.regulators), 'regulator')}"
        return f"EdgeFeatures({sizes}, {count(length, 'candidate')} per gene, {count(features, 'feature')})"

    @property
    def sign(self) -> Tensor:
        """The consensus sign of four signed features, [genes, list]: from −1 to 1, and near 0 where they are weak."""
        votes = sum(self.signed[name] for name in ("response", "partial", "like_targets", "lagged"))
        return torch.tanh(votes / 4)  # type: ignore[arg-type]

    def shortened(self, length: int) -> EdgeFeatures:
        """Keep only each gene's most promising candidates.

        Args:
            length: how many to keep.

        Returns:
            Features whose pairs are [genes, length] views of these.

        Example:
            >>> features.shortened(5).candidates.shape
            torch.Size([12, 5])
        """
        return replace(
            self,
            candidates=self.candidates[:, :length],
            allowed=self.allowed[:, :length],
            signed={name: channel[:, :length] for name, channel in self.signed.items()},
            unsigned={name: channel[:, :length] for name, channel in self.unsigned.items()},
        )

    def to(self, dtype: torch.dtype) -> EdgeFeatures:
        """Cast the floating-point tensors.

        Args:
            dtype: their new type.

        Returns:
            Features in that type, with the same indices and masks.

        Example:
            >>> features.to(torch.float64).sign.dtype
            torch.float64
        """

        def cast(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: cast(entry) for name, entry in value.items()}
            return value.to(dtype) if isinstance(value, Tensor) and value.is_floating_point() else value

        return EdgeFeatures(**{field.name: cast(getattr(self, field.name)) for field in fields(self)})

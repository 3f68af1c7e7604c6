"""``Ranking``: the record that the classifier makes, each kind of evidence updates, and training starts from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Ranking:
    """A short list of candidate regulators for each gene, with the log odds that each acts on it directly.

    Attributes:
        genes: the measured genes, and then the regulators that were not measured.
        regulators: [regulators], their indices among the genes, rising.
        perturbed: [regulators], true for those that some sample perturbs.
        testable: [regulators], from 0 to 1: how far the study can test whether one acts through another gene.
        candidates: [genes, list], indices into ``regulators``.
        logits: [genes, list], −∞ where no edge is allowed.
        weights: [genes, list], each edge's first weight on h.
        reasons: [genes, list] each, NaN where one does not apply. ``response`` and ``regression`` are in standard
            errors, and ``sign`` runs from −1 to 1. ``from_prior`` is what the prior added to the log odds, and so on.
        findings: what each kind of evidence found, under its key in ``run.json``.
        tables: any tables that they made, by name.
        resembles: with a prior, names the known targets that each of some edges' genes is most like.
    """

    genes: tuple[str, ...]
    regulators: Tensor
    perturbed: Tensor
    testable: Tensor
    candidates: Tensor
    logits: Tensor
    weights: Tensor
    reasons: dict[str, Tensor]
    findings: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    resembles: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    @property
    def allowed(self) -> Tensor:
        return self.logits.isfinite()

    @property
    def regulator_names(self) -> list[str]:
        return [self.genes[gene] for gene in self.regulators.tolist()]

    def edges_from(self, regulator: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a regulator's allowed edges: their target genes, and their places in those genes' lists."""
        listed = (self.candidates == self.regulator_names.index(regulator)) & self.allowed
        targets, places = np.nonzero(listed.cpu().numpy())
        return targets, places

    def with_logits(self, logits: Tensor, source: str) -> Ranking:
        """Return the ranking with new log odds, and record the change as the share of a ``source``."""
        name = f"from_{source}"
        added = torch.where(self.allowed, logits - self.logits, 0) + self.reasons.get(name, 0)
        return replace(self, logits=logits, reasons=self.reasons | {name: added})

    def widened(self, genes: Sequence[str], regulators: Sequence[str] = ()) -> Ranking:
        """Return the same edges among more ``genes``, in that order, and with more ``regulators``."""
        index, device = pd.Index(genes, dtype=object), self.logits.device
        rows = torch.tensor(index.get_indexer(self.genes), device=device)
        others = torch.tensor(index.get_indexer(regulators), dtype=rows.dtype, device=device)
        merged = torch.cat([rows[self.regulators], others]).unique()
        columns = torch.searchsorted(merged, rows[self.regulators])

        def by_regulator(values: Tensor) -> Tensor:
            return values.new_zeros(len(merged)).index_put((columns,), values)

        def by_gene(values: Tensor, fill: float) -> Tensor:
            return values.new_full((len(genes), values.shape[1]), fill).index_put((rows,), values)

        candidates = columns[self.candidates[:1]].repeat(len(genes), 1)  # any list will do for a gene without edges
        return replace(
            self,
            genes=tuple(genes),
            regulators=merged,
            perturbed=by_regulator(self.perturbed),
            testable=by_regulator(self.testable),
            candidates=candidates.index_put((rows,), columns[self.candidates]),
            logits=by_gene(self.logits, -torch.inf),
            weights=by_gene(self.weights, 0),
            reasons={name: by_gene(values, 0) for name, values in self.reasons.items()},
        )

    def relisted(self, candidates: np.ndarray, logits: np.ndarray) -> Ranking:
        """Return a ranking with new lists. An edge that was listed keeps its weight and reasons, and others get 0."""
        old, width = self.candidates.cpu().numpy(), len(self.regulators)
        rows = np.arange(len(old))[:, None]
        found = pd.Index((rows * width + old).ravel()).get_indexer((rows * width + candidates).ravel())
        at = torch.tensor(found.reshape(candidates.shape), device=self.logits.device)

        def carried(values: Tensor) -> Tensor:
            return torch.cat([values.flatten(), values.new_zeros(1)])[at]  # the index −1 finds the zero at the end

        return replace(
            self,
            candidates=torch.tensor(candidates, device=at.device),
            logits=torch.from_numpy(logits).to(self.logits),
            weights=carried(self.weights),
            reasons={name: carried(values) for name, values in self.reasons.items()},
        )

"""Everything that a fit is given, read and checked before any work starts."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.analysis.metrics import accuracy
from rids_torch.data.dataset import Dataset
from rids_torch.data.lists import read_gold, read_prior, read_regulators
from rids_torch.data.read import read
from rids_torch.errors import InputError


@dataclass(frozen=True)
class Inputs:
    """``gold`` only scores: no estimator is handed it."""

    data: Dataset
    regulators: tuple[str, ...] | None
    prior: pd.DataFrame | None
    gold: pd.DataFrame | None
    summary: str

    @property
    def shape(self) -> tuple[int, int, int]:
        """Samples, genes, regulators."""
        genes = len(self.data.genes) + len(self.data.unmeasured)
        return len(self.data.conditions), genes, len(self.regulators) if self.regulators else genes

    def digest(self) -> str:
        """Of what was understood, so that it does not depend on the file's format."""
        data = self.data
        labels = [data.genes, data.conditions, data.batches, data.scale, sorted(self.regulators or ())]
        digest = hashlib.sha256(json.dumps(labels).encode())
        for array in (data.values, data.variance):
            digest.update(b"" if array is None else np.ascontiguousarray(array, dtype=float).data)
        if self.prior is not None:
            digest.update(self.prior.to_csv(index=False).encode())
        return digest.hexdigest()


def read_inputs(source: Any, regulators: Any = None, prior: Any = None, gold: Any = None, **options: Any) -> Inputs:
    data = read(source, **options)
    lines = [data.summary()]
    if regulators is not None:
        regulators, notes = read_regulators(regulators, data)
        lines += [f"regulators: {len(regulators):,}", *notes]
    if prior is not None:
        prior, notes = read_prior(prior, data)
        lines += [f"prior edges: {len(prior):,}", *notes]
        if regulators and (idle := int((~prior["source"].isin(regulators)).sum())):
            lines.append(f"{idle:,} prior edges start at a gene that is not a regulator, and have no effect.")
    if gold is not None:
        gold = read_gold(gold)
        usable = gold["source"].isin(regulators or (*data.genes, *data.unmeasured)) & gold["target"].isin(data.genes)
        if not usable.any():
            example = " → ".join(gold[["source", "target"]].iloc[0])
            raise InputError(
                f"no pair of the gold standard (such as {example}) joins a regulator and a gene of the data"
            )
        accuracy(gold.iloc[:0], gold)  # so that one which cannot score is refused before the training
        lines.append(f"gold standard: {int(gold['edge'].sum()):,} true edges")
    return Inputs(data, regulators, prior, gold, "\n".join(lines))

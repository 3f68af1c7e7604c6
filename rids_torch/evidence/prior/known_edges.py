"""The prior's own edges, with their strengths and signs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

_FULL_STRENGTH_QUANTILE = 0.9  # of the prior's absolute weights; larger ones count no more. A rule of thumb


class KnownEdges(NamedTuple):
    """A prior as matrices of [genes, regulators].

    Attributes:
        strength: each edge's weight relative to a large one, from 0 to 1.
        sign: 1 or −1 where the prior states one.
    """

    strength: sparse.csr_array
    sign: sparse.csr_array

    @staticmethod
    def of(prior: pd.DataFrame, genes: Sequence[str], regulators: Sequence[str]) -> KnownEdges:
        """Tabulate the prior's edges from these ``regulators``."""
        rows, columns = pd.Index(genes).get_indexer(prior["target"]), pd.Index(regulators).get_indexer(prior["source"])
        weight = prior["weight"].to_numpy(dtype=np.float32)
        kept = (rows >= 0) & (columns >= 0) & (weight != 0)
        size = np.abs(weight[kept])
        strength = (size / np.quantile(size, _FULL_STRENGTH_QUANTILE)).clip(max=1) if len(size) else size
        sign = (np.sign(weight) * np.asarray(prior.get("signed", False)))[kept]
        at, shape = (rows[kept], columns[kept]), (len(genes), len(regulators))
        return KnownEdges(*(sparse.csr_array((x.astype(np.float32), at), shape=shape) for x in (strength, sign)))


def entries(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Look up entries of a sparse matrix, at indices of any shape that broadcast together."""
    rows, columns = np.broadcast_arrays(rows, columns)
    return matrix[rows.ravel(), columns.ravel()].reshape(rows.shape) if rows.size else np.zeros(rows.shape)

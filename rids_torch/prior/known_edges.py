"""The prior's own edges: their strengths and signs, and how much being listed says for an edge."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

_FULL_STRENGTH_QUANTILE = 0.9  # of the prior's absolute weights; larger ones count no more. A rule of thumb
# What being listed adds to the log odds, before the data are seen: about e-fold, and at most 400-fold.
_GAIN_MEAN, _GAIN_SD, _MAX_GAIN = 1.0, 1.5, 6.0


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


def listing_gain(listed: np.ndarray, typical: np.ndarray) -> float:
    """Estimate the log likelihood ratio of being in the prior, for a true edge against a false one.

    If true edges are ρ times as likely to be listed, a pair with the probability p in the data is listed in proportion
    to 1 + (ρ − 1) p. This returns the posterior mean of log ρ. It is near 0 for a prior that is unrelated to the data.

    Args:
        listed: [edges], the probability of each of the prior's edges without the prior.
        typical: [edges], the mean of that over all pairs of the edge's regulator.
    """
    gains = np.linspace(0, _MAX_GAIN, 61)
    fits = [np.sum(np.log1p(np.expm1(gain) * listed) - np.log1p(np.expm1(gain) * typical)) for gain in gains]
    log_posterior = np.array(fits) - ((gains - _GAIN_MEAN) / _GAIN_SD) ** 2 / 2
    return float(np.average(gains, weights=np.exp(log_posterior - log_posterior.max())))

"""Put the columns of one file in the order of the study's genes."""

from __future__ import annotations

import numpy as np


def align_columns(values: np.ndarray, places: np.ndarray, n_genes: int, *, variances: bool = False) -> np.ndarray:
    """[samples, n_genes] from one file's columns: the mean of a gene's copies, or the variance of that mean."""
    if np.array_equal(places, np.arange(n_genes)):
        return values
    gathered = np.full((len(values), n_genes), np.nan)
    gathered[:, places[places >= 0]] = values[:, places >= 0]
    for gene in np.flatnonzero(np.bincount(places[places >= 0]) > 1):
        copies = values[:, places == gene]
        present = (~np.isnan(copies)).sum(axis=1)
        n = np.where(present, present, np.nan)
        gathered[:, gene] = np.nansum(copies, axis=1) / (n**2 if variances else n)
    return gathered

"""Put the columns of one file in the order of the study's genes."""

from __future__ import annotations

import numpy as np


def align_columns(values: np.ndarray, gene_index: np.ndarray, n_genes: int, *, variances: bool = False) -> np.ndarray:
    """Reorder one file's columns into [samples, n_genes], averaging the copies of a gene.

    Args:
        gene_index: each column's index among the study's genes, −1 to drop it.
        variances: whether the values are variances, so that the result is the variance of that average.
    """
    if np.array_equal(gene_index, np.arange(n_genes)):
        return values
    aligned = np.full((len(values), n_genes), np.nan)
    aligned[:, gene_index[gene_index >= 0]] = values[:, gene_index >= 0]
    for gene in np.flatnonzero(np.bincount(gene_index[gene_index >= 0]) > 1):
        copies = values[:, gene_index == gene]
        present = (~np.isnan(copies)).sum(axis=1)
        n = np.where(present, present, np.nan)
        aligned[:, gene] = np.nansum(copies, axis=1) / (n**2 if variances else n)
    return aligned

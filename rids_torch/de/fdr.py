"""False discovery rates: Benjamini–Hochberg q-values, with independent filtering."""

from __future__ import annotations

import numpy as np

from rids_torch.runtime.parallel import by_rows

FDR = 0.1  # the q-value up to which a gene is said to respond; DESeq2's default
_RARE = 5  # the mean normalised count up to which a gene is seldom called; about where edgeR and DESeq2 filter


def q_values(pvalue: np.ndarray, base_mean: np.ndarray | None) -> np.ndarray:
    """Adjust the p-values within each row of [perturbations, genes] (Benjamini and Hochberg 1995).

    Genes with few counts can hardly be called, and only cost the others power. A ``base_mean``, which says nothing of a
    null p-value, allows independent filtering (Bourgon et al. 2010): the other genes are adjusted among themselves.
    Unlike in DESeq2, rare genes still get q-values: the larger of those among themselves and among all genes.
    """
    return by_rows(lambda some: _filtered(some, base_mean), pvalue)


def _filtered(pvalue: np.ndarray, base_mean: np.ndarray | None) -> np.ndarray:
    qvalue = _benjamini_hochberg(pvalue)
    if base_mean is not None and (base_mean <= _RARE).any():
        common = base_mean > _RARE
        qvalue[:, common] = _benjamini_hochberg(pvalue[:, common])
        qvalue[:, ~common] = np.maximum(qvalue[:, ~common], _benjamini_hochberg(pvalue[:, ~common]))
    return qvalue


def _benjamini_hochberg(pvalue: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalue, axis=1)  # NaN goes last
    tests = (~np.isnan(pvalue)).sum(1, keepdims=True)
    bounds = np.take_along_axis(pvalue, order, 1) * tests / np.arange(1, pvalue.shape[1] + 1)
    qvalue = np.empty_like(pvalue)
    np.put_along_axis(qvalue, order, np.fmin.accumulate(bounds[:, ::-1], axis=1)[:, ::-1].clip(max=1), 1)
    return qvalue

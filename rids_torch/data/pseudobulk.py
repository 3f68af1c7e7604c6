"""Pseudobulk: means and variances over groups of cells, accumulated block by block."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rids_torch.data.columns import align_columns
from rids_torch.io.formats.matrix import Matrix, zero_filled


def pseudobulk_moments(
    matrix: Matrix, groups: np.ndarray, depth: np.ndarray, *, counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each group's mean expression and the variance of that mean, both [groups, genes].

    For n cells with values x and depths d, the ratio estimator is m = Σx / Σd, and its variance is
    Σ(x − m d)² / (Σd)² · n / (n − 1) (Cochran 1977, Sampling Techniques).

    Args:
        groups: [cells] each cell's group, negative if it is unused.
        counts: whether the values are counts, whose variance is at least Poisson.
    """
    shape, used = (groups.max() + 1, len(matrix.genes)), groups >= 0
    sum_x, sum_xx, sum_xd = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    # n, Σd and Σd² are alike for all genes, until a value is missing.
    totals = [np.bincount(groups[used], depth[used] ** power)[:, None] for power in range(3)]
    for rows, columns, block in matrix.blocks():
        entries = sparse.coo_array(block)
        cell, gene, x = entries.row + (rows.start or 0), entries.col + (columns.start or 0), entries.data
        if not (keep := used[cell]).all():
            cell, gene, x = cell[keep], gene[keep], x[keep]
        index, d = groups[cell] * shape[1] + gene, depth[cell]
        if (missing := ~np.isfinite(x)).any():
            x = np.where(missing, 0, x)
            totals = [total if total.shape == shape else np.broadcast_to(total, shape).copy() for total in totals]
            for power, total in enumerate(totals):
                np.subtract.at(total.reshape(-1), index[missing], d[missing] ** power)
        for total, term in ((sum_x, x), (sum_xx, x * x), (sum_xd, x * d)):
            np.add.at(total.reshape(-1), index, term)
    n, sum_d, sum_dd = totals
    sum_d = np.where(n > 0, sum_d, np.nan)
    mean = np.divide(sum_x, sum_d, out=sum_x)
    # Σ(x − m d)² = Σx² + m (m Σd² − 2 Σxd), worked out in place, since each array may take gigabytes.
    sum_xd *= -2
    sum_xd += mean * sum_dd
    sum_xd *= mean
    squares = np.add(sum_xx, sum_xd, out=sum_xx)
    np.maximum(squares, 0, out=squares)  # rounding may take it below zero
    # A single cell has no variance, so it takes the gene's, pooled over all groups.
    degrees_of_freedom = np.maximum(n - 1, 0).sum(axis=0)
    pooled_variance = np.nansum(squares, axis=0) / np.maximum(degrees_of_freedom, 1)
    squares *= n / np.maximum(n - 1, 1)
    np.copyto(squares, pooled_variance, where=n == 1)
    if counts:  # never below Poisson noise, with at least one count: a group of zeros is not known exactly
        counted = np.multiply(mean, sum_d, out=sum_xd)
        np.maximum(counted, 1, out=counted)
        np.maximum(squares, counted, out=squares)
    return mean, np.divide(squares, sum_d**2, out=squares)


def pseudo_replicate_means(
    matrices: list[Matrix],
    gene_indices: list[np.ndarray],
    n_genes: int,
    summing: sparse.csc_array,
    files: np.ndarray,
    depth: np.ndarray,
) -> np.ndarray:
    """Return Σx / Σd over the cells that have a value, as [pseudo-replicates, genes].

    ``summing`` is the [pseudo-replicates, cells] indicator matrix, and ``files`` gives each cell's matrix.
    """
    means = np.full((summing.shape[0], n_genes), np.nan)
    for number, (matrix, gene_index) in enumerate(zip(matrices, gene_indices, strict=True)):
        file_summing, file_depth = summing[:, files == number], depth[files == number]
        replicates = np.unique(file_summing.indices)
        file_summing = file_summing[replicates]
        total = np.zeros((len(replicates), len(matrix.genes)))
        exposure = total + (file_summing @ file_depth)[:, None]
        for rows, columns, block in matrix.blocks():
            finite = zero_filled(block)
            total[:, columns] += file_summing[:, rows] @ finite
            if finite is not block:
                missing = ~np.isfinite(block.toarray() if sparse.issparse(block) else block)
                exposure[:, columns] -= file_summing[:, rows] @ (missing * file_depth[rows, None])
        means[replicates] = align_columns(total / np.where(exposure > 1e-9, exposure, np.nan), gene_index, n_genes)
    return means

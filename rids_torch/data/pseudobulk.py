"""Means and variances of pools of cells, summed block by block."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rids_torch.data.columns import align_columns
from rids_torch.io.formats.matrix import Matrix, zero_filled


def pseudobulk_moments(
    matrix: Matrix, pools: np.ndarray, depth: np.ndarray, *, counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    """[pools, genes] m = Σx / Σd over the cells of each pool, and its variance Σ(x − m d)² / (Σd)² · n / (n − 1)."""
    shape, used = (pools.max() + 1, len(matrix.genes)), pools >= 0
    sum_x, sum_xx, sum_xd = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    # n, Σd and Σd² are alike for all genes, until a value is missing.
    totals = [np.bincount(pools[used], depth[used] ** power)[:, None] for power in range(3)]
    for rows, columns, block in matrix.blocks():
        entries = sparse.coo_array(block)
        cell, gene, x = entries.row + (rows.start or 0), entries.col + (columns.start or 0), entries.data
        if not (keep := used[cell]).all():
            cell, gene, x = cell[keep], gene[keep], x[keep]
        place, d = pools[cell] * shape[1] + gene, depth[cell]
        if (missing := ~np.isfinite(x)).any():
            x = np.where(missing, 0, x)
            totals = [total if total.shape == shape else np.broadcast_to(total, shape).copy() for total in totals]
            for power, total in enumerate(totals):
                np.subtract.at(total.reshape(-1), place[missing], d[missing] ** power)
        for total, term in ((sum_x, x), (sum_xx, x * x), (sum_xd, x * d)):
            np.add.at(total.reshape(-1), place, term)
    n, sum_d, sum_dd = totals
    sum_d = np.where(n > 0, sum_d, np.nan)
    mean = np.divide(sum_x, sum_d, out=sum_x)
    # Σ(x − m d)² = Σx² + m (m Σd² − 2 Σxd), worked out in place, since each array may take gigabytes.
    sum_xd *= -2
    sum_xd += mean * sum_dd
    sum_xd *= mean
    squares = np.add(sum_xx, sum_xd, out=sum_xx)
    np.maximum(squares, 0, out=squares)  # rounding may take it below zero
    # One cell has no spread of its own, so it takes that of the gene in all pools.
    degrees_of_freedom = np.maximum(n - 1, 0).sum(axis=0)
    spread = np.nansum(squares, axis=0) / np.maximum(degrees_of_freedom, 1)
    squares *= n / np.maximum(n - 1, 1)
    np.copyto(squares, spread, where=n == 1)
    if counts:  # never below counting noise, with at least one count: a pool of zeros is not known exactly
        counted = np.multiply(mean, sum_d, out=sum_xd)
        np.maximum(counted, 1, out=counted)
        np.maximum(squares, counted, out=squares)
    return mean, np.divide(squares, sum_d**2, out=squares)


def pseudo_replicate_means(
    matrices: list[Matrix],
    places: list[np.ndarray],
    genes: int,
    summing: sparse.csc_array,
    files: np.ndarray,
    depth: np.ndarray,
) -> np.ndarray:
    """[parts, genes] Σx / Σd over the cells that have a value. ``summing`` is [parts, cells]."""
    means = np.full((summing.shape[0], genes), np.nan)
    for number, (matrix, place) in enumerate(zip(matrices, places, strict=True)):
        adding, own_depth = summing[:, files == number], depth[files == number]
        parts = np.unique(adding.indices)
        adding = adding[parts]
        total = np.zeros((len(parts), len(matrix.genes)))
        exposure = total + (adding @ own_depth)[:, None]
        for rows, columns, block in matrix.blocks():
            finite = zero_filled(block)
            total[:, columns] += adding[:, rows] @ finite
            if finite is not block:
                missing = ~np.isfinite(block.toarray() if sparse.issparse(block) else block)
                exposure[:, columns] -= adding[:, rows] @ (missing * own_depth[rows, None])
        means[parts] = align_columns(total / np.where(exposure > 1e-9, exposure, np.nan), place, genes)
    return means

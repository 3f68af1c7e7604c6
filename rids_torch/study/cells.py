"""Single cells, streamed and pooled into one sample per perturbation and batch."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.errors import InputError
from rids_torch.formats.limits import check_size
from rids_torch.formats.matrix import BLOCK_VALUES, Matrix
from rids_torch.formats.options import ReadOptions
from rids_torch.study.dataset import Dataset, Scale
from rids_torch.study.depth import size_factors
from rids_torch.study.genes import gather
from rids_torch.study.log1p import CELL_BASE, log1p_base
from rids_torch.study.modes import infer_conditions, own_levels
from rids_torch.study.parts import assign_parts, fit_in_memory, parts_dataset, summing_matrix
from rids_torch.study.samples import Samples, batch_names
from rids_torch.study.scale import detect_scale
from rids_torch.wording import count, examples

_LARGEST_LOG1P = 20  # log2 of a million
# Rules of thumb for telling cells from bulk samples; --assay overrules them.
_DOZENS = 20  # rows a perturbation: more replicates than bulk studies run
_MANY_ROWS = 5000  # more samples than bulk studies have
_FILLED_IF_MANY = 0.6  # the share of values other than zero under which dozens of rows are cells,
_FILLED_IF_FEW = 0.3  # and under which even a few are
_FILLED_WITHOUT_DROPOUT = 0.99  # with fewer zeros than 1 in 100, the cells were imputed or corrected


def are_cells(matrices: list[Matrix], samples: Samples) -> bool:
    """Cells come in dozens per perturbation, mostly as counts or with many zeros. A sparse AnnData holds cells too."""
    rows_per_perturbation = np.bincount(samples.codes[samples.codes >= 0])
    dozens = np.median(rows_per_perturbation) >= _DOZENS
    if "timed" in samples.about or not (dozens or matrices[0].annotated):
        return False
    block = next(matrices[0].blocks())[2]
    stored = _stored(block)
    filled = np.count_nonzero(stored) / (block.shape[0] * block.shape[1])
    if not dozens:
        return bool(filled < _FILLED_IF_FEW)
    whole = np.array_equal(stored, np.rint(stored), equal_nan=True)
    return bool(matrices[0].annotated or whole or filled < _FILLED_IF_MANY or len(samples.codes) > _MANY_ROWS)


def pooled_dataset(
    matrices: list[Matrix],
    genes: list[str],
    places: list[np.ndarray],
    samples: Samples,
    options: ReadOptions,
    notes: list[str],
) -> Dataset:
    """Three passes over the values: for the scale and each cell's depth, for the pools, and for their parts."""
    files, used = samples.about["file"].to_numpy(), samples.codes >= 0
    batches = _batches(samples, options, notes)
    pools, members = _pools(samples.codes, batches, files, used)
    check_size(
        f"the table of {len(members):,} pools and {len(genes):,} genes",
        len(members) * len(genes),
        "values",
        "pool across batches with --batch none, or keep fewer genes",
    )
    surveys = [_survey(matrix) for matrix in matrices]
    scale = _scale(surveys, matrices, options.scale)
    depth = np.concatenate([survey.depth for survey in surveys]) if scale == "counts" else np.ones(len(used))
    if (empty := used & (depth == 0)).any():
        if not (used := used & ~empty).any():
            raise InputError("no labelled cell has any counts; check --layer")
        notes.append(f"Left out {count(int(empty.sum()), 'cell')} without any counts.")
        pools, members = _pools(samples.codes, batches, files, used)
    if scale == "counts":
        depth /= depth[used].mean()
    targets = [samples.targets[code] for code in samples.codes[members]]

    means, variances = [], []
    for number, (matrix, place) in enumerate(zip(matrices, places, strict=True)):
        own = files == number
        if (own & used).any():
            first = pools[own & used].min()
            mean, variance = _moments(matrix, pools[own] - first, depth[own], counts=scale == "counts")
            means.append(gather(mean, place, len(genes)))
            variances.append(gather(variance, place, len(genes), variances=True))
    values, variance = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in (means, variances))
    controls, pool_depth = np.array([not target for target in targets]), None
    if scale == "counts":
        # A cell's total stands in for its depth. What responding genes add to it is taken out pool by pool.
        exposure = np.bincount(pools[used], depth[used])
        factors = size_factors(values * exposure[:, None], controls) / exposure
        factors /= np.median(factors)
        values /= factors[:, None]
        variance /= factors[:, None] ** 2
        pool_depth = exposure * factors
    if not (present := ~np.isnan(values).all(axis=0)).all():
        if not present.any():
            raise InputError("no labelled cell has any value; check --layer")
        notes.append(f"Left out genes without any value: {examples(np.array(genes)[~present])}.")
        values, variance, genes = values[:, present], variance[:, present], np.array(genes)[present].tolist()

    sizes = np.bincount(pools[used])
    notes.append(
        f"Pooled {count(int(used.sum()), 'cell')} by perturbation and batch, {sizes.min():,} to {sizes.max():,} in a "
        f"pool (median {np.median(sizes):,.0f}); --assay bulk keeps every row a sample."
    )
    log1p = scale == "log" and np.nanmin(values) >= 0 and np.nanmax(values) <= _LARGEST_LOG1P
    log = scale in ("log", "logfc") and not log1p
    levels = own_levels(np.expm1(values) if log1p else values, genes, targets, batches[members], log)
    conditions = infer_conditions(targets, levels, one_mode=True)
    base = _log1p_base(surveys, matrices) if scale == "log" else None
    pooled = Dataset(tuple(genes), values, conditions, tuple(batches[members]), scale, variance)
    pooled = replace(pooled, log1p_base=base, depth=pool_depth, cells=sizes)

    cells = assign_parts(samples.about, samples.codes, pools, controls[pools])
    if not fit_in_memory(cells, len(present)):
        return pooled
    summing = summing_matrix(cells, len(pools))
    part_means = _part_means(matrices, places, len(present), summing, files, depth)
    return replace(pooled, parts=parts_dataset(pooled, cells, part_means[:, present], summing @ depth))


def _part_means(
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
            finite = _finite(block)
            total[:, columns] += adding[:, rows] @ finite
            if finite is not block:
                missing = ~np.isfinite(block.toarray() if sparse.issparse(block) else block)
                exposure[:, columns] -= adding[:, rows] @ (missing * own_depth[rows, None])
        means[parts] = gather(total / np.where(exposure > 1e-9, exposure, np.nan), place, genes)
    return means


def _log1p_base(surveys: list[_Survey], matrices: list[Matrix]) -> float | None:
    """Judged on the cells, since pooling averages their zeros and their negative values away."""
    zero_share = sum(survey.zeros for survey in surveys) / sum(survey.present for survey in surveys)
    stated = [matrix.log1p_base for matrix in matrices]
    return log1p_base(stated, lowest=min(survey.low for survey in surveys), zero_share=zero_share, usual=CELL_BASE)


def _batches(samples: Samples, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Failing a batch column, a replicate column will do if each replicate has its own controls."""
    about = samples.about
    if options.batch is None and not about["batch"].any() and about["replicate"].nunique() > 1:
        control = np.array([not target for target in samples.targets] + [False])[samples.codes]
        if set(about["replicate"][control]) == set(about["replicate"][samples.codes >= 0]):
            heading = next(filter(None, about["replicate_heading"].dropna()))
            notes.append(f"Batches are from the column '{heading}'; --batch names another, or none.")
            return batch_names(about["replicate"], notes)
    return batch_names(about["batch"], notes)


def _pools(
    codes: np.ndarray, batches: np.ndarray, files: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's pool, negative if it has none, and one cell of each pool. Pools are numbered file by file."""
    keys = pd.DataFrame({"file": files, "batch": batches, "code": codes})[used]
    pools = np.full(len(codes), -1)
    pools[used] = keys.groupby(list(keys), sort=False).ngroup()
    return pools, np.flatnonzero(used)[np.unique(pools[used], return_index=True)[1]]


class _Survey(NamedTuple):
    """One file's total for each cell, its lowest value or 0, its scale, and how many values are zero and present."""

    depth: np.ndarray
    low: float
    scale: Scale
    zeros: int
    present: int


def _stored(block: Any) -> np.ndarray:
    return block.data if sparse.issparse(block) else block


def _finite(block: Any) -> Any:
    """The block with zeros for what is not finite."""
    if not (finite := np.isfinite(_stored(block))).all():
        block = block.copy()
        _stored(block)[~finite] = 0
    return block


def _survey(matrix: Matrix) -> _Survey:
    depth = np.zeros(len(matrix.samples))
    low, high, whole = 0.0, 0.0, True
    filled = missing = 0
    for rows, _, block in matrix.blocks():
        missing += int(np.count_nonzero(~np.isfinite(_stored(block))))
        block = _finite(block)
        stored = _stored(block)
        depth[rows] += block.sum(axis=1)
        low, high = stored.min(initial=low), stored.max(initial=high)
        whole = whole and np.array_equal(stored, np.rint(stored))
        filled += int(np.count_nonzero(stored))
    size = len(depth) * len(matrix.genes)
    scale: Scale
    if whole and low >= 0:
        scale = "counts"
    elif low >= 0 and filled < _FILLED_WITHOUT_DROPOUT * size:
        scale = "log" if high <= _LARGEST_LOG1P else "linear"
    else:
        scale = _scale_as_bulk(matrix, low)
    return _Survey(depth, low, scale, zeros=size - missing - filled, present=size - missing)


def _scale_as_bulk(matrix: Matrix, low: float) -> Scale:
    """Without the zeros of dropout, cells look like bulk samples. The first block stands for all."""
    block = _finite(next(matrix.blocks())[2])
    sample = block[: BLOCK_VALUES // block.shape[1] + 1]
    sample = sample.toarray() if sparse.issparse(sample) else sample
    scale = detect_scale(sample, np.zeros(len(sample), dtype=bool), np.empty(0))
    return "log" if low < 0 and scale != "logfc" else scale


def _scale(surveys: list[_Survey], matrices: list[Matrix], given: Scale | None) -> Scale:
    if given in ("counts", "linear") and (low := min(survey.low for survey in surveys)) < 0:
        raise InputError(f"--scale {given} does not fit values down to {low:.3g}; try log, or another --layer")
    if given is None and len({survey.scale for survey in surveys}) > 1:
        seen = ", ".join(f"{survey.scale} in {matrix.name}" for survey, matrix in zip(surveys, matrices, strict=True))
        raise InputError(f"the files do not seem to share a scale ({seen}); convert them, or give --scale if they do")
    return given or surveys[0].scale


def _moments(matrix: Matrix, pools: np.ndarray, depth: np.ndarray, *, counts: bool) -> tuple[np.ndarray, np.ndarray]:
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

"""Single cells, streamed and pooled into one sample per perturbation, batch and time point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.columns import align_columns
from rids_torch.data.dataset import Dataset
from rids_torch.data.notes import Decision
from rids_torch.data.pseudo_replicates import (
    assign_pseudo_replicates,
    fit_in_memory,
    guides_differ,
    pseudo_replicate_dataset,
    summing_matrix,
    whole_guides,
)
from rids_torch.data.pseudobulk import pseudo_replicate_means, pseudobulk_moments
from rids_torch.data.size_factors import size_factors
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.modes import infer_conditions, own_levels
from rids_torch.io.detect.labels.parser import Target
from rids_torch.io.detect.labels.time_course_modes import only, spread_modes, telling, true_controls
from rids_torch.io.detect.samples.label_check import check_labels
from rids_torch.io.detect.samples.sheet import Samples, batch_names
from rids_torch.io.detect.scale.cells import LARGEST_LOG1P, shared_log1p_base, shared_scale, survey_cells
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix, stored_values
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import count, examples

# Rules of thumb for telling cells from bulk samples; --assay overrules them.
_DOZENS = 20  # rows a perturbation: more replicates than bulk studies run
_FEWEST_POOLS = 2  # of dozens; a compendium may have one favourite mutant
_MANY_ROWS = 5000  # more samples than bulk studies have
_FILLED_IF_MANY = 0.6  # the share of values other than zero under which dozens of rows are cells,
_FILLED_IF_FEW = 0.3  # and under which even a few are


def are_cells(matrices: list[Matrix], samples: Samples, notes: list[str]) -> bool:
    """Cells come in dozens per perturbation, mostly as counts or with many zeros. A sparse AnnData holds cells too."""
    rows = _rows_per_perturbation(samples)
    block = next(matrices[0].blocks())[2]
    stored = stored_values(block)
    filled = np.count_nonzero(stored) / (block.shape[0] * block.shape[1])
    # Dozens of bulk samples may well share the label stimulus, so there counts prove nothing.
    only_stimuli = samples.course["stimulated"].any() and not any(samples.targets)
    whole = np.array_equal(stored, np.rint(stored), equal_nan=True) and not only_stimuli
    if samples.about["chip"].any():
        cells = False
    elif rows >= _DOZENS:
        cells = matrices[0].annotated or whole or filled < _FILLED_IF_MANY or len(samples.codes) > _MANY_ROWS
    else:
        cells = matrices[0].annotated and filled < _FILLED_IF_FEW
    evidence = f"a typical perturbation has {count(round(rows), 'row')} and {1 - filled:.0%} of the values are zero"
    if cells:
        notes.append(Decision("pooling", "The rows are single cells", evidence, "--assay bulk"))
    else:
        doubtful = filled < _FILLED_IF_FEW and len(samples.codes) > _DOZENS**2
        choice, obvious = "Every row stays a sample", rows < _DOZENS
        notes.append(Decision("pooling", choice, evidence, "--assay single-cell", doubtful, obvious))
    return bool(cells)


def _rows_per_perturbation(samples: Samples) -> float:
    """The median over perturbations. Doublets and rare guides make many with a row or two, which must not decide."""
    sizes = samples.course.assign(code=samples.codes)[samples.codes >= 0].value_counts(dropna=False)
    perturbed = sizes[[bool(samples.targets[code]) for code in sizes.index.get_level_values("code")]].to_numpy()
    large = perturbed[perturbed >= _DOZENS]
    hold_most_rows = len(large) >= _FEWEST_POOLS and large.sum() > perturbed.sum() / 2
    return float(np.median(large if hold_most_rows else sizes))


def pooled_dataset(
    matrices: list[Matrix],
    genes: list[str],
    places: list[np.ndarray],
    samples: Samples,
    options: ReadOptions,
    notes: list[str],
) -> Dataset:
    """Passes over the values: for the scale and each cell's depth, for the pools, and one or two for their parts."""
    files, used = samples.about["file"].to_numpy(), samples.codes >= 0
    batches = _batches(samples, options, notes)
    pools, members = _pools(samples, batches, files, used)
    check_size(
        f"the table of {len(members):,} pools and {len(genes):,} genes",
        len(members) * len(genes),
        "values",
        "pool across batches with --batch none, or keep fewer genes",
    )
    surveys = [survey_cells(matrix, options.scale) for matrix in matrices]
    scale = shared_scale(surveys, matrices, options.scale, notes)
    depth = np.concatenate([survey.depth for survey in surveys]) if scale == "counts" else np.ones(len(used))
    if (empty := used & (depth == 0)).any():
        if not (used := used & ~empty).any():
            raise InputError("no labelled cell has any counts; check --layer")
        notes.append(f"Left out {count(int(empty.sum()), 'cell')} without any counts.")
        pools, members = _pools(samples, batches, files, used)
    if scale == "counts":
        depth /= depth[used].mean()
    targets = [samples.targets[code] for code in samples.codes[members]]
    course = samples.course.iloc[members]

    means, variances = [], []
    for number, (matrix, place) in enumerate(zip(matrices, places, strict=True)):
        own = files == number
        if (own & used).any():
            first = pools[own & used].min()
            mean, variance = pseudobulk_moments(matrix, pools[own] - first, depth[own], counts=scale == "counts")
            means.append(align_columns(mean, place, len(genes)))
            variances.append(align_columns(variance, place, len(genes), variances=True))
    values, variance = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in (means, variances))
    controls, pool_depth = true_controls(targets, course), None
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
    shared = "perturbation, batch and time" if course["time"].notna().any() else "perturbation and batch"
    notes.append(
        f"Pooled {count(int(used.sum()), 'cell')} by {shared}, {sizes.min():,} to {sizes.max():,} in a "
        f"pool (median {np.median(sizes):,.0f})."
    )
    log1p = scale == "log" and np.nanmin(values) >= 0 and np.nanmax(values) <= LARGEST_LOG1P
    log = scale in ("log", "logfc") and not log1p
    told = telling(targets, batches[members], course)
    told &= ~_doublets(targets, sizes, told)
    levels = own_levels(only(np.expm1(values) if log1p else values, told), genes, targets, batches[members], log)
    conditions = infer_conditions(targets, levels, one_mode=True)
    conditions = spread_modes(conditions, targets, told, course, notes)
    base = shared_log1p_base(surveys, matrices) if scale == "log" else None
    pooled = Dataset(tuple(genes), values, conditions, tuple(batches[members]), scale, variance)
    pooled = replace(pooled, log1p_base=base, depth=pool_depth, cells=sizes).with_courses(course)
    check_labels(pooled, samples.about["label"].to_numpy()[members], notes)

    def cut_into(cells: pd.DataFrame) -> Dataset | None:
        if not fit_in_memory(cells, len(present)):
            return None
        summing = summing_matrix(cells, len(pools))
        means_of_parts = pseudo_replicate_means(matrices, places, len(present), summing, files, depth)
        return pseudo_replicate_dataset(pooled, cells, means_of_parts[:, present], summing @ depth)

    cells = assign_pseudo_replicates(samples.about, samples.codes, pools, controls[pools])
    parts = cut_into(cells)
    if parts is None or guides_differ(parts, cells):
        parts = cut_into(whole_guides(cells))
    return replace(pooled, parts=parts)


def _doublets(targets: list[tuple[Target, ...]], sizes: np.ndarray, told: np.ndarray) -> np.ndarray:
    """[pools] combinations of genes that each have a larger pool alone. Two cells in a droplet halve each effect."""
    alone: dict[str, int] = {}
    for pool in np.flatnonzero(told):
        if len(targets[pool]) == 1:
            gene = targets[pool][0][0]
            alone[gene] = max(alone.get(gene, 0), sizes[pool])
    outnumbered = [all(alone.get(gene, 0) > size for gene, _ in own) for own, size in zip(targets, sizes, strict=True)]
    return np.array(outnumbered) & np.array([len(own) > 1 for own in targets])


def _batches(samples: Samples, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Failing a batch column, a replicate column will do if each replicate has its own controls."""
    about = samples.about
    if options.batch is None and not about["batch"].any() and about["replicate"].nunique() > 1:
        control = np.array([not target for target in samples.targets] + [False])[samples.codes]
        control &= ~samples.course["stimulated"].to_numpy()
        if set(about["replicate"][control]) == set(about["replicate"][samples.codes >= 0]):
            heading = next(filter(None, about["replicate_heading"].dropna()))
            notes.append(f"Batches are from the column '{heading}'; --batch names another, or none.")
            return batch_names(about["replicate"], notes)
    return batch_names(about["batch"], notes)


def _pools(samples: Samples, batches: np.ndarray, files: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's pool, negative if it has none, and one cell of each pool. Pools are numbered file by file."""
    keys = samples.course.assign(file=files, batch=batches, code=samples.codes)[used]
    pools = np.full(len(used), -1)
    pools[used] = keys.groupby(list(keys), sort=False, dropna=False).ngroup()
    return pools, np.flatnonzero(used)[np.unique(pools[used], return_index=True)[1]]

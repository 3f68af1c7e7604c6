"""Build a Dataset from single cells: one pseudobulk sample for each perturbation, batch and time point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.columns import align_columns
from rids_torch.data.dataset import Dataset
from rids_torch.data.design_table import design_table
from rids_torch.data.pseudo_replicates import (
    assign_pseudo_replicates,
    fits_in_memory,
    guides_differ,
    pseudo_replicate_dataset,
    summing_matrix,
    unsplit_guides,
)
from rids_torch.data.pseudobulk import pseudo_replicate_means, pseudobulk_moments
from rids_torch.data.sheet import COLUMNS, ONE_BATCH, strata
from rids_torch.data.size_factors import size_factors
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.time_course_modes import control_mask, infer_modes, informative_samples
from rids_torch.io.detect.samples.label_check import check_labels
from rids_torch.io.detect.samples.sheet import SampleSheet
from rids_torch.io.detect.samples.single_cells import cell_batches, likely_doublets
from rids_torch.io.detect.scale.cells import in_log1p_range, scan_cells, shared_log1p_base, shared_scale
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import count, examples


def pseudobulk_dataset(
    matrices: list[Matrix],
    genes: list[str],
    gene_indices: list[np.ndarray],
    samples: SampleSheet,
    options: ReadOptions,
    notes: list[str],
) -> Dataset:
    """Aggregate the cells into pseudobulk samples and their pseudo-replicates, and infer the modes.

    The values are streamed: one pass for the scale and each cell's depth, one for the pseudobulk samples, and one or
    two for the pseudo-replicates.
    """
    files, used = samples.metadata["file"].to_numpy(), samples.codes >= 0
    batches = cell_batches(samples, options, notes)
    groups, first_cells = _group_cells(samples, batches, files, used)
    check_size(
        f"the table of {len(first_cells):,} pools and {len(genes):,} genes",
        len(first_cells) * len(genes),
        "values",
        "pool across batches with --batch none, or keep fewer genes",
    )
    scans = [scan_cells(matrix, options.scale) for matrix in matrices]
    scale = shared_scale(scans, matrices, options.scale, notes)
    depth = np.concatenate([scan.depth for scan in scans]) if scale == "counts" else np.ones(len(used))
    if (empty := used & (depth == 0)).any():
        if not (used := used & ~empty).any():
            raise InputError("no labelled cell has any counts; check --layer")
        notes.append(f"Left out {count(int(empty.sum()), 'cell')} without any counts.")
        groups, first_cells = _group_cells(samples, batches, files, used)
    if scale == "counts":
        depth /= depth[used].mean()
    targets = [samples.targets[code] for code in samples.codes[first_cells]]
    sheet = _pseudobulk_sheet(samples, groups, first_cells, batches[first_cells])
    timing, batches = samples.timing.iloc[first_cells], np.array(strata(sheet), dtype=object)

    means, variances = [], []
    for number, (matrix, gene_index) in enumerate(zip(matrices, gene_indices, strict=True)):
        in_file = files == number
        if (in_file & used).any():
            file_groups = groups[in_file] - groups[in_file & used].min()
            mean, variance = pseudobulk_moments(matrix, file_groups, depth[in_file], counts=scale == "counts")
            means.append(align_columns(mean, gene_index, len(genes)))
            variances.append(align_columns(variance, gene_index, len(genes), variances=True))
    values, variance = (arrays[0] if len(arrays) == 1 else np.concatenate(arrays) for arrays in (means, variances))
    controls, group_depth = control_mask(targets, timing), None
    if scale == "counts":
        # A cell's total stands in for its depth. The size factors take out what responding genes add to it.
        exposure = np.bincount(groups[used], depth[used])
        factors = size_factors(values * exposure[:, None]) / exposure
        factors /= np.median(factors)
        values /= factors[:, None]
        variance /= factors[:, None] ** 2
        group_depth = exposure * factors
    if not (present := ~np.isnan(values).all(axis=0)).all():
        if not present.any():
            raise InputError("no labelled cell has any value; check --layer")
        notes.append(f"Left out genes without any value: {examples(np.array(genes)[~present])}.")
        values, variance, genes = values[:, present], variance[:, present], np.array(genes)[present].tolist()

    sizes = np.bincount(groups[used])
    grouped_by = "perturbation, batch and time" if timing["time"].notna().any() else "perturbation and batch"
    notes.append(
        f"Pooled {count(int(used.sum()), 'cell')} by {grouped_by}, {sizes.min():,} to {sizes.max():,} in a "
        f"pool (median {np.median(sizes):,.0f})."
    )
    log1p = scale == "log" and in_log1p_range(values)
    log = scale in ("log", "logfc") and not log1p
    informative = informative_samples(targets, batches, timing)
    informative &= ~likely_doublets(targets, sizes, informative)
    conditions = infer_modes(
        np.expm1(values) if log1p else values,
        genes,
        targets,
        batches,
        timing,
        informative,
        notes,
        log=log,
        one_mode=True,
    )
    pseudobulk = Dataset(
        tuple(genes),
        values,
        conditions,
        tuple(batches),
        scale,
        variance,
        log1p_base=shared_log1p_base(scans, matrices) if scale == "log" else None,
        depth=group_depth,
        cells=sizes,
        time_unit=samples.time_unit,
        sheet=sheet,
        covariates=samples.covariates,
    ).with_courses(timing)
    pseudobulk = check_labels(pseudobulk, notes, paired_in_order=samples.paired_in_order)

    def aggregate(assignment: pd.DataFrame) -> Dataset | None:
        if not fits_in_memory(assignment, len(present)):
            return None
        summing = summing_matrix(assignment, len(groups))
        replicate_means = pseudo_replicate_means(matrices, gene_indices, len(present), summing, files, depth)
        return pseudo_replicate_dataset(pseudobulk, assignment, replicate_means[:, present], summing @ depth)

    assignment = assign_pseudo_replicates(samples.metadata, samples.codes, groups, controls[groups])
    replicates = aggregate(assignment)
    if replicates is None or guides_differ(replicates, assignment):
        replicates = aggregate(unsplit_guides(assignment))
    return replace(pseudobulk, parts=replicates, cell_design=_cell_design(samples, pseudobulk, groups))


def _group_cells(
    samples: SampleSheet, batches: np.ndarray, files: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's pseudobulk sample (−1 if unused), numbered file by file, and each sample's first cell."""
    keys = samples.timing.assign(file=files, batch=batches, code=samples.codes)[used]
    categories = samples.factors[["context", "unit", *samples.covariates]].select_dtypes(exclude="number")
    keys = keys.join(categories.add_prefix("factor "))
    groups = np.full(len(used), -1)
    groups[used] = keys.groupby(list(keys), sort=False, dropna=False).ngroup()
    return groups, np.flatnonzero(used)[np.unique(groups[used], return_index=True)[1]]


def _pseudobulk_sheet(
    samples: SampleSheet, groups: np.ndarray, first_cells: np.ndarray, batches: np.ndarray
) -> pd.DataFrame:
    """Return the sheet of the pseudobulk samples. A numeric covariate is the mean over a sample's cells."""
    labels = samples.metadata["label"].to_numpy()[first_cells]
    sheet = samples.of_rows(first_cells, labels, batches)[[*COLUMNS, *samples.covariates]].assign(control="")
    cells = samples.factors[list(samples.covariates)].select_dtypes("number")
    sheet[list(cells)] = cells.groupby(groups[cells.index]).mean().reindex(sheet.index)
    fields = sheet[["label", "context", "batch", "unit"]].replace({"batch": {ONE_BATCH: ""}})
    names = pd.Series([", ".join(filter(None, row)) for row in fields.to_numpy()])
    copies = names.groupby(names).cumcount() + 1
    return sheet.assign(sample=names.mask(names.duplicated(keep=False), names + " (" + copies.astype(str) + ")"))


def _cell_design(samples: SampleSheet, pseudobulk: Dataset, groups: np.ndarray) -> pd.DataFrame:
    """Return what each label was read as. If a design gave each cell its label, the cells are listed instead."""
    metadata = samples.metadata
    read_as = design_table(pseudobulk)[["perturbation", "mode"]].reindex(groups, fill_value="").reset_index(drop=True)
    if metadata["listed"].any() and not metadata["by_label"].any():
        stated = metadata.filter(["batch", "guide", "context", "unit"])
        return pd.concat([metadata["name"].rename("sample"), read_as, stated.loc[:, stated.any()]], axis=1)
    labels = metadata["sheet_key" if metadata["by_label"].any() else "label"].rename("sample")
    by_label = read_as.assign(used=groups >= 0).sort_values("used", ascending=False, kind="stable").groupby(labels)
    return by_label[["perturbation", "mode"]].first().assign(cells=by_label.size()).reset_index()

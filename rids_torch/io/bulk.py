"""Build a Dataset from bulk samples, one for each row of the input."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.columns import align_columns
from rids_torch.data.dataset import Dataset
from rids_torch.data.size_factors import size_factors
from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.layout.scale.bulk import bulk_log1p_base, check_same_scale, conform_to_scale
from rids_torch.io.layout.scale.rules import detect_scale
from rids_torch.io.layout.scale.statistics import ValueStatistics
from rids_torch.propose.modes import ligand_question, one_mode_for_all_doses, target_levels
from rids_torch.propose.proposal import (
    Proposal,
    batch_names,
    sample_names,
)
from rids_torch.propose.time_course_modes import control_mask, infer_modes, informative_samples, mask_samples
from rids_torch.sheet.schema import LeftOut, strata
from rids_torch.wording import count, examples

_MAX_VALUE = 1e100  # sums of squares stay finite in float64; anything larger is a program's mark for a gap


def bulk_dataset(
    matrices: list[Matrix],
    genes: list[str],
    gene_indices: list[np.ndarray],
    samples: Proposal,
    options: ReadOptions,
    notes: list[str],
) -> Dataset:
    """Stack the files, detect the scale, normalise counts, and infer the modes."""
    check_size("the study", len(samples.codes) * len(genes), "values", "if these are cells, give --assay single-cell")
    arrays = [matrix.dense() for matrix in matrices]
    integers = all(np.array_equal(array, np.rint(array), equal_nan=True) for array in arrays)
    values = np.concatenate(
        [align_columns(array, gene_index, len(genes)) for array, gene_index in zip(arrays, gene_indices, strict=True)]
    )
    reasons = _reasons_to_leave_out(values, samples, notes)
    rows, names = np.flatnonzero(reasons == ""), sample_names(samples.metadata)
    left_out = [LeftOut(*sample) for sample in zip(names, range(len(names)), reasons, strict=True) if sample[2]]
    values, metadata, timing = values[rows], samples.metadata.iloc[rows], samples.timing.iloc[rows]
    if (largest := max(np.nanmax(values), -np.nanmin(values))) > _MAX_VALUE:
        raise InputError(f"a value of size {largest:.3g} cannot be an expression level; write NA if it marks a gap")
    present = ~np.isnan(values).all(axis=0)
    if not present.all():
        empty = np.array(genes, dtype=object)[~present]
        notes.append(f"Left out {count(len(empty), 'gene')} without any value: {examples(empty)}.")
        values, genes = values[:, present], list(np.array(genes, dtype=object)[present])
    targets = [samples.targets[code] for code in samples.codes[rows]]
    table = samples.table(rows, names[rows], batch_names(metadata["batch"], notes))
    batches, controls = np.array(strata(table), dtype=object), control_mask(targets, timing)
    informative = informative_samples(targets, batches, timing)
    groups = _replicate_groups(samples.codes[rows], batches, timing)

    scale = options.scale
    if scale is None:
        levels = target_levels(mask_samples(values, informative), genes, targets, batches, log=False)
        # The mean of a gene's copies need not be whole, though the counts were.
        whole, column = np.rint(values) if integers else values, {gene: index for index, gene in enumerate(genes)}
        at_targets = [value for level in levels for value in whole[level.samples, column[level.gene]]]
        ratios = [ratio for level in levels for ratio in level.ratios]
        guess = detect_scale(ValueStatistics(whole, controls, groups, np.array(at_targets), np.array(ratios)))
        notes.append(guess.decision())
        scale = guess.scale
        check_same_scale(values, metadata["file"].to_numpy(), matrices, scale)
    values = conform_to_scale(values, scale, notes)
    smallest_group = table.groupby([samples.codes[rows], "context"]).size().min()
    depth = _normalise(values, smallest_group, notes) if scale == "counts" else None
    log = scale in ("log", "logfc")
    if question := ligand_question(values, genes, targets, batches, table, samples.labels, log=log):
        notes.append(question)
    inferred = infer_modes(values, genes, targets, batches, timing, informative, notes, log=log, screen=False)
    conditions = one_mode_for_all_doses(inferred, targets, [samples.doses[code] for code in samples.codes[rows]])
    sheet = replace(samples.sheet(rows, table, conditions, notes), left_out=tuple(left_out))
    log1p_base = bulk_log1p_base(values, matrices) if scale == "log" else None
    return Dataset(tuple(genes), values, sheet, scale, log1p_base=log1p_base, depth=depth)


def _reasons_to_leave_out(values: np.ndarray, samples: Proposal, notes: list[str]) -> np.ndarray:
    """Return why each sample is left out: no label, no value, or a repeat of another file's. "" if it is kept."""
    metadata, keep = samples.metadata, samples.codes >= 0
    reasons = np.where(keep, "", "its label names no gene or control").astype(object)
    if (empty := keep & np.isnan(values).all(axis=1)).any():
        notes.append(
            f"Left out {count(int(empty.sum()), 'sample')} without any value: {examples(metadata['label'][empty])}."
        )
    keep &= ~empty
    reasons[empty] = "it has no value"
    if not keep.any():
        raise InputError("no labelled sample has any value; check the file, and --genes-in")
    if repeats := _repeats_across_files(values, samples, np.flatnonzero(keep)):
        reasons[repeats] = "another file has it too"
        labels = examples(metadata["label"].iloc[repeats])
        notes.append(f"Counted once: {count(len(repeats), 'sample')} repeated in another file ({labels}).")
    return reasons


def _replicate_groups(codes: np.ndarray, batches: np.ndarray, timing: pd.DataFrame) -> np.ndarray:
    """Number the groups of samples with one perturbation, batch, course and time. Each stimulus is its own group."""
    stimulus = np.where(timing["stimulated"], np.arange(len(codes)), -1)
    keys = timing.assign(code=codes, batch=batches, stimulated=stimulus)
    return keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def _repeats_across_files(values: np.ndarray, samples: Proposal, rows: np.ndarray) -> list[int]:
    """Return the ``rows`` that an earlier file also holds, with the same perturbation, batch, time and values."""
    files, batches = samples.metadata["file"].to_numpy(), samples.metadata["batch"].to_numpy()
    if len(set(files)) == 1:
        return []
    times = samples.timing["time"].fillna(np.inf).to_numpy()
    first_file: dict[tuple[int, str, float, int], int] = {}
    repeats = []
    for row in rows:
        sample = samples.codes[row], batches[row], times[row], hash(values[row].tobytes())
        if first_file.setdefault(sample, files[row]) != files[row]:
            repeats.append(row)
    return repeats


def _normalise(values: np.ndarray, smallest_group: int, notes: list[str]) -> np.ndarray:
    """Divide the counts, in place, by their size factors, and return those."""
    depth, has_counts = np.ones(len(values)), np.nansum(values, axis=1) > 0
    if not has_counts.any():
        return depth
    factors = size_factors(values[has_counts], smallest_group)
    typical = np.exp(np.log(factors).mean())  # the geometric mean, so that the values stay the size of counts
    depth[has_counts] = factors / typical
    values /= depth[:, None]
    if not has_counts.all():
        notes.append(f"No counts at all in {count(int((~has_counts).sum()), 'sample')}, whose values count as missing.")
        values[~has_counts] = np.nan
    return depth

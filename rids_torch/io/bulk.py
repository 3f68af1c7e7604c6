"""Build a Dataset from bulk samples, one for each row of the input."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.bulk import measured_genes, normalise_counts, reasons_to_leave_out, stack_files
from rids_torch.data.dataset import Dataset
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.layout.scale.bulk import bulk_log1p_base, check_same_scale, conform_to_scale
from rids_torch.io.layout.scale.rules import detect_scale
from rids_torch.io.layout.scale.statistics import ValueStatistics
from rids_torch.propose.modes import ligand_question, one_mode_for_all_doses, target_levels
from rids_torch.propose.proposal import Proposal, batch_names, sample_names
from rids_torch.propose.time_course_modes import control_mask, infer_modes, informative_samples, mask_samples
from rids_torch.sheet.schema import LeftOut, strata


def bulk_dataset(
    matrices: list[Matrix],
    genes: list[str],
    gene_indices: list[np.ndarray],
    samples: Proposal,
    options: ReadOptions,
    notes: list[str],
) -> Dataset:
    """Stack the files, detect the scale, normalise counts, and infer the modes."""
    values, integers = stack_files(matrices, gene_indices, len(genes))
    keys = samples.metadata[["file", "label", "batch"]].assign(code=samples.codes, time=samples.timing["time"])
    reasons = reasons_to_leave_out(values, keys, notes)
    rows, names = np.flatnonzero(reasons == ""), sample_names(samples.metadata)
    left_out = [LeftOut(*sample) for sample in zip(names, range(len(names)), reasons, strict=True) if sample[2]]
    metadata, timing = samples.metadata.iloc[rows], samples.timing.iloc[rows]
    values, genes = measured_genes(values[rows], genes, notes)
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
    depth = normalise_counts(values, smallest_group, notes) if scale == "counts" else None
    log = scale in ("log", "logfc")
    if question := ligand_question(values, genes, targets, batches, table, samples.labels, log=log):
        notes.append(question)
    inferred = infer_modes(values, genes, targets, batches, timing, informative, notes, log=log, screen=False)
    conditions = one_mode_for_all_doses(inferred, targets, [samples.doses[code] for code in samples.codes[rows]])
    sheet = replace(samples.sheet(rows, table, conditions, notes), left_out=tuple(left_out))
    log1p_base = bulk_log1p_base(values, matrices) if scale == "log" else None
    return Dataset(tuple(genes), values, sheet, scale, log1p_base=log1p_base, depth=depth)


def _replicate_groups(codes: np.ndarray, batches: np.ndarray, timing: pd.DataFrame) -> np.ndarray:
    """Number the groups of samples with one perturbation, batch, course and time. Each stimulus is its own group."""
    stimulus = np.where(timing["stimulated"], np.arange(len(codes)), -1)
    keys = timing.assign(code=codes, batch=batches, stimulated=stimulus)
    return keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()

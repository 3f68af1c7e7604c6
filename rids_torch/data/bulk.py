"""The matrix of a bulk study: stack its files, leave out what has no values, and normalise its counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.columns import align_columns
from rids_torch.data.size_factors import size_factors
from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix
from rids_torch.stats import row_totals
from rids_torch.wording import count, examples

_MAX_VALUE = 1e100  # sums of squares stay finite in float64; anything larger is a program's mark for a gap


def stack_files(matrices: list[Matrix], gene_indices: list[np.ndarray], n_genes: int) -> tuple[np.ndarray, bool]:
    """Return the [samples, genes] values of all files, and whether the files hold only whole numbers."""
    n_samples = sum(len(matrix.samples) for matrix in matrices)
    check_size("the study", n_samples * n_genes, "values", "if these are cells, give --assay single-cell")
    arrays = [matrix.dense() for matrix in matrices]
    integers = all(np.array_equal(array, np.rint(array), equal_nan=True) for array in arrays)
    aligned = [align_columns(array, index, n_genes) for array, index in zip(arrays, gene_indices, strict=True)]
    return np.concatenate(aligned), integers


def reasons_to_leave_out(values: np.ndarray, sheet: pd.DataFrame, notes: list[str]) -> np.ndarray:
    """Return why each sample is left out: no label, no value, or a repeat of another file's. "" if it is kept.

    Args:
        sheet: each sample's ``file``, ``label``, ``batch`` and ``time``, and the ``code`` of its perturbation or −1.
    """
    keep = sheet["code"].to_numpy() >= 0
    reasons = np.where(keep, "", "its label names no gene or control").astype(object)
    if (empty := keep & np.isnan(values).all(axis=1)).any():
        labels = examples(sheet["label"][empty])
        notes.append(f"Left out {count(int(empty.sum()), 'sample')} without any value: {labels}.")
    keep &= ~empty
    reasons[empty] = "it has no value"
    if not keep.any():
        raise InputError("no labelled sample has any value; check the file, and --genes-in")
    if repeats := _repeats_across_files(values, sheet, np.flatnonzero(keep)):
        reasons[repeats] = "another file has it too"
        labels = examples(sheet["label"].iloc[repeats])
        notes.append(f"Counted once: {count(len(repeats), 'sample')} repeated in another file ({labels}).")
    return reasons


def _repeats_across_files(values: np.ndarray, sheet: pd.DataFrame, rows: np.ndarray) -> list[int]:
    """Return the ``rows`` that an earlier file also holds, with the same perturbation, batch, time and values."""
    files, codes, batches = (sheet[name].to_numpy() for name in ("file", "code", "batch"))
    if len(set(files)) == 1:
        return []
    times = sheet["time"].fillna(np.inf).to_numpy()
    first_file: dict[tuple[int, str, float, int], int] = {}
    repeats = []
    for row in rows:
        sample = codes[row], batches[row], times[row], hash(values[row].tobytes())
        if first_file.setdefault(sample, files[row]) != files[row]:
            repeats.append(row)
    return repeats


def measured_genes(values: np.ndarray, genes: list[str], notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return the values and the names of the genes that have any value. Refuse a value that is absurdly large."""
    if (largest := max(np.nanmax(values), -np.nanmin(values))) > _MAX_VALUE:
        raise InputError(f"a value of size {largest:.3g} cannot be an expression level; write NA if it marks a gap")
    present = ~np.isnan(values).all(axis=0)
    if present.all():
        return values, genes
    names = np.array(genes, dtype=object)
    notes.append(f"Left out {count(int((~present).sum()), 'gene')} without any value: {examples(names[~present])}.")
    return values[:, present], list(names[present])


def normalise_counts(values: np.ndarray, smallest_group: int, notes: list[str]) -> np.ndarray:
    """Divide the counts, in place, by their size factors, and return those."""
    depth, has_counts = np.ones(len(values)), row_totals(values) > 0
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

"""The table of samples: the sheet with each sample's depth, principal components, and a flag for any fault."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.de.mislabelled.replicates import Replicates
from rids_torch.de.profiles import (
    MAX_SAMPLES,
    MIN_GENES,
    centred_logs,
    counting_noise,
    distances,
    highest_genes,
    log_profiles,
)
from rids_torch.de.variance_source import zero_controls
from rids_torch.runtime.parallel import column_runs, joined
from rids_torch.sheet.table import design_table
from rids_torch.stats import row_totals

_COMPONENTS = 3
_PCA_POOL, _PCA_GENES = 10_000, 500  # the most variable of the expressed genes, as in DESeq2's plotPCA
_HALF_NOISE_COUNT = 30  # counting noise then equals a typical variation between replicates, of a fifth
_FAILED = 0.1  # of the median number of reads; rule of thumb
# Two samples are compared with counting noise on the highest genes, if those have counts enough to show more.
_DEEP_GENES, _DEEP_COUNT = 500, 150
_COPY = 0.1  # times counting noise; two libraries never agree so well
_TECHNICAL = 1.3  # times counting noise; at that count, cultures that differ by just 5 % exceed it


def sample_table(data: Dataset) -> tuple[pd.DataFrame, list[float]]:
    """Return a row for each sample, with those left out last, and the variance that each component explains."""
    table = design_table(data.design)
    if data.cells is not None:
        table["cells"] = data.cells
    counted = data.scale == "counts" and data.depth is not None
    table["reads"] = (row_totals(data.values) * data.depth).round() if counted else np.nan
    table["size_factor"] = data.depth if counted else np.nan
    scores, explained = _principal_components(data)
    table[[f"PC{number + 1}" for number in range(_COMPONENTS)]] = scores
    flags = _flags(data, table["reads"].to_numpy())
    table["flag"] = np.where(data.sheet["flag"] != "", data.sheet["flag"], flags).astype(object)
    if data.left_out:
        left_out = pd.DataFrame([(name, f"left out: {reason}") for name, _, reason in data.left_out])
        table = pd.concat([table, left_out.set_axis(["sample", "flag"], axis=1)], ignore_index=True)
        table = table.fillna({name: "" for name in table if not pd.api.types.is_numeric_dtype(table[name])})
    return table, explained


def _principal_components(data: Dataset) -> tuple[np.ndarray, list[float]]:
    genes = highest_genes(data, _PCA_POOL)

    def weighted_profiles(some: np.ndarray) -> np.ndarray:
        profiles = centred_logs(data, some)
        if data.scale == "counts":  # shrink the genes whose spread is mostly counting noise
            counts = np.nan_to_num(data.values[:, some]).mean(0) * (1 if data.depth is None else np.median(data.depth))
            profiles *= counts / (counts + _HALF_NOISE_COUNT)
        return profiles

    runs = column_runs((len(data.values), len(genes)))
    variances = joined(lambda run: weighted_profiles(genes[run]).var(0), runs, axis=0)
    profiles = weighted_profiles(genes[np.argsort(-variances, kind="stable")[:_PCA_GENES]])
    left, singular, _ = np.linalg.svd(profiles, full_matrices=False)
    scores = np.zeros((len(profiles), _COMPONENTS))
    scores[:, : len(singular)] = (left * singular)[:, :_COMPONENTS]
    scores *= np.where(scores[0] > 0, -1, 1)  # the sign is arbitrary, so fix it
    return scores.round(4) + 0.0, (singular[:_COMPONENTS] ** 2 / ((singular**2).sum() or 1)).round(4).tolist()


def _flags(data: Dataset, reads: np.ndarray) -> np.ndarray:
    """Return each bulk sample's fault, or "". Only the first that is found is given."""
    flags = np.full(len(reads), "", dtype=object)
    if data.cells is not None:
        return flags
    for row in np.flatnonzero(reads < _FAILED * np.median(reads)):
        flags[row] = f"failed: {reads[row]:,.0f} reads, where the median is {np.median(reads):,.0f}"
    rows = np.flatnonzero((flags == "") & ~zero_controls(data))
    if len(data.genes) < MIN_GENES or not 1 < len(rows) <= MAX_SAMPLES:
        return flags
    flags[rows] = _repeats(data.select(rows))
    rows = np.setdiff1d(rows, np.flatnonzero((flags != "") | data.timed | data.disturbed))
    if len(rows) > 2:
        flags[rows] = Replicates(data.select(rows)).misfits()
    return flags


def _repeats(data: Dataset) -> np.ndarray:
    """Flag the samples that repeat an earlier one, exactly or up to counting noise, unless both are one unit."""
    profiles, genes = log_profiles(data, _DEEP_GENES)
    distance, noise = distances(profiles), counting_noise(data, genes)
    copied = distance <= _COPY * noise + np.finfo(np.float32).eps ** 2
    technical = (distance < _TECHNICAL * noise) & (noise < 2 / _DEEP_COUNT / np.log(2) ** 2)
    names, units = data.sheet["sample"].to_numpy(), data.sheet["unit"].to_numpy()
    group = data.timing().assign(condition=list(map(str, data.conditions)), context=data.sheet["context"])
    number = group.groupby(["condition", "context", "time"], dropna=False).ngroup().to_numpy()
    replicates = number[:, None] == number
    merged = replicates & (units[:, None] == units) & (units != "")
    flags = np.full(len(names), "", dtype=object)
    for row, earlier in np.argwhere(np.tril(copied | (technical & replicates & ~merged), -1))[::-1]:
        if not copied[row, earlier]:
            flags[row] = f"technical replicate of {names[earlier]}"
        elif np.allclose(
            data.values[row], data.values[earlier], rtol=1e-3, atol=data.scale == "counts", equal_nan=True
        ):
            flags[row] = f"copy of {names[earlier]}"
    return flags

"""Refuse bulk values that cannot be on their scale, and find the base of logarithms."""

from __future__ import annotations

import numpy as np

from rids_torch.data.dataset import Scale
from rids_torch.errors import InputError
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.layout.scale.log1p import BULK_BASE, detect_log1p_base
from rids_torch.io.layout.scale.rules import MAX_LOG, STRAY_NEGATIVE
from rids_torch.wording import count

# Rules of thumb, each set wide so that only a plain mistake is refused.
_HIGH_QUANTILE = 0.9  # stands for a file's high values, clear of both its zeros and its outliers
_SIZE_RATIO = 5  # by which the high values of files on one scale may differ
_MAX_GIVEN_LOG = 10 * MAX_LOG  # a scale that the user gave gets more leeway than a detected one
_NEGATIVE_FRACTION = 0.3  # subtracting a background leaves fewer negative values than this


def bulk_log1p_base(values: np.ndarray, matrices: list[Matrix]) -> float | None:
    """Return the base of log values that seem to be log(1 + x), and otherwise None."""
    zero_fraction = (values == 0).sum() / np.isfinite(values).sum()
    return detect_log1p_base(matrices, lowest=np.nanmin(values), zero_fraction=zero_fraction, default=BULK_BASE)


def check_same_scale(values: np.ndarray, files: np.ndarray, matrices: list[Matrix], scale: Scale) -> None:
    """Refuse files whose values differ too much in size to be on one scale."""
    if len(set(files)) == 1 or scale in ("counts", "logfc"):
        return
    sizes = {file: float(np.nanquantile(np.abs(values[files == file]), _HIGH_QUANTILE)) for file in np.unique(files)}
    if max(sizes.values()) > _SIZE_RATIO * min(sizes.values()):
        seen = ", ".join(f"{size:.3g} in {matrices[file].name}" for file, size in sizes.items())
        raise InputError(
            f"the files do not seem to share a scale (high values are about {seen}); "
            "convert them to one, or give --scale if they do"
        )


def conform_to_scale(values: np.ndarray, scale: Scale, notes: list[str]) -> np.ndarray:
    """Clip a linear scale's few negative values to zero, and refuse values that cannot be on the scale."""
    if scale in ("log", "logfc"):
        if (largest := np.nanmax(np.abs(values))) > _MAX_GIVEN_LOG:
            raise InputError(
                f"a value of size {largest:.4g} cannot be a logarithm; give log2 values, or --scale linear"
            )
        return values
    if negative := int((values < 0).sum()):
        if scale == "counts" and negative <= STRAY_NEGATIVE * values.size:
            notes.append(f"Took {count(negative, 'negative count')} for missing, down to {np.nanmin(values):.3g}.")
            return np.where(values < 0, np.nan, values)
        if scale == "counts" or negative > _NEGATIVE_FRACTION * values.size:
            raise InputError(f"--scale {scale} does not fit {count(negative, 'negative value')}; try log or logfc")
        notes.append(f"Raised {count(negative, 'negative value')} to zero, down from {np.nanmin(values):.3g}.")
        values = values.clip(min=0)
    return values

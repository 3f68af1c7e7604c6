"""Bulk samples: every row stays a sample of its own."""

from __future__ import annotations

import numpy as np

from rids_torch.data.columns import align_columns
from rids_torch.data.dataset import Dataset, Scale
from rids_torch.data.log1p import BULK_BASE, log1p_base
from rids_torch.data.size_factors import size_factors
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.modes import OwnLevel, infer_conditions, own_levels
from rids_torch.io.detect.labels.time_course_modes import only, spread_modes, telling, true_controls
from rids_torch.io.detect.samples.label_check import check_labels
from rids_torch.io.detect.samples.sheet import Samples, batch_names, replicate_groups, sample_names
from rids_torch.io.detect.scale.rules import LARGEST_LOG, detect_scale
from rids_torch.io.detect.scale.statistics import Shape
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import count, examples

_LARGEST = 1e100  # sums of squares stay finite in float64; anything larger is a program's mark for a gap
# Rules of thumb, each set wide so that only a plain mistake is refused.
_HIGH_QUANTILE = 0.9  # stands for a file's high values, clear of both its zeros and its outliers
_SIZE_RATIO = 5  # by which the high values of files on one scale may differ
_LARGEST_GIVEN_LOG = 10 * LARGEST_LOG  # the user's word is doubted later than a guess
_NEGATIVE_SHARE = 0.3  # subtracting a background leaves fewer negative values than this


def bulk_dataset(
    matrices: list[Matrix],
    genes: list[str],
    places: list[np.ndarray],
    samples: Samples,
    options: ReadOptions,
    notes: list[str],
) -> Dataset:
    """Stack the files, settle the scale, and infer the modes."""
    check_size("the study", len(samples.codes) * len(genes), "values", "if these are cells, give --assay single-cell")
    parts = [matrix.dense() for matrix in matrices]
    whole = all(np.array_equal(part, np.rint(part), equal_nan=True) for part in parts)
    values = np.concatenate([align_columns(part, place, len(genes)) for part, place in zip(parts, places, strict=True)])
    rows = _usable_rows(values, samples, notes)
    values, about, course = values[rows], samples.about.iloc[rows], samples.course.iloc[rows]
    if (largest := max(np.nanmax(values), -np.nanmin(values))) > _LARGEST:
        raise InputError(f"a value of size {largest:.3g} cannot be an expression level; write NA if it marks a gap")
    present = ~np.isnan(values).all(axis=0)
    if not present.all():
        empty = np.array(genes, dtype=object)[~present]
        notes.append(f"Left out {count(len(empty), 'gene')} without any value: {examples(empty)}.")
        values, genes = values[:, present], list(np.array(genes, dtype=object)[present])
    targets = [samples.targets[code] for code in samples.codes[rows]]
    batches, controls = batch_names(about["batch"], notes), true_controls(targets, course)
    told = telling(targets, batches, course)

    groups = replicate_groups(samples.codes[rows], batches, course)

    scale = options.scale
    if scale is None:
        levels = own_levels(only(values, told), genes, targets, batches, log=False)
        # The mean of a gene's copies need not be whole, though the counts were.
        verdict = detect_scale(_shape(np.rint(values) if whole else values, genes, levels, controls, groups))
        notes.append(verdict.decision())
        scale = verdict.scale
        _check_alike(values, about["file"].to_numpy(), matrices, scale)
    values = _on_scale(values, scale, notes)
    depth = _normalise(values, controls, notes) if scale == "counts" else None
    levels = own_levels(only(values, told), genes, targets, batches, log=scale in ("log", "logfc"))
    conditions = infer_conditions(targets, levels, one_mode=False)
    conditions = spread_modes(conditions, targets, told, course, notes)
    base = _log1p_base(values, matrices) if scale == "log" else None
    dataset = Dataset(tuple(genes), values, conditions, tuple(batches), scale, log1p_base=base, depth=depth)
    dataset = dataset.with_courses(course)
    check_labels(dataset, sample_names(about), notes)
    return dataset


def _shape(
    values: np.ndarray, genes: list[str], levels: list[OwnLevel], controls: np.ndarray, groups: np.ndarray
) -> Shape:
    columns = {gene: place for place, gene in enumerate(genes)}
    own = [value for level in levels for value in values[level.samples, columns[level.gene]]]
    ratios = [ratio for level in levels for ratio in level.ratios]
    return Shape(values, controls, groups, np.array(own), np.array(ratios))


def _log1p_base(values: np.ndarray, matrices: list[Matrix]) -> float | None:
    zero_share = (values == 0).sum() / np.isfinite(values).sum()
    stated = [matrix.log1p_base for matrix in matrices]
    return log1p_base(stated, lowest=np.nanmin(values), zero_share=zero_share, usual=BULK_BASE)


def _usable_rows(values: np.ndarray, samples: Samples, notes: list[str]) -> np.ndarray:
    about, keep = samples.about, samples.codes >= 0
    if (empty := keep & np.isnan(values).all(axis=1)).any():
        notes.append(
            f"Left out {count(int(empty.sum()), 'sample')} without any value: {examples(about['label'][empty])}."
        )
    keep &= ~empty
    if not keep.any():
        raise InputError("no labelled sample has any value; check the file, and --genes-in")
    if about["file"].nunique() > 1:
        first_file: dict[tuple[int, str, float, int], int] = {}
        times = samples.course["time"].fillna(np.inf).to_numpy()
        files, batches, repeats = about["file"].to_numpy(), about["batch"].to_numpy(), []
        for row in np.flatnonzero(keep):
            sample = samples.codes[row], batches[row], times[row], hash(values[row].tobytes())
            if first_file.setdefault(sample, files[row]) != files[row]:
                repeats.append(row)
        if repeats:
            keep[repeats] = False
            labels = examples(about["label"].iloc[repeats])
            notes.append(f"Counted once: {count(len(repeats), 'sample')} repeated in another file ({labels}).")
    return np.flatnonzero(keep)


def _check_alike(values: np.ndarray, files: np.ndarray, matrices: list[Matrix], scale: Scale) -> None:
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


def _on_scale(values: np.ndarray, scale: Scale, notes: list[str]) -> np.ndarray:
    if scale in ("log", "logfc"):
        if (largest := np.nanmax(np.abs(values))) > _LARGEST_GIVEN_LOG:
            raise InputError(
                f"a value of size {largest:.4g} cannot be a logarithm; give log2 values, or --scale linear"
            )
        return values
    if negative := int((values < 0).sum()):
        if scale == "counts" or negative > _NEGATIVE_SHARE * values.size:
            raise InputError(f"--scale {scale} does not fit {count(negative, 'negative value')}; try log or logfc")
        notes.append(f"Raised {count(negative, 'negative value')} to zero, down from {np.nanmin(values):.3g}.")
        values = values.clip(min=0)
    return values


def _normalise(values: np.ndarray, controls: np.ndarray, notes: list[str]) -> np.ndarray:
    """Divide the counts, in place, by each sample's depth, and give that depth."""
    depth, counted = np.ones(len(values)), np.nansum(values, axis=1) > 0
    if not counted.any():
        return depth
    factors = size_factors(values[counted], controls[counted])
    typical = np.exp(np.log(factors).mean())  # the geometric mean, so that the values stay the size of counts
    depth[counted] = factors / typical
    values /= depth[:, None]
    if not counted.all():
        notes.append(f"No counts at all in {count(int((~counted).sum()), 'sample')}, whose values count as missing.")
        values[~counted] = np.nan
    return depth

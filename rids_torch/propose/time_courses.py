"""Detect which samples form time courses, and parse their times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.times import parse_time
from rids_torch.sheet.conditions import CONTROL
from rids_torch.sheet.schema import TimeUnit
from rids_torch.wording import count, examples


def read_courses(
    metadata: pd.DataFrame, perturbations: np.ndarray, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, TimeUnit | None]:
    """Return each sample's series and time ("" and NaN for a steady state), and the unit of the times.

    Args:
        metadata: the annotations of the samples that are used.
        perturbations: [samples] a name for what was done to each.
    """
    times, unit = _parse_times(metadata["time"], notes)
    timed = ~np.isnan(times)
    series = metadata["series"].mask(metadata["series"].map(is_missing), "").to_numpy(dtype=object, copy=True)
    if (timeless := (series != "") & ~timed).any():
        raise InputError(
            f"the series {examples(dict.fromkeys(series[timeless]))} has samples without a time; "
            "give each its time, or leave both series and time blank for a steady state"
        )
    if not timed.any():
        if options.time is not None:
            raise InputError(f"--time {options.time}: no sample has a time in that column; name another column")
        return series, times, unit
    nameless = timed & (series == "")
    if (missing_series := nameless & metadata["has_series"].to_numpy()).any():
        raise InputError(
            f"a time but no series is given for {count(int(missing_series.sum()), 'sample')} "
            f"({examples(metadata['label'][missing_series])}); "
            "name each one's series, or leave its time blank if it is a steady state"
        )
    if nameless.any():
        series[nameless] = _implied_series(metadata[nameless], perturbations[nameless], times[nameless], notes)
    _check_lengths(series[timed], times[timed], notes, may_all_be_single=bool(metadata["chip"].any()))
    return series, times, unit


def _parse_times(cells: pd.Series, notes: list[str]) -> tuple[np.ndarray, TimeUnit | None]:
    parsed = {cell: parse_time(cell) for cell in cells.unique() if not is_missing(cell)}
    if unread := [cell for cell, time in parsed.items() if time is None]:
        raise InputError(
            f"cannot read {examples(unread)} as a time; write a number, perhaps with a unit (30, 30min, 2h, 1d), "
            "or leave it blank for a steady state"
        )
    times = {cell: time for cell, time in parsed.items() if time is not None}
    with_unit = [cell for cell, time in times.items() if time.has_unit]
    without = [cell for cell, time in times.items() if not time.has_unit and time.value != 0]  # 0 needs none
    if with_unit and without:
        raise InputError(
            f"some times have a unit ({examples(with_unit, 3)}) and others have none ({examples(without, 3)}); "
            "give a unit to all, or to none"
        )
    if with_unit:
        notes.append("Times were converted to minutes.")
    values = cells.map({cell: time.value for cell, time in times.items()}).to_numpy(dtype=float)
    return values, "minutes" if with_unit else None


def _implied_series(
    metadata: pd.DataFrame, perturbations: np.ndarray, times: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Name a course for each perturbation and batch, and for each replicate if those are followed over time."""
    samples = metadata[["batch", "repeat"]].assign(perturbation=perturbations, time=times)
    samples["batch"] = (metadata["context"] + "/" + metadata["batch"]).str.strip("/")
    followed = samples.groupby(["perturbation", "batch", "repeat"])["time"].nunique().max() > 1
    by_replicate = followed and samples["repeat"].nunique() > 1
    if not by_replicate:
        samples["repeat"] = ""
    for _, culture in samples.groupby(["batch", "repeat"]):
        if induced := _induced_perturbation(culture):
            samples.loc[culture.index, "perturbation"] = induced
    each = "perturbation, batch and replicate" if by_replicate else "perturbation and batch"
    notes.append(f"Read one time course for each {each}; a column 'series' says otherwise.")
    rows = samples[["perturbation", "batch", "repeat"]].itertuples(index=False)
    return np.array(["/".join(filter(None, row)) for row in rows], dtype=object)


def _induced_perturbation(culture: pd.DataFrame) -> str | None:
    """Return the only perturbation, if all controls were taken before it. They then start its course."""
    is_control = culture["perturbation"] == CONTROL
    controls, others = culture[is_control], culture[~is_control]
    if others["perturbation"].nunique() == 1 and controls["time"].max() < others["time"].min():
        return str(others["perturbation"].iloc[0])
    return None


def _check_lengths(series: np.ndarray, times: np.ndarray, notes: list[str], *, may_all_be_single: bool) -> None:
    points = pd.Series(times).groupby(series).nunique()
    single = list(points.index[points == 1])
    if len(single) == len(points) and not may_all_be_single:
        raise InputError(
            f"every time course has only one time point ({examples(single, 3)}); give the samples of a course one "
            "name in the column 'series', or read them as steady states, without that column and without --time"
        )
    if single:
        notes.append(f"Only one time point in {count(len(single), 'time course')}: {examples(single)}.")

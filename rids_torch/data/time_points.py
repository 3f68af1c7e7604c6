"""Split a study with time courses and stimuli into steady-state comparisons, each with its matched controls.

A "mutant" is a sample in which a gene is perturbed. A "stratum" is a batch at one time, with or without a stimulus.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.sheet.conditions import STIMULUS, Condition, Perturbation

_STEADY = -np.inf  # in place of a time, so that a steady state can be grouped, and comes first
_STRATUM = ["batch", "time", "disturbed"]
_STIMULUS_CONDITION = (Perturbation(STIMULUS, "knockout"),)  # lets a stimulus be tested like any perturbation


class TimePoint(NamedTuple):
    """One comparison: the samples perturbed at one ``time`` (NaN for a steady state), and their controls.

    Where ``kind`` is "stimulus", the stimulus stands in ``data`` as an unmeasured gene. ``unmatched`` has the
    perturbations, with their contexts, that have no control of their own time, and so are compared with earlier ones.
    """

    time: float
    kind: Literal["genes", "genes under stimulus", "stimulus"]
    data: Dataset
    unmatched: frozenset[tuple[Condition, str]] = frozenset()


def steady_state_view(data: Dataset) -> Dataset:
    """Return each gene perturbation where it is closest to steady state, with its controls, as steady states.

    That is its plain steady states or, failing those, its last time in each batch. Such a mutant gets a batch with the
    unperturbed samples of its stratum, or else joins its batch's baseline. Other timed or stimulated samples are
    dropped, since they measure neither a perturbation nor its noise.
    """
    if not (data.timed | data.disturbed).any():
        return data
    metadata = _sample_table(data)
    steady = (metadata["time"] == _STEADY) & ~metadata["disturbed"]
    baseline = _earliest(metadata, metadata["control"])
    if not metadata["mutant"].any():
        return _noise_samples(data, metadata, baseline)
    has_steady = steady.groupby(metadata["condition"]).transform("any")
    last = metadata["time"] == metadata.groupby(["condition", "batch", "disturbed"])["time"].transform("max")
    tested = metadata["mutant"] & (steady | (last & ~has_steady))
    matched, needs_no_baseline = _matched_references(metadata, tested)
    stratum = metadata["batch"] + "/" + metadata.groupby(_STRATUM).ngroup().astype(str)
    at_baseline = baseline.groupby([metadata[name] for name in _STRATUM]).transform("any") | steady
    batches = stratum.where(needs_no_baseline & ~at_baseline, metadata["batch"])
    return data.as_steady(tested | matched | baseline, batches)


def time_points(data: Dataset) -> Iterator[TimePoint]:
    """Yield every comparison but that of the plain steady states."""
    metadata = _sample_table(data)
    mutant, disturbed = metadata["mutant"], metadata["disturbed"]
    baseline = _baseline(metadata, metadata["control"], ~disturbed)
    for time, at_time in _by_time(metadata, mutant & ~disturbed & data.timed & ~baseline):
        matched, needs_no_baseline = _matched_references(metadata, at_time)
        unmatched = _in_batch_of(metadata, at_time & ~needs_no_baseline)
        references = matched | (baseline & unmatched)
        keys = pd.Series(list(zip(data.conditions, data.sheet["context"], strict=True)))
        lacking = frozenset(keys[at_time & ~needs_no_baseline]) - frozenset(keys[at_time & needs_no_baseline])
        yield TimePoint(time, "genes", _comparison(data, at_time, references), lacking)
    for time, at_time in _by_time(metadata, mutant & disturbed):
        matched, _ = _matched_references(metadata, at_time)
        yield TimePoint(time, "genes under stimulus", _comparison(data, at_time, matched))
    yield from _stimulus_points(data, metadata)


def _stimulus_points(data: Dataset, metadata: pd.DataFrame) -> Iterator[TimePoint]:
    """Yield the comparisons of a stimulus with its baseline, in the batches that have one."""
    # A course that merely recovers from a displaced start shows no response to anything.
    continues = metadata["stimulated"] & (metadata["time"] > 0)
    responds = ~data.timed | metadata["series"].isin(metadata["series"][continues])
    stimulus_only = metadata["disturbed"] & ~metadata["mutant"] & responds
    course_controls = metadata["control"] & data.timed & metadata["series"].isin(metadata["series"][stimulus_only])
    starts = course_controls | (metadata["control"] & ~_in_batch_of(metadata, course_controls))
    baseline = _baseline(metadata, starts, stimulus_only)
    for time, at_time in _by_time(metadata, stimulus_only & ~baseline):
        references = _earliest(metadata, metadata["control"]) if np.isnan(time) else baseline
        tested = at_time & _in_batch_of(metadata, references)
        if tested.any():
            conditions = [_STIMULUS_CONDITION if is_tested else () for is_tested in tested]
            kept = tested | (references & _in_batch_of(metadata, tested))
            yield TimePoint(time, "stimulus", data.as_steady(kept, conditions=conditions))


def _sample_table(data: Dataset) -> pd.DataFrame:
    codes = {condition: code for code, condition in enumerate(dict.fromkeys(data.conditions))}
    return pd.DataFrame(
        {
            "condition": [codes[condition] for condition in data.conditions],
            "mutant": [bool(condition) for condition in data.conditions],
            "batch": data.batches,
            "series": data.series or "",
            "time": _STEADY if data.times is None else np.where(data.timed, data.times, _STEADY),
            "stimulated": False if data.stimulated is None else data.stimulated,
            "disturbed": data.disturbed,
            "control": data.controls,
        }
    )


def _by_time(metadata: pd.DataFrame, selected: pd.Series) -> Iterator[tuple[float, pd.Series]]:
    for time in np.unique(metadata["time"][selected]):
        yield np.nan if time == _STEADY else float(time), selected & (metadata["time"] == time)


def _in_batch_of(metadata: pd.DataFrame, selected: pd.Series) -> pd.Series:
    return metadata["batch"].isin(metadata["batch"][selected])


def _earliest(metadata: pd.DataFrame, selected: pd.Series) -> pd.Series:
    """Mask the selected samples that come first in their batch: the steady ones, or else those of the first time."""
    first = metadata["time"].where(selected).groupby(metadata["batch"]).transform("min")
    return selected & (metadata["time"] == first)


def _baseline(metadata: pd.DataFrame, controls: pd.Series, others: pd.Series) -> pd.Series:
    """Mask each batch's earliest ``controls``. Without any, use the ``others`` of time 0, when nothing has acted."""
    at_start = others & (metadata["time"] == 0) & ~_in_batch_of(metadata, controls)
    return _earliest(metadata, controls) | at_start


def _matched_references(metadata: pd.DataFrame, tested: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Mask the unperturbed samples in the strata of the tested ones, and the samples that need no baseline."""
    strata = [metadata[name] for name in _STRATUM]
    matched = ~metadata["mutant"] & tested.groupby(strata).transform("any")
    return matched, matched.groupby(strata).transform("any") | metadata["disturbed"]


def _comparison(data: Dataset, tested: pd.Series, references: pd.Series) -> Dataset:
    conditions = [condition if is_tested else () for condition, is_tested in zip(data.conditions, tested, strict=True)]
    return data.as_steady(tested | references, conditions=conditions)


def _noise_samples(data: Dataset, metadata: pd.DataFrame, baseline: pd.Series) -> Dataset:
    """Select the least disturbed samples that suffice to estimate a variance, where no gene was perturbed."""
    later = metadata["time"] >= metadata.groupby("series")["time"].transform("median")
    everything = pd.Series(True, metadata.index)
    for selected in (baseline, later & ~metadata["stimulated"] & data.timed, everything):
        if metadata["batch"][selected].duplicated().any():
            return data.as_steady(selected)
    return data.as_steady(everything, [data.batches[0]] * len(metadata))

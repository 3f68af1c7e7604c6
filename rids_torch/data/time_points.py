"""A study with time courses and stimuli, cut down to its perturbations and what each is fairly compared with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from rids_torch.data.dataset import STIMULUS, Dataset, Perturbation

_STEADY = -np.inf  # in place of a time, so that a steady state can be grouped, and comes first
_MOMENT = ["batch", "time", "disturbed"]
_AS_A_GENE = (Perturbation(STIMULUS, "knockout"),)  # lets a stimulus be tested like any perturbation


class TimePoint(NamedTuple):
    """What was perturbed at one ``time`` (NaN for a steady state), with its references as the controls.

    ``kind`` is "genes", "genes under stimulus", or "stimulus", which then stands in ``data`` as an unmeasured gene.
    """

    time: float
    kind: str
    data: Dataset


def steady_state_view(data: Dataset) -> Dataset:
    """Each gene perturbation where it is most settled, beside its references, as if all were steady states.

    That is its plain steady states, or failing those its last time in each batch. Such a mutant gets a batch with its
    unperturbed like of that time and stimulus, or else joins its batch's baseline. Other timed or stimulated samples
    go, for they are no measure of any perturbation or of its noise.
    """
    if not (data.timed | data.disturbed).any():
        return data
    about = _describe(data)
    steady = (about["time"] == _STEADY) & ~about["disturbed"]
    baseline = _earliest(about, about["control"])
    if not about["mutant"].any():
        return _for_noise(data, about, baseline)
    has_steady = steady.groupby(about["condition"]).transform("any")
    last = about["time"] == about.groupby(["condition", "batch", "disturbed"])["time"].transform("max")
    tested = about["mutant"] & (steady | (last & ~has_steady))
    like, apart = _unperturbed_like(about, tested)
    moment = about["batch"] + "/" + about.groupby(_MOMENT).ngroup().astype(str)
    at_baseline = baseline.groupby([about[name] for name in _MOMENT]).transform("any") | steady
    batches = moment.where(apart & ~at_baseline, about["batch"])
    return data.as_steady(tested | like | baseline, batches)


def time_points(data: Dataset) -> Iterator[TimePoint]:
    """Every comparison but that of the plain steady states."""
    about = _describe(data)
    mutant, disturbed = about["mutant"], about["disturbed"]
    baseline = _baseline(about, about["control"], ~disturbed)
    for time, now in _by_time(about, mutant & ~disturbed & data.timed & ~baseline):
        like, apart = _unperturbed_like(about, now)
        unmatched = about["batch"].isin(about["batch"][now & ~apart])
        references = like | (baseline & unmatched)
        yield TimePoint(time, "genes", _compared(data, now, references))
    for time, now in _by_time(about, mutant & disturbed):
        like, _ = _unperturbed_like(about, now)
        yield TimePoint(time, "genes under stimulus", _compared(data, now, like))
    yield from _stimulus_points(data, about)


def _stimulus_points(data: Dataset, about: pd.DataFrame) -> Iterator[TimePoint]:
    """A stimulus is tested only in the batches that show how things stood without it."""
    # A course that merely recovers from a displaced start shows no response to anything.
    goes_on = about["stimulated"] & (about["time"] > 0)
    responds = ~data.timed | about["series"].isin(about["series"][goes_on])
    alone = about["disturbed"] & ~about["mutant"] & responds
    in_its_course = about["control"] & data.timed & about["series"].isin(about["series"][alone])
    starts = in_its_course | (about["control"] & ~_in_batch_of(about, in_its_course))
    baseline = _baseline(about, starts, alone)
    for time, now in _by_time(about, alone & ~baseline):
        references = _earliest(about, about["control"]) if np.isnan(time) else baseline
        tested = now & _in_batch_of(about, references)
        if tested.any():
            conditions = [_AS_A_GENE if is_tested else () for is_tested in tested]
            kept = tested | (references & _in_batch_of(about, tested))
            yield TimePoint(time, STIMULUS, data.as_steady(kept, conditions=conditions))


def _describe(data: Dataset) -> pd.DataFrame:
    places = {condition: place for place, condition in enumerate(dict.fromkeys(data.conditions))}
    return pd.DataFrame(
        {
            "condition": [places[condition] for condition in data.conditions],
            "mutant": [bool(condition) for condition in data.conditions],
            "batch": data.batches,
            "series": data.series or "",
            "time": _STEADY if data.times is None else np.where(data.timed, data.times, _STEADY),
            "stimulated": False if data.stimulated is None else data.stimulated,
            "disturbed": data.disturbed,
            "control": data.controls,
        }
    )


def _by_time(about: pd.DataFrame, chosen: pd.Series) -> Iterator[tuple[float, pd.Series]]:
    for time in np.unique(about["time"][chosen]):
        yield np.nan if time == _STEADY else float(time), chosen & (about["time"] == time)


def _in_batch_of(about: pd.DataFrame, chosen: pd.Series) -> pd.Series:
    return about["batch"].isin(about["batch"][chosen])


def _earliest(about: pd.DataFrame, chosen: pd.Series) -> pd.Series:
    """Of the chosen samples in each batch, the steady ones, or else those of the first time."""
    first = about["time"].where(chosen).groupby(about["batch"]).transform("min")
    return chosen & (about["time"] == first)


def _baseline(about: pd.DataFrame, controls: pd.Series, others: pd.Series) -> pd.Series:
    """Each batch's earliest ``controls``. Where it has none, the ``others`` of time 0 serve: nothing has acted yet."""
    at_start = others & (about["time"] == 0) & ~_in_batch_of(about, controls)
    return _earliest(about, controls) | at_start


def _unperturbed_like(about: pd.DataFrame, tested: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The unperturbed samples of the tested ones' batch, time and stimulus; and all that need no baseline."""
    moments = [about[name] for name in _MOMENT]
    like = ~about["mutant"] & tested.groupby(moments).transform("any")
    return like, like.groupby(moments).transform("any") | about["disturbed"]


def _compared(data: Dataset, tested: pd.Series, references: pd.Series) -> Dataset:
    conditions = [condition if is_tested else () for condition, is_tested in zip(data.conditions, tested, strict=True)]
    return data.as_steady(tested | references, conditions=conditions)


def _for_noise(data: Dataset, about: pd.DataFrame, baseline: pd.Series) -> Dataset:
    """Where no gene was perturbed: the calmest samples that are enough to show a spread."""
    later = about["time"] >= about.groupby("series")["time"].transform("median")
    everything = pd.Series(True, about.index)
    for chosen in (baseline, later & ~about["stimulated"] & data.timed, everything):
        if about["batch"][chosen].duplicated().any():
            return data.as_steady(chosen)
    return data.as_steady(everything, [data.batches[0]] * len(about))

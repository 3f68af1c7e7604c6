"""A study with time courses and stimuli, cut down to its perturbations and what each is fairly compared with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.study.dataset import Dataset


def snapshots(data: Dataset) -> Dataset:
    """Steady states as they are. A mutant at some time, or under a stimulus, gets a batch with its unperturbed like.

    Failing those, a timed mutant joins its batch's steady controls, or else its earliest ones. Other timed or
    stimulated samples go, for they are no measure of any perturbation or of its noise.
    """
    if not (data.timed | data.disturbed).any():
        return data
    mutant = np.array([bool(condition) for condition in data.conditions])
    time = np.where(data.timed, data.times if data.times is not None else 0, -np.inf)  # a steady state comes first
    about = pd.DataFrame({"batch": data.batches, "time": time, "disturbed": data.disturbed, "mutant": mutant})
    matched = ~about.groupby(["batch", "time", "disturbed"])["mutant"].transform("all").to_numpy()
    baseline = about["time"].where(data.controls).groupby(about["batch"]).transform("min").fillna(-np.inf)
    about["time"] = about["time"].where(matched | data.disturbed, baseline)
    groups = about.groupby(["batch", "time", "disturbed"])
    keep = groups["mutant"].transform("any").to_numpy() & (matched | ~data.disturbed)
    keep |= data.controls & (about["time"] == baseline).to_numpy()
    if not keep.any():  # nothing but stimuli, whose spread is then the only measure of noise
        return replace(data, series=None, times=None, stimulated=None)
    is_plain = (about["time"] == baseline) & ~about["disturbed"]
    names = about["batch"].where(is_plain, about["batch"] + "/" + groups.ngroup().astype(str))
    return replace(data, batches=tuple(names), series=None, times=None, stimulated=None).select(keep)

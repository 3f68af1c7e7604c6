"""The design is held once, and the arguments of earlier releases still reach it."""

import pickle
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.sheet.conditions import Perturbation
from rids_torch.sheet.schema import SampleSheet

KO = Perturbation("A", "knockout")


def test_a_dose_tells_perturbations_apart_and_they_stay_pairs():
    low, high = KO.at_dose("2nM"), KO.at_dose("10nM")
    assert tuple(low) == ("A", "knockout") and low != KO != high != low == pickle.loads(pickle.dumps(low))
    assert sorted([(high,), (KO,), (low,)]) == [(KO,), (low,), (high,)]
    assert list(pd.factorize(pd.Series([(low,), (KO,), (high,), (low,)]))[0]) == [0, 1, 2, 0]


def test_a_sheet_refuses_an_open_mode():
    with pytest.raises(rt.InputError, match="not None"):
        SampleSheet.of([(Perturbation("A", None),)])


def test_the_arguments_of_release_3_go_into_the_sheet():
    assert not {"conditions", "batches", "sheet", "times"} & {field.name for field in fields(rt.Dataset)}
    data = rt.Dataset(("A",), np.ones((2, 1)), ((), (KO,)), ("x", "y"), "linear", series=("s", "s"), times=[0, 1.0])
    assert (data.conditions, data.batches, data.series, data.stimulated) == (((), (KO,)), ("x", "y"), ("s", "s"), None)
    changed = replace(data, conditions=((KO,), ()), batches=("z", "z"), times=None, series=None)
    assert list(changed.controls) == [False, True] and list(changed.sheet["batch"]) == ["z", "z"]
    assert changed.times is None and list(data.times) == [0, 1]

"""Holding out samples of a study."""

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt

GENES = list("ABCDEFGH")


def study(labels, **columns):
    values = pd.DataFrame(np.random.default_rng(0).normal(8, 0.1, (len(labels), len(GENES))), columns=GENES)
    table = values.assign(sample=[f"s{n}" for n in range(len(labels))], perturbation=labels, **columns)
    return rt.read(table, scale="log", mode="knockout", unit="unit" if "unit" in columns else None)


def perturbed_samples(data):
    return set(data.sheet["sample"][~data.controls])


@pytest.mark.parametrize("seed", range(5))
def test_combinations_go_whole_and_leave_each_of_their_genes_behind(seed):
    pairs = [f"{a}+{b}" for a in "ABCDE" for b in "ABCDE" if a < b]
    data = study(["control", *"ABCDE", *pairs, *pairs, "F+G"])
    train, test = rt.split(data, seed)
    held = set(test.conditions) - {()}
    assert len(held) == 2 and all(len(condition) == 2 for condition in held)
    assert held.isdisjoint(train.conditions) and train.perturbed == data.perturbed
    assert perturbed_samples(train) | perturbed_samples(test) == perturbed_samples(data)


def test_a_batch_goes_whole_with_its_controls():
    data = study(["control", "A", "B"] * 3, batch=np.repeat(list("xyz"), 3))
    splits = [rt.split(data, seed) for seed in range(8)]
    assert {test.batches[0] for _, test in splits} == set("xyz")
    for train, test in splits:
        assert len(test.values) == 3 and set(train.batches).isdisjoint(test.batches)


def test_the_libraries_of_one_clone_stay_together():
    train, test = rt.split(study(["control"] * 4 + ["A"] * 4, unit=np.repeat(list("wxyz"), 2)))
    assert [part.sheet["unit"][~part.controls].nunique() for part in (train, test)] == [1, 1]
    assert train.controls.sum() == test.controls.sum() == 4


def test_without_replicates_only_measured_genes_are_held_out():
    data = study(["control", *"ABC", "X1", "X2", "X3"])
    for seed in range(5):
        train, test = rt.split(data, seed)
        assert set(test.perturbed) < set("ABC") and set(test.perturbed).isdisjoint(train.perturbed)


def test_a_study_with_nothing_to_spare_is_refused():
    with pytest.raises(rt.InputError, match="nothing can be held out"):
        rt.split(study(["control", "control", "A"]))

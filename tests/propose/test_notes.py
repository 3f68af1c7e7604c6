"""The records of what the reader chose."""

import copy
import json
import pickle

from rids_torch.io.read import read
from rids_torch.notes import Decision, recorded_uncertain_decisions

from ..studies import bulk


def test_each_choice_is_recorded_unless_an_option_made_it():
    table = bulk().reset_index()
    values, design = table.drop(columns="perturbation"), table[["perturbation"]]
    topics = {decision.topic for decision in read(values, design=design).decisions}
    assert topics >= {"label column", "controls", "scale", "modes", "pairing", "pooling"}
    given = read(table, column="perturbation", control="control", scale="counts", mode="knockout", assay="bulk")
    assert {decision.topic for decision in given.decisions} <= {"orientation"}


def test_doubtful_decisions_come_first_and_obvious_ones_are_omitted():
    data = read(bulk()[3:])
    assert (data.decisions[0].choice, data.decisions[0].flag) == ("No sample is a control", "--control")
    assert data.summary().splitlines()[0] == f"Check: {data.decisions[0]}"
    assert "Labels are from" not in data.summary()
    assert set(data.decisions) <= set(data.notes)


def test_a_decision_survives_copies_and_json():
    decision = Decision("scale", "It is so", "it looks so", "--scale", doubtful=True)
    assert decision == "It is so, as it looks so; --scale says otherwise."
    record = json.loads(json.dumps({"decisions": [decision.as_dict()]}))
    for again in (copy.deepcopy(decision), pickle.loads(pickle.dumps(decision)), *recorded_uncertain_decisions(record)):
        assert (again, again.as_dict()) == (decision, decision.as_dict())
    assert recorded_uncertain_decisions({"summary": "of an older run"}) == []

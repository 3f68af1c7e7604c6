"""Time courses and stimuli, from the table to the Dataset."""

import numpy as np
import pandas as pd
import pytest

from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.fitting.inputs import read_inputs
from rids_torch.io.formats.times import parse_time
from rids_torch.io.read import read
from rids_torch.settings import resolve

GENES = ["G1", "G2", "G3"]


def table(labels, seed=0, **columns):
    values = np.random.default_rng(seed).uniform(0.95, 1.05, (len(labels), 3)) * [100, 20, 300]
    return pd.concat([pd.DataFrame({"perturbation": labels, **columns}), pd.DataFrame(values, columns=GENES)], axis=1)


@pytest.fixture
def mixed():
    labels = ["control", "G2", "control", "stimulus", "G1+stimulus", "control"]
    return table(labels, series=["", "", "a", "a", "a", "a"], time=["", "", "0", "30min", "2h", "1d"])


@pytest.mark.parametrize(
    ("text", "value"),
    [("30", 30), ("T5", 5), ("1,5 h", 90), ("1h30min", 90), ("day 2", 2880), ("-10min", -10), ("90s", 1.5)],
)
def test_times(text, value):
    assert parse_time(text).value == value


@pytest.mark.parametrize("form", ["frame", "file", "design", "rows"])
def test_steady_states_beside_a_course(mixed, write, form):
    if form == "design":
        data = read(mixed[GENES], design=mixed.drop(columns=GENES))
    elif form == "rows":
        data = read(write(mixed.T.to_csv(sep="\t", header=False)))
    else:
        data = read(mixed if form == "frame" else write(mixed.to_csv(index=False)))
    assert (data.genes, data.perturbed, data.series) == (tuple(GENES), ("G1", "G2"), ("", "", "a", "a", "a", "a"))
    np.testing.assert_array_equal(data.times, [np.nan, np.nan, 0, 30, 120, 1440])
    assert data.stimulated.tolist() == [False, False, False, True, True, False]
    assert data.controls.tolist() == [True, False, True, False, False, False]
    assert "1 time course of 4 samples" in data.summary()
    steady = data.select(~data.timed)
    assert (steady.series, steady.times, steady.stimulated) == (None, None, None)


def test_the_unit_of_time_survives_selecting_and_merging(mixed):
    data, steady = read(mixed), read(mixed[:2].drop(columns=["series", "time"]))
    assert data.time_unit == data.select(data.timed).time_unit == data.select_genes([0]).time_unit == "minutes"
    assert Dataset.concatenate([steady, data]).time_unit == "minutes"
    assert steady.time_unit is read(mixed.assign(time=["", "", "0", "1", "2", "3"])).time_unit is None


def test_cells_have_a_unit_of_time():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(5, (160, 3)), columns=GENES)
    data = read(counts.assign(perturbation=["control", "G1"] * 80, time=np.repeat(["0h", "1h"], 80)), time="time")
    assert data.time_unit == data.parts.time_unit == "minutes"


def test_a_time_is_used_only_when_asked_for():
    frame = table(["control", "G1"] * 4, hours=[0, 0, 5, 5] * 2, replicate=[1] * 4 + [2] * 4)
    assert "--time hours" in read(frame).summary()
    assert read(frame).times is None
    assert read(frame, time="hours").series[:5] == ("control/1", "G1/1", "control/1", "G1/1", "control/2")
    assert set(read(frame.assign(replicate=range(8)), time="hours").series) == {"control", "G1"}


def test_controls_before_the_only_perturbation_start_its_course():
    assert set(read(table(["control", "G1", "G1"], time=[0, 1, 4]), time="time").series) == {"G1"}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"series": "a", "time": ["0", "30", "2h"]}, {}, "unit"),
        ({"series": "a", "time": ["0", "early", "late"]}, {}, "cannot read early"),
        ({"series": "a", "time": ["0", "", "2"]}, {}, "without a time"),
        ({"series": ["a", "a", ""], "time": [0, 1, 2]}, {}, "no series"),
        ({"time": 5}, {"time": "time"}, "only one time point"),
        ({"time": 5}, {"time": "hour"}, "no such column"),
    ],
)
def test_what_is_ambiguous(columns, options, message):
    with pytest.raises(InputError, match=message):
        read(table(["control", "G1", "G1"], **columns), **options)


def test_series_of_different_files_stay_apart():
    parts = [table(["control", "stimulus"], seed, series="a", time=[0, 1]) for seed in range(2)]
    parts.append(table(["control", "G1"], 2))
    for data in (read(parts), Dataset.concatenate([read(part) for part in parts])):
        assert data.series == ("1:a", "1:a", "2:a", "2:a", "", "")
        assert data.controls.tolist() == [True, False] * 3


def test_a_course_has_the_mode_of_its_end():
    frame = table(["control"] * 3 + ["G1"] * 4 + ["G1+stimulus"], time=[0, 1, 3, 0, 1, 2, 3, None])
    frame.loc[3:, "G1"] = [100, 70, 45, 40, 900]
    assert {condition[0].mode for condition in read(frame, time="time").conditions[3:]} == {"knockdown"}


def test_a_stimulus_is_no_gene_unless_one_has_that_name():
    frame = table(["control", "Stimulus_2", "stimulus+G1", "stimulus", "unknown", "no stimulus"])
    data = read(frame)
    assert (data.perturbed, data.stimulated.tolist()) == (("G1",), [False, True, True, True, False])
    named = read(frame.iloc[[0, 3]].rename(columns={"G3": "stimulus"}))
    assert (named.perturbed, named.stimulated) == (("stimulus",), None)
    with pytest.raises(InputError, match="never a control"):
        read(frame, control="stimulus")


def test_an_unlabelled_table_can_be_called_stimuli():
    frame = table([""] * 30)[GENES].round()
    with pytest.raises(InputError, match="--label stimulus"):
        read(frame)
    assert read(frame, label="stimulus").stimulated.tolist() == [True] * 30


def test_cells_are_pooled_by_time():
    counts = pd.DataFrame(np.random.default_rng(0).poisson(5, (240, 3)), columns=GENES)
    data = read(counts.assign(perturbation=["control", "G1"] * 120, day=np.repeat([0, 1, 3], 80)), time="day")
    assert (data.cells.tolist(), data.times.tolist()) == ([40] * 6, [0, 0, 1, 1, 3, 3])
    assert set(data.select(data.times == 1).parts.times) == {1}


def test_dream_courses_as_they_are(write):
    def course(times):
        return "".join(f"{time}\t0.{time + 1}\t0.5\n" for time in times)

    dream4 = write('"Time"\t"G1"\t"G2"\n' + ("\n" + course(range(0, 1001, 50))) * 2)
    knockouts = write("G1\tG2\n0\t0.4\n0.3\t0\n", "insilico_size2_1_knockouts.tsv")
    data = read([dream4, knockouts])
    assert data.stimulated.tolist() == ([False] + [True] * 10 + [False] * 10) * 2 + [False] * 2
    assert (len(set(data.series)), data.controls.sum(), data.perturbed) == (3, 2, ("G1", "G2"))
    designed = read([dream4, knockouts], design=pd.DataFrame({"perturbation": ["G1", "G2"], "mode": "knockout"}))
    assert (designed.series, designed.conditions) == (data.series, data.conditions)
    data = read(write("Time\tG1\tG2\n" + course(range(0, 201, 10)) * 2))
    assert (data.stimulated.tolist(), data.controls.any()) == (([True] + [False] * 20) * 2, False)


def test_the_digest_covers_times_and_stimuli(mixed):
    later = mixed.replace({"time": {"1d": "2d"}})
    longer = mixed.assign(perturbation=[*mixed["perturbation"][:-1], "stimulus"])
    assert len({read_inputs(frame, resolve({})).digest() for frame in (mixed, later, longer)}) == 3


def test_the_papers_method_keeps_to_steady_states(mixed):
    settings = resolve({"preset": "paper"})
    assert len(read_inputs(mixed, settings).data.conditions) == 2
    with pytest.raises(InputError, match="needs steady states"):
        read_inputs(mixed[2:], settings)

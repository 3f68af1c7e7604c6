"""Effects in studies with time courses and stimuli, whose true responses are planted."""

import numpy as np
import pandas as pd
import pytest

from rids_torch.de.analysis import analyse_effects
from rids_torch.de.estimate import estimate_effects
from rids_torch.de.tables import effect_tables
from rids_torch.io.read import read

GENES = [f"G{number}" for number in range(40)]


def samples(label, times, seed, replicates=3, drift=0.0, **slopes):
    """Log values, of which the named genes move by a slope for each unit of time. A steady state lies at 1."""
    time = np.repeat(times, replicates).astype(float)
    elapsed = np.nan_to_num(time, nan=1.0)
    noise = np.random.default_rng(seed).normal(0, 0.1, (len(time), len(GENES)))
    frame = pd.DataFrame(8 + noise + drift * elapsed[:, None], columns=GENES)
    for gene, slope in slopes.items():
        frame[gene] += slope * elapsed
    return frame.assign(perturbation=label, series=np.where(np.isnan(time), "", label), time=time)


def findings(*frames):
    data = read(pd.concat(frames, ignore_index=True), scale="log", mode="knockout")
    effects = estimate_effects(data)
    return effects, *analyse_effects(data, effects)


def called(table):
    return set(table[table["qvalue"] < 0.001][["perturbation", "time", "gene"]].itertuples(index=False, name=None))


def test_a_knockout_is_compared_with_the_controls_of_its_time():
    courses = samples("control", [0, 1, 2], 0, drift=1), samples("G0", [0, 1, 2], 1, drift=1, G0=-2, G1=1)
    effects, _, tables = findings(*courses)
    assert called(tables["effects"]) == {("G0", time, gene) for time in (1, 2) for gene in ("G0", "G1")}
    assert tables["perturbations"][["time", "flag"]].to_numpy().tolist() == [[0, ""], [1, ""], [2, ""]]
    np.testing.assert_allclose(effects.log2fc[:, :3], [[-4, 2, 0]], atol=0.3)
    data = read(pd.concat(courses, ignore_index=True), scale="log", mode="knockout")
    assert effect_tables(data, effects, 3)["effects"]["gene"].tolist() == ["G0"] * 3


@pytest.mark.parametrize("label", ["G9", "stimulus"])
@pytest.mark.parametrize("start", ["control", "its own"])
def test_a_lasting_response_is_found_against_the_baseline_without_replicates(label, start):
    course = samples(label, range(7), 0, replicates=1, G1=2)
    course.loc[0, "perturbation"] = "control" if start == "control" else label
    table = findings(course)[2]["effects"].query("gene == 'G1'")
    np.testing.assert_allclose(table["log2fc"], 2 * np.arange(1, 7), atol=0.5)
    assert (table["qvalue"] < 0.1).all()


def test_courses_and_stimuli_leave_the_steady_tests_alone():
    steady = samples("control", [np.nan], 0, replicates=6), samples("G0", [np.nan], 1, G0=-3, G1=2)
    others = samples("G0", [0, 1], 2, G0=-1), samples("stimulus", [np.nan, 1, 2], 3, G5=2)
    _, summary, plain = findings(*steady)
    _, timed_summary, timed = findings(*steady, *others)
    assert "time" not in plain["effects"]
    rows = timed["effects"].query("perturbation == 'G0' and time != time")
    over_all_samples = ["mean"]
    pd.testing.assert_frame_equal(
        rows.drop(columns=["time", *over_all_samples]), plain["effects"].drop(columns=over_all_samples)
    )
    assert timed_summary["control_check"] == summary["control_check"]
    assert timed["perturbations"].query("perturbation == 'stimulus'")["up"].min() >= 1


def test_a_mutant_under_a_stimulus_is_compared_with_the_stimulus_alone():
    labels = {"control": {}, "stimulus": {"G5": 2}, "G0+stimulus": {"G5": 2, "G0": -3}}
    frames = [samples(label, [np.nan], seed, **slopes) for seed, (label, slopes) in enumerate(labels.items())]
    table = findings(*frames)[2]["effects"]
    assert called(table.assign(time=0)) == {("G0+stimulus", 0, "G0"), ("stimulus", 0, "G5")}
    assert "time" not in table


def test_a_study_of_stimuli_alone_has_a_level_and_a_noise():
    effects, summary, tables = findings(samples("stimulus", [np.nan], 0, replicates=30))
    assert (effects.conditions, len(tables["effects"]), summary["control_check"]) == ((), 0, None)
    np.testing.assert_allclose(effects.control, 8, atol=0.1)
    np.testing.assert_allclose(effects.noise, 0.1, rtol=0.4)


def test_pooled_cells_at_each_time():
    day, mutant = np.repeat([0, 1, 2], 200), np.tile([False, True], 300)
    means = np.full((600, len(GENES)), 5.0)
    means[mutant & (day == 2), 1] = 15
    cells = pd.DataFrame(np.random.default_rng(0).poisson(means), columns=GENES)
    data = read(cells.assign(perturbation=np.where(mutant, "X", "control"), day=day), time="day")
    tables = effect_tables(data, estimate_effects(data))
    assert called(tables["effects"]) == {("X", 2, "G1")}
    assert tables["perturbations"]["cells"].tolist() == [100] * 3

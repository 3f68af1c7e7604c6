"""Steering, against the simulator's own double knockouts and against a search of every pair."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import rids_torch as rt
from rids_torch.analysis import steering
from rids_torch.cli import main
from rids_torch.io.knowledge.goal import read_goal

STUDY = rt.simulate(20, 20, degree=3, noise=0.005, signed=True)


@pytest.fixture(scope="module")
def result():
    return rt.fit(STUDY.expression, device="cpu")


def goal_of(pair):
    """The true state under a knockout of the pair, without those two genes."""
    goal = pd.Series(STUDY.system.steady_states([pair])[0], STUDY.genes)
    return goal.drop(goal.index[list(pair)])


@pytest.fixture(scope="module")
def pairs():
    hubs = np.argsort(-np.abs(STUDY.A.toarray()).sum(0))[:4]
    return list(combinations(sorted(map(int, hubs)), 2))


def test_it_names_the_pair_that_made_the_state(result, pairs):
    for pair in pairs:
        table = result.steer(goal_of(pair))
        assert table["perturbation"][0] == "+".join(STUDY.genes[gene] for gene in pair)
        assert table["distance"].is_monotonic_increasing and table["untested"][0] == ""


def test_a_short_shortlist_finds_what_predicting_every_pair_finds(result, pairs, monkeypatch):
    monkeypatch.setattr(steering, "_SHORTLIST", 4)
    goal, noise = goal_of(pairs[0]), pd.Series(result._run.model.noise, result.genes)
    predicted = result.predict(["+".join(pair) for pair in combinations(STUDY.genes, 2)])
    best = result.steer(goal).iloc[0]
    assert best["perturbation"] == ((predicted - goal) / noise).pow(2).mean(axis=1).idxmin()


def test_a_goal_out_of_reach_warns(result):
    with pytest.warns(UserWarning, match="no perturbation gets much nearer"):
        result.steer(dict.fromkeys(STUDY.genes, 1000.0))


def test_an_overexpression_is_offered_on_request_and_marked_as_untested(result, pairs):
    label = f"{STUDY.genes[pairs[0][0]]}_OE"
    best = result.steer(result.predict(label), 1, overexpress=True).iloc[0]
    assert best["perturbation"] == best["untested"] == label


@pytest.mark.parametrize(
    ("goal", "n", "cause"),
    [
        ({"G1": 1.0, "NOPE": 2.0}, 2, "NOPE"),
        ({"G1": -1.0}, 2, "not changes"),
        ({"G1": "high"}, 2, "not a number"),
        ({"G1": np.nan}, 2, "finite level"),
        (pd.Series([1.0, 2.0], ["G1", "G1"]), 2, "more than once"),
        ({"G1": 1.0}, 4, "from 1 to 3"),
    ],
)
def test_a_bad_goal_is_refused(result, goal, n, cause):
    with pytest.raises(rt.InputError, match=cause):
        result.steer(goal, n)


@pytest.mark.parametrize("layout", ["header", "no header", "one row"])
def test_the_command_reads_a_goal_from_a_file(result, pairs, layout, tmp_path, capsys):
    goal = goal_of(pairs[0]).rename_axis("gene").rename("level")
    (goal.to_frame().T if layout == "one row" else goal).to_csv(tmp_path / "goal.csv", header=layout != "no header")
    result.save(tmp_path / "run")
    with pytest.raises(SystemExit) as stop:
        main(["steer", str(tmp_path / "run"), "--goal", str(tmp_path / "goal.csv"), "-n", "2"])
    label, distance, _ = capsys.readouterr().out.splitlines()[1].split("\t")
    expected = result.steer(goal).iloc[0]
    assert not stop.value.code and label == expected["perturbation"]
    assert float(distance) == pytest.approx(expected["distance"], rel=1e-3)


@pytest.mark.parametrize(
    "text", ["level,gene\n0.5,G3\n0.2,G4\n", "0.5,G3\n0.2,G4\n", ",note,gene,rank,level\n0,a,G3,1,0.5\n1,b,G4,2,0.2\n"]
)
def test_a_goals_columns_may_come_in_any_order_and_among_others(text, tmp_path):
    (tmp_path / "goal.csv").write_text(text)
    assert read_goal(tmp_path / "goal.csv", STUDY.genes).to_dict() == {"G3": 0.5, "G4": 0.2}

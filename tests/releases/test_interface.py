"""No name, argument, flag, column or key of a release is lost, and none has moved."""

import json

import pytest

import rids_torch as rt

from .interface import FIXTURES, fit_study, interface, paths_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COMMAND_LINES = [line for file in sorted(FIXTURES.glob("*/commands.txt")) for line in file.read_text().splitlines()]


@pytest.fixture(scope="module")
def today():
    return interface(fit_study())


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*/interface.json")), ids=lambda file: file.parent.name)
def test_all_that_a_release_offered_is_still_there(file, today):
    offered = json.loads(file.read_bytes())
    lost = {place: sorted(set(names) - set(today.get(place, ()))) for place, names in offered.items()}
    assert {place: names for place, names in lost.items() if names} == {}


def test_a_star_import_gives_every_public_name():
    names = {}
    exec("from rids_torch import *", names)
    assert set(rt.__all__) <= set(names) and isinstance(rt.__version__, str)


@pytest.mark.parametrize("line", COMMAND_LINES, ids=lambda line: line.split()[0])
def test_each_flag_takes_what_it_took(rids, line):
    """The flags are parsed before --help is obeyed, as the unknown one shows."""
    assert rids(*line.split(), "--help").status == 0
    assert rids(*line.split(), "--unknown", "--help").status == 2


@pytest.mark.parametrize(
    ("run", "data", "gold"),
    [
        ("release-1/default", "release-1/study/expression.tsv", "release-1/study/gold.tsv"),
        ("release-2/courses", "release-2/courses-study/expression.tsv", None),
    ],
)
def test_the_same_fit_writes_every_file_and_key_that_it_wrote(run, data, gold, tmp_path):
    rt.fit(FIXTURES / data, gold=gold and FIXTURES / gold, holdout=True, steps=30, out=tmp_path)
    then, now = (paths_in(json.loads((folder / "run.json").read_bytes())) for folder in (FIXTURES / run, tmp_path))
    assert set(then) <= set(now)
    for file in (FIXTURES / run).glob("*.tsv"):
        columns_then, columns_now = (each.read_text().split("\n")[0].split() for each in (file, tmp_path / file.name))
        assert set(columns_then) <= set(columns_now)
    assert (tmp_path / "edges.tsv").read_text().startswith("source\ttarget\tweight\tscore\tqvalue")

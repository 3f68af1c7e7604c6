"""Two real ranks on loopback. One launch plays every scene of ranks.py, so each also follows a failed or whole fit."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import rids_torch as rt


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """By scene, what the first rank and the second came to."""
    folder = tmp_path_factory.mktemp("ranks")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", f"--master-port={port}"]
    command += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", Path(__file__).with_name("ranks.py")]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as job:
        try:
            _, log = job.communicate(timeout=300)
        finally:
            job.terminate()  # unlike a kill, this lets torchrun end its ranks
    assert job.returncode == 0, log
    first, second = (json.loads((folder / f"rank-{rank}.json").read_text()) for rank in (0, 1))
    return {scene: (first[scene], second[scene]) for scene in first}


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ("other_values", "different data"),
        ("other_settings", "different data or settings"),
        ("other_judge", "different data or settings"),
        ("taken_folder", "already holds"),
    ],
)
def test_every_rank_refuses(outcomes, scene, cause):
    for outcome in outcomes[scene]:
        assert re.match(f"InputError: .*{cause}", str(outcome))


def test_a_rank_that_leaves_is_missed_at_once(outcomes):
    stayed, _ = outcomes["one_rank_leaves"]
    assert re.match("RankError: rank 0 lost touch.*--resume", stayed)


def test_ranks_meet_again_and_again_whichever_comes_first(outcomes):
    expected = [[[number, 0], [number, 1]] for number in range(12)]
    assert outcomes["many_meetings"] == (expected, expected)
    assert outcomes["nothing_left_behind"] == (True, True)


@pytest.mark.parametrize("scene", ["fit", "callers_group"])
def test_a_later_fit_gives_each_rank_the_network_of_one_process(outcomes, scene, fit_small):
    alone = fit_small(rt.simulate(8, 8, degree=2, noise=0.01, signed=True).expression, steps=10)
    first, second = outcomes[scene]
    assert first == second == pytest.approx(alone.edges["weight"].tolist(), rel=1e-4, abs=1e-6)


def test_each_rank_has_the_chances_and_the_evidence_of_one_process(outcomes, fit_small):
    alone = fit_small(rt.simulate(8, 8, degree=2, noise=0.01, signed=True).expression, steps=10).evidence.fillna(0)
    first, second = outcomes["reasons"]
    assert first == second == {name: pytest.approx(own.tolist(), abs=1e-4) for name, own in alone.items()}

"""Two real ranks on loopback. One launch runs every scenario of ranks.py, so each also follows another fit."""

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
    """The outcomes of rank 0 and rank 1, by scenario."""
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
    return {scenario: (first[scenario], second[scenario]) for scenario in first}


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ("other_values", "different data"),
        ("other_cells", "different data"),
        ("other_labels", "different data"),
        ("one_bad_task", "item 41 is damaged"),
        ("other_settings", "different data or settings"),
        ("other_classifier", "different data or settings"),
        ("taken_folder", "already holds"),
    ],
)
def test_every_rank_refuses(outcomes, scenario, cause):
    for outcome in outcomes[scenario]:
        assert re.match(f"InputError: .*{cause}", str(outcome))


def test_ranks_that_share_the_cells_and_the_tests_get_the_effects_of_one_process(outcomes):
    for together, alone in outcomes["shared_cells"]:
        assert len(alone) == 6 * 40 and together == pytest.approx(alone, rel=1e-9)


def test_ranks_that_each_sum_some_groups_of_sparse_cells_get_exactly_the_sums_of_one_process(outcomes):
    for together, alone in outcomes["sparse_sums"]:
        assert len(alone[0][0]) == 40 and together == alone


def test_one_rank_may_have_used_the_study_before(outcomes):
    first, second = outcomes["used_on_one_rank"]
    assert first == second and isinstance(first, int) and first > 0


def test_ranks_may_send_different_numbers_of_large_arrays(outcomes):
    expected = [[[40_000, 799_980_000]], [[40_000, 1_599_960_000], [40_001, 1_600_040_000]]]
    assert list(outcomes["large_arrays"]) == [expected, expected]


def test_a_rank_that_leaves_is_noticed_at_once(outcomes):
    stayed, _ = outcomes["one_rank_leaves"]
    assert re.match("RankError: rank 0 lost touch.*--resume", stayed)


def test_ranks_form_group_after_group_whichever_comes_first(outcomes):
    expected = [[[number, 0], [number, 1]] for number in range(12)]
    assert outcomes["repeated_groups"] == (expected, expected)
    assert outcomes["nothing_left_behind"] == (True, True)


@pytest.fixture(scope="module")
def single_process(fit_small):
    return fit_small(rt.simulate(8, 8, degree=2, noise=0.01, signed=True).expression, steps=10)


@pytest.mark.parametrize("scenario", ["fit", "callers_group"])
def test_a_later_fit_gives_each_rank_the_network_of_one_process(outcomes, scenario, single_process):
    first, second = (outcome["weights"] for outcome in outcomes[scenario])
    assert first == second == pytest.approx(single_process.edges["weight"].tolist(), rel=1e-4, abs=1e-6)


def test_each_rank_has_the_probabilities_and_the_evidence_of_one_process(outcomes, single_process):
    expected = single_process.evidence.fillna(0)
    first, second = (outcome["evidence"] for outcome in outcomes["fit"])
    assert first == second == {name: pytest.approx(column.tolist(), abs=1e-4) for name, column in expected.items()}

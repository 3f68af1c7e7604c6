import pytest
import torch

import rids_torch as rt
from rids_torch.fitting import resources
from rids_torch.fitting.team import Team
from rids_torch.settings import resolve

ALONE = Team(torch.device("cpu"))


def test_a_fit_too_large_is_refused_before_anything_is_written(fit_small, tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 1000)
    with pytest.raises(rt.InputError, match=r"12 genes × 12 regulators.*GB of memory"):
        fit_small(out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_human_scale_fits_in_6_gb_with_a_regulator_list_and_one_process(monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 6e9)
    resources.require_memory((301, 20_000, 2_000), resolve({}), ALONE)
    with pytest.raises(rt.InputError, match=r"need about \d\d\.\d GB of memory, and 6.0 GB is free"):
        resources.require_memory((301, 20_000, 20_000), resolve({}), ALONE)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "8")
    with pytest.raises(rt.InputError, match="GB of memory"):
        resources.require_memory((301, 20_000, 2_000), resolve({}), ALONE)


@pytest.mark.parametrize(
    ("shape", "processes", "advice", "useless"),
    [
        ((300, 20_000, 20_000), 1, "--regulators", "replicates"),
        ((50_000, 100, 100), 1, "--assay single-cell", "--regulators"),
        ((4_000, 20_000, 10), 1, "variable genes", "--regulators"),
        ((300, 20_000, 2_000), 8, "8 processes.*start fewer", "--regulators"),
    ],
)
def test_the_advice_fits_the_cause(shape, processes, advice, useless, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 6e9)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(processes))
    with pytest.raises(rt.InputError, match=advice) as refusal:
        resources.require_memory(shape, resolve({}), ALONE)
    assert useless not in str(refusal.value)


JOB = "slurm/uid_1/job_7"
CGROUPS = {
    "v2, limit on the job": {
        "self": f"0::/{JOB}/step_0/task_0",
        f"{JOB}/step_0/task_0/memory.max": "max",
        f"{JOB}/step_0/memory.max": "9000",
        f"{JOB}/step_0/memory.stat": "anon 100\nshmem 0",
        f"{JOB}/memory.max": "5000",
        f"{JOB}/memory.stat": "anon 900\nfile 3500\nshmem 100",
        "slurm/uid_1/job_8/memory.max": "10",
    },
    "v1, beside an empty v2": {
        "self": f"5:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n0::/",
        "memory/memory.limit_in_bytes": "9223372036854771712",
        "memory/other/memory.limit_in_bytes": "10",
        f"memory/{JOB}/memory.limit_in_bytes": "5000",
        f"memory/{JOB}/memory.stat": "rss 0\ntotal_cache 3500\ntotal_rss 1000\ntotal_shmem 0",
    },
    "a container that is told the host's path": {
        "self": "4:memory:/docker/abc",
        "memory/memory.limit_in_bytes": "5000",
        "memory/memory.stat": "total_rss 1000\ntotal_shmem 0",
    },
}


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return lay_out


@pytest.mark.parametrize("layout", CGROUPS)
def test_the_tightest_group_above_the_process_counts_and_cached_files_do_not(cgroups, layout):
    cgroups(CGROUPS[layout])
    assert resources.free_memory() == 4000


def test_without_groups_or_limits_the_machine_counts(cgroups):
    assert resources.free_memory() > 10**6
    cgroups({"self": "0::/", "memory.max": "max"})
    assert resources.free_memory() > 10**6
    cgroups({"memory.max": "1000000"})  # less than this process holds
    assert resources.free_memory() == 0

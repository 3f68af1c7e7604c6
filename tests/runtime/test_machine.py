import pytest

from rids_torch.runtime import machine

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
    "a container that is given the host's path": {
        "self": "4:memory:/docker/abc",
        "memory/memory.limit_in_bytes": "5000",
        "memory/memory.stat": "total_rss 1000\ntotal_shmem 0",
    },
}


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return lay_out


@pytest.mark.parametrize("layout", CGROUPS)
def test_the_tightest_group_above_the_process_counts_and_cached_files_do_not(cgroups, layout):
    cgroups(CGROUPS[layout])
    assert machine.free_memory() == 4000


def test_without_groups_or_limits_the_machine_counts(cgroups):
    assert machine.free_memory() > 10**6
    cgroups({"self": "0::/", "memory.max": "max"})
    assert machine.free_memory() > 10**6
    cgroups({"memory.max": "1000000"})  # less than this process holds
    assert machine.free_memory() == 0


@pytest.mark.parametrize(
    ("files", "slurm", "cores"),
    [
        ({}, "", 8),
        ({}, "3", 3),
        ({}, "64", 8),
        ({"self": f"0::/{JOB}/step", f"{JOB}/step/cpu.max": "max 100000", f"{JOB}/cpu.max": "150000 100000"}, "", 2),
        ({"self": "5:cpu,cpuacct:/a", "cpu/a/cpu.cfs_quota_us": "400000", "cpu/a/cpu.cfs_period_us": "100000"}, "", 4),
        ({"self": "5:cpu,cpuacct:/a", "cpu/a/cpu.cfs_quota_us": "-1", "cpu/a/cpu.cfs_period_us": "100000"}, "", 8),
    ],
)
def test_the_fewest_cores_that_affinity_slurm_or_a_quota_allows(cgroups, monkeypatch, files, slurm, cores):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    cgroups(files)
    assert machine.usable_cores() == cores

import pytest
import torch

import rids_torch as rt
from rids_torch.fitting import resources
from rids_torch.runtime.distributed import ProcessGroup
from rids_torch.settings import resolve

ALONE = ProcessGroup(torch.device("cpu"))


def test_a_fit_too_large_is_refused_before_anything_is_written(fit_small, tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 1000)
    with pytest.raises(rt.InputError, match=r"12 genes × 12 regulators.*GB of memory"):
        fit_small(out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_human_scale_and_a_genome_wide_screen_fit_in_6_gb_unless_a_is_dense(monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 6e9)
    resources.require_memory((301, 20_000, 20_000), resolve({}), ALONE)
    resources.require_memory((2_040, 8_000, 8_000), resolve({}), ALONE)
    with pytest.raises(rt.InputError, match=r"need about \d\d\.\d GB of memory, and 6.0 GB is free"):
        resources.require_memory((301, 20_000, 20_000), resolve({"preset": "paper"}), ALONE)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "8")
    with pytest.raises(rt.InputError, match="GB of memory"):
        resources.require_memory((301, 20_000, 2_000), resolve({}), ALONE)


def test_the_largest_benchmark_is_allowed_on_a_machine_of_16_gb_unless_it_is_trained_in_float64(monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 12e9)
    resources.require_memory((9_901, 9_900, 9_900), resolve({}), ALONE)
    with pytest.raises(rt.InputError, match="GB of memory"):
        resources.require_memory((9_901, 9_900, 9_900), resolve({"dtype": "float64"}), ALONE)


@pytest.mark.parametrize(
    ("shape", "preset", "processes", "advice", "useless"),
    [
        ((300, 20_000, 20_000), "paper", 1, "--regulators", "replicates"),
        ((500_000, 100, 100), "default", 1, "--assay single-cell", "--regulators"),
        ((4_000, 20_000, 10), "default", 1, "variable genes", "--regulators"),
        ((300, 20_000, 2_000), "default", 8, "8 processes.*start fewer", "--regulators"),
    ],
)
def test_the_advice_fits_the_cause(shape, preset, processes, advice, useless, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 6e9)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(processes))
    with pytest.raises(rt.InputError, match=advice) as refusal:
        resources.require_memory(shape, resolve({"preset": preset}), ALONE)
    assert useless not in str(refusal.value)

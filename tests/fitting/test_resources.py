import pytest
import torch

import rids_torch as rt
from rids_torch.fitting import resources
from rids_torch.fitting.team import Team
from rids_torch.settings import resolve

ALONE = Team(torch.device("cpu"))


def test_a_fit_too_large_is_refused_before_anything_is_written(fit_small, tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "free_memory", lambda: 1000)
    with pytest.raises(rt.InputError, match=r"12 genes × 12 regulators.*GB of memory.*--regulators"):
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


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_LIMITS", (tmp_path / "limit", tmp_path / "absent"))
    (tmp_path / "limit").write_text("max\n")
    assert resources.free_memory() > 10**6
    (tmp_path / "limit").write_text("1000000\n")
    assert resources.free_memory() < 10**6

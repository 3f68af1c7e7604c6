"""A run folder that is damaged, or on a file system without locks."""

import errno
import os

import pytest

import rids_torch as rt


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("run.json", lambda content: content[:100]),
        ("run.json", lambda content: b'{"format": 1, "settings": 3}'),
        ("model.safetensors", lambda content: content[:100]),
        ("edges.tsv", lambda content: b""),
    ],
)
def test_resume_replaces_a_damaged_run_only_with_force(name, damage, fit_small, small_study, run_copy, run_files):
    intact = run_files(run_copy)
    (run_copy / name).write_bytes(damage(intact[name]))
    damaged = run_files(run_copy)
    options = {"out": run_copy, "gold": small_study / "gold.tsv", "resume": True}
    with pytest.raises(rt.InputError, match=f"{name}.*damaged.*--force"):
        fit_small(**options)
    assert run_files(run_copy) == damaged
    fit_small(**options, force=True)
    assert run_files(run_copy) == intact


@pytest.fixture
def refuse_locks(monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def with_error(number):
        def refuse(*arguments):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(fcntl, "flock", refuse)
        monkeypatch.setattr(fcntl, "lockf", refuse)

    return with_error


@pytest.mark.parametrize("error", ["ENOLCK", "EOPNOTSUPP", "ENOSYS"])
def test_a_file_system_without_locks_takes_a_run_with_a_warning(error, refuse_locks, unbroken_run, tmp_path):
    result = rt.load(unbroken_run)
    refuse_locks(getattr(errno, error))
    with pytest.warns(UserWarning, match="(?i)lock"):
        result.save(tmp_path)
    assert rt.load(tmp_path).edges.equals(result.edges)
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]

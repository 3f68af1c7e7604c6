"""Overwriting, interrupting and resuming never lose a run."""

import errno
import os
import shutil
from contextlib import closing
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import rids_torch as rt
from rids_torch.output.run_folder import RunFolder
from rids_torch.training import per_gene as training

QUICK = {"preset": "paper", "solver": "exact", "chunk": 6}


class TanhPower(torch.nn.Module):
    def __init__(self, power=1.0, knee=1.0):
        super().__init__()
        self.power = power
        self.register_buffer("knee", torch.tensor(knee))

    def forward(self, x):
        return torch.tanh(x / self.knee) ** self.power


@pytest.fixture
def trained_chunks(monkeypatch):
    """The chunks that are trained from now on."""
    chunks, train_chunk = [], training._train_chunk

    def counted(task, chunk, *rest):
        chunks.append(chunk)
        return train_chunk(task, chunk, *rest)

    monkeypatch.setattr(training, "_train_chunk", counted)
    return chunks


@pytest.fixture
def interrupt(fit_small, tmp_path, monkeypatch):
    """A function that leaves a run in ``tmp_path``, interrupted after some checkpoints."""

    def run(after=1, **options):
        save, saved = RunFolder.save, []

        def save_and_stop(*arguments):
            saved.append(save(*arguments))
            if len(saved) == after:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(RunFolder, "save", save_and_stop)
            fit_small(**{"out": tmp_path} | options)

    return run


def test_a_run_is_replaced_only_with_force(fit_small, run_copy, unbroken_run, run_files):
    with pytest.raises(rt.InputError, match=r"already holds run.json.*--force"):
        fit_small("a file that is not even opened", out=run_copy)
    with pytest.raises(rt.InputError, match="already holds"):
        rt.load(run_copy).save(run_copy)
    assert run_files(run_copy) == run_files(unbroken_run)

    user_files = [run_copy / name for name in ("notes.txt", "checkpoints/mine.part", "events.out.tfevents.1.mine")]
    for file in (*user_files, run_copy / "report.html"):
        file.parent.mkdir(exist_ok=True)
        file.write_text("earlier")
    old_events = set(run_copy.glob("*.rids"))
    fit_small(out=run_copy, force=True, **QUICK)
    assert rt.load(run_copy).info["settings"]["preset"] == "paper"
    assert [file.read_text() for file in user_files] == ["earlier"] * 3
    assert not any(file.exists() for file in (*old_events, run_copy / "report.html"))


def test_the_old_run_outlives_a_forced_fit_that_stops(interrupt, run_copy, unbroken_run, run_files):
    interrupt(out=run_copy, force=True, **QUICK)
    assert run_files(run_copy) == run_files(unbroken_run)


def test_every_state_that_a_kill_can_leave_resumes_to_the_same_run(fit_small, run_copy, run_files, monkeypatch):
    """The folder is copied before each change to it, while a new run replaces an old one."""
    states, old = [], run_files(run_copy)

    def with_snapshot(change):
        def call(*arguments, **options):
            states.append(shutil.copytree(run_copy, run_copy.with_name(f"state-{len(states)}")))
            return change(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, with_snapshot(getattr(os, name)))
        fit_small(out=run_copy, force=True, **QUICK)
    new = run_files(run_copy)
    distinct = {frozenset(str(file.relative_to(state)) for file in state.rglob("*")): state for state in states}
    assert len(distinct) > 15
    for state in distinct.values():
        assert not (state / "run.json").exists() or run_files(state) in (old, new)
        fit_small(out=state, force=True, resume=True, **QUICK)
        assert run_files(state) == new
        assert not (state / "rids-checkpoints").exists()


def test_resume_trains_only_what_is_missing_or_damaged(
    interrupt, fit_small, trained_chunks, small_study, unbroken_run, run_files, tmp_path
):
    interrupt(after=2)
    with pytest.raises(rt.InputError, match=r"unfinished run.*--resume"):
        fit_small(out=tmp_path)
    with pytest.raises(rt.InputError, match="--resume"):
        rt.load(tmp_path)
    part = tmp_path / "rids-checkpoints/chunk-0.part"
    content = bytearray(part.read_bytes())
    content[-40] ^= 1
    part.write_bytes(content)
    trained_chunks.clear()
    fit_small(out=tmp_path, resume=True, gold=small_study / "gold.tsv")  # which the first attempt lacked
    assert trained_chunks == [0, 2]
    assert run_files(tmp_path) == run_files(unbroken_run)
    resumed, whole = (EventAccumulator(str(run)).Reload().Scalars("live/loss") for run in (tmp_path, unbroken_run))
    assert [(point.step, point.value) for point in resumed] == [(point.step, point.value) for point in whole]


def test_resume_in_the_held_out_fit_with_a_learned_response(interrupt, fit_small, run_files, tmp_path):
    options = {"holdout": True, "response": "spline", "chunk": 6}
    interrupt(after=3, **options)
    fit_small(out=tmp_path, resume=True, **options)
    fit_small(out=tmp_path / "whole", **options)
    assert run_files(tmp_path) == run_files(tmp_path / "whole")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 30}, "its steps was 20, not 30"),
        ({"regulators": ["G1", "G2"]}, "data, regulators or prior"),
        ({"response": TanhPower(power=2.0)}, "response module"),
        ({"response": TanhPower(knee=2.0)}, "response module"),
        ({"response": "hill"}, "its response was custom:TanhPower, not hill"),
    ],
)
def test_only_the_same_fit_resumes(interrupt, fit_small, tmp_path, change, message):
    options = QUICK | {"response": TanhPower()}
    interrupt(**options)
    with pytest.raises(rt.InputError, match=message):
        fit_small(out=tmp_path, resume=True, **options | change)
    assert len(fit_small(out=tmp_path, resume=True, **options).edges)


def test_a_later_version_accepts_a_finished_run_but_not_checkpoints(
    interrupt, fit_small, trained_chunks, run_copy, tmp_path, monkeypatch
):
    interrupt(**QUICK)
    trained_chunks.clear()
    monkeypatch.setattr("rids_torch.output.record.__version__", "99")
    assert fit_small(out=run_copy, resume=True).info["versions"]["rids-torch"] == rt.__version__
    with pytest.raises(rt.InputError, match=f"rids-torch was {rt.__version__}, not 99"):
        fit_small(out=tmp_path, resume=True, **QUICK)
    assert trained_chunks == []


def test_a_finished_run_does_not_resume_with_another_gold_standard(fit_small, small_study, run_copy):
    assert fit_small(out=run_copy, resume=True, gold=small_study / "gold.tsv").info["accuracy"]
    with pytest.raises(rt.InputError, match="another gold standard"):
        fit_small(out=run_copy, resume=True, gold=rt.simulate(12, 9, seed=1).gold)


def test_a_damaged_plan_is_named(interrupt, fit_small, tmp_path):
    interrupt(**QUICK)
    (tmp_path / "rids-checkpoints/plan.json").write_text("[1")
    with pytest.raises(rt.InputError, match=r"plan.json is damaged"):
        fit_small(out=tmp_path, resume=True, **QUICK)


def test_two_fits_cannot_share_a_folder(fit_small, tmp_path):
    with closing(RunFolder(tmp_path, {}, 0)), pytest.raises(rt.InputError, match="is writing"):
        fit_small(out=tmp_path, force=True)


def test_too_little_disk_is_refused_before_training(fit_small, trained_chunks, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(rt.InputError, match=r"needs about 23 MB.*has 0 MB"):
        fit_small(out=tmp_path)
    assert trained_chunks == []


def test_an_unwritable_folder_is_refused_before_training(fit_small, trained_chunks, tmp_path, monkeypatch):
    def denied(*arguments, **options):  # permission bits do not stop root
        raise PermissionError(errno.EACCES, "Permission denied")

    (tmp_path / "file").touch()
    with pytest.raises(rt.InputError, match="cannot write"):
        fit_small(out=tmp_path / "file/run")
    monkeypatch.setattr(Path, "write_bytes", denied)
    with pytest.raises(rt.InputError, match=r"cannot write.*Permission denied"):
        fit_small(out=tmp_path / "run")
    assert trained_chunks == []


@pytest.mark.parametrize("room", [100, 1000, 5000])  # bytes: too few for the plan, for the training, for the model
def test_a_disk_that_fills_up_is_an_error_and_resume_finishes(fit_small, run_files, tmp_path, room):
    resource = pytest.importorskip("resource")
    fit_small(out=tmp_path / "whole", **QUICK)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(rt.InputError, match=r"cannot write.*Free some space"):
            fit_small(out=tmp_path, **QUICK)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not (tmp_path / "run.json").exists()
    fit_small(out=tmp_path, resume=True, **QUICK)
    assert run_files(tmp_path) == run_files(tmp_path / "whole")

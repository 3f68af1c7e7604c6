"""Manage the folder of a run in progress: its lock, its checkpoints, resuming, and writing the finished run."""

from __future__ import annotations

import hashlib
import json
import shutil
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout
from safetensors.torch import load, save
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.io.formats.writing import atomic, write_text, writing
from rids_torch.output.run import CHECKPOINTS, EDGES, MODEL, RECORD, Run, read_run, write_run
from rids_torch.output.tables import EFFECTS, REPORT, recorded_digests, side_files
from rids_torch.output.tensorboard_log import EVENT_FILES, EventWriter, new_event_file, write_events

_PLAN = "plan.json"
_MOVING = "moving.json"  # the files of a finished run, while they are moved into place
_DIGEST_BYTES = 32  # of SHA-256
# How to describe a change in the entries of a plan that are digests, whose values would mean nothing to a user.
_DIGEST_CHANGES = {
    "digest": "its data, regulators or prior were different",
    "module": "its response module had another form or starting state",
    "judge": "its edge classifier was different",
    "gold": "it was scored on another gold standard, or on none (rids evaluate scores it on any)",
}


def refuse_taken(path: Path) -> None:
    """Raise ``InputError`` if a new run in this folder would overwrite a finished or an unfinished one."""
    with writing(path):
        checkpoints = path / CHECKPOINTS
        if (checkpoints / _PLAN).exists() and any(checkpoints.glob("*.part")):
            raise InputError(f"{path} holds an unfinished run; finish it with --resume, or start again with --force")
        for name in (RECORD, MODEL, EDGES, EFFECTS, REPORT):
            if (path / name).exists():
                raise InputError(f"{path} already holds {name}; choose another folder, or replace it with --force")


def _lock(path: Path) -> BaseFileLock | None:
    """Lock the folder against other fits. Return None if its file system has no locks, as on some cluster mounts."""
    lock = FileLock(path / ".lock")
    try:
        lock.acquire(blocking=False)
    except (OSError, NotImplementedError) as error:  # a Timeout is an OSError
        if not _has_locks(path):
            warnings.warn(
                f"the file system of {path} has no locks, so nothing stops a second fit from writing there; give "
                "each fit a folder of its own",
                stacklevel=3,
            )
            return None
        if isinstance(error, Timeout):
            raise InputError(f"another fit is writing to {path}; wait for it, or choose another folder") from None
        raise
    return lock


def _has_locks(path: Path) -> bool:
    """Return whether the file system supports locks.

    It tries a new private file, because some versions of filelock report every failure as a lock being held.
    """
    with TemporaryDirectory(dir=path, prefix=".lock-", ignore_cleanup_errors=True) as private:
        try:
            with FileLock(Path(private, "trial")).acquire(blocking=False):
                return True
        except (OSError, NotImplementedError):
            return False


class RunFolder:
    """The output folder of one fit, locked until ``close``.

    A run that is being replaced stays intact until the new one is ready.

    Args:
        path: the folder, which is created if need be.
        plan: the versions, settings and input digests of the fit, as sections of ``run.json``. A run resumes only
            under the same plan.
        needed: the disk space that the run needs, in bytes.
        force: replace a run that is already there.
        resume: continue a run that is already there.

    Attributes:
        finished: whether ``resume`` found the run already complete.
    """

    def __init__(self, path: Path, plan: dict, needed: int, *, force: bool = False, resume: bool = False) -> None:
        self.path = path
        self.checkpoints = path / CHECKPOINTS
        self.finished = False
        self.live_writer: EventWriter | None = None
        with writing(path):
            if path.exists() and not path.is_dir():
                raise InputError(f"{path} is a file, and a run needs a folder; choose another name")
            path.mkdir(parents=True, exist_ok=True)
            self.lock = _lock(path)
            try:
                plan = json.loads(json.dumps(plan))  # as it will be read back
                resumed = resume and self._resume(plan, force)
                if not resumed:
                    self._start(plan, needed, force)
            except BaseException:
                self.close()
                raise

    def _resume(self, plan: dict, force: bool) -> bool:
        """Return whether the folder holds a run of the same plan. Another plan is an error, unless ``force``."""
        if (self.checkpoints / _PLAN).exists():
            changes = self._changes_since_checkpoints(plan)
        elif (self.path / RECORD).exists():
            changes = self._changes_since_finished(plan, force)
            if not changes:
                self.finished = True
                self._clear_checkpoints()
        else:
            return False
        if changes and not force:
            raise InputError(
                f"cannot resume {self.path}: {'; '.join(changes)}. Give what it was started with, choose another "
                "folder, or start again with --force"
            )
        return not changes

    def _changes_since_checkpoints(self, plan: dict) -> list[str]:
        try:
            earlier = json.loads((self.checkpoints / _PLAN).read_bytes())
            earlier["input"].pop("gold", None)  # no checkpoint depends on it
            return _changes(earlier, plan)
        except (ValueError, AttributeError, TypeError, KeyError, RecursionError):
            return [f"{self.checkpoints / _PLAN} is damaged"]

    def _changes_since_finished(self, plan: dict, force: bool) -> list[str]:
        """Compare the plan with a finished run's. The whole run is read, since a damaged one is not finished."""
        try:
            earlier = read_run(self.path).info
        except InputError as error:
            if force:
                return [str(error)]
            raise InputError(f"cannot resume: {error}. To replace the run, add --force") from error
        if not force:  # checkpoints must not mix two versions' arithmetic, but a finished run is valid under any
            plan = plan | {"versions": {}}
        return _changes(earlier, plan)

    def _start(self, plan: dict, needed: int, force: bool) -> None:
        """Check that the folder is free and the disk has room, and write the plan of a new run."""
        if not force:
            refuse_taken(self.path)
        free = shutil.disk_usage(self.path).free
        if free < needed:
            raise InputError(
                f"the run needs about {needed / 1e6:,.0f} MB, and the disk of {self.path} has {free / 1e6:,.0f} MB "
                "free. Free some space or choose another folder"
            )
        self._clear_checkpoints()
        write_text(self.checkpoints / _PLAN, json.dumps(plan))

    def log(self, step: int, values: dict[str, float]) -> None:
        """Log scalars under ``live/``, to watch in TensorBoard during training. They stay with the finished run."""
        self.live_writer = self.live_writer or EventWriter(new_event_file(self.path))
        self.live_writer.log(step, {f"live/{name}": value for name, value in values.items()})

    def load(self, name: str) -> dict[str, Tensor] | None:
        """Load a checkpoint. Return None if it is missing or fails its checksum."""
        try:
            content = (self.checkpoints / f"{name}.part").read_bytes()
        except OSError:
            return None
        digest, tensors = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(tensors).digest() != digest:
            return None
        return load(tensors)

    def save(self, name: str, state: dict[str, Tensor]) -> None:
        """Save a checkpoint atomically, prefixed with its SHA-256."""
        tensors = save(state)
        with atomic(self.checkpoints / f"{name}.part") as partial:
            partial.write_bytes(hashlib.sha256(tensors).digest() + tensors)

    def publish(self, run: Run) -> None:
        """Write the finished run to a staging folder, move it into place, and delete the checkpoints.

        If this is interrupted while the checkpoints are still there, ``resume`` can do it again.
        """
        staged = self.checkpoints / "staged"
        with writing(self.path):  # tables of an earlier run, or of an interrupted move, are ours to replace
            ours, user_files = side_files(self.path, self.path / RECORD, self.checkpoints / _MOVING)
        shutil.rmtree(staged, ignore_errors=True)
        try:
            write_run(run, staged, user_files)
            files = recorded_digests(staged / RECORD)
            write_text(self.checkpoints / _MOVING, json.dumps({"files": files}))
            with atomic(staged / "events") as partial:  # under a name that TensorBoard does not pick up
                write_events(run, partial)
            with writing(self.path):
                stale = set(self.path.glob(EVENT_FILES))
                if self.live_writer:
                    stale.discard(self.live_writer.path)
                copies = [self.path / name for name in ours]  # first, while the record still says that they are ours
                for old in (*copies, self.path / RECORD, self.path / REPORT, self.path / EFFECTS, *stale):
                    old.unlink(missing_ok=True)
                (staged / "events").replace(new_event_file(self.path))
                for name in (*files, RECORD):
                    (staged / name).replace(self.path / name)
                self._clear_checkpoints()
        finally:
            shutil.rmtree(staged, ignore_errors=True)

    def _clear_checkpoints(self) -> None:
        """Delete the checkpoints. The plan goes first, since they are ignored without it."""
        if self.checkpoints.exists():
            (self.checkpoints / _PLAN).unlink(missing_ok=True)
            shutil.rmtree(self.checkpoints)

    def close(self) -> None:
        """Release the lock."""
        if self.lock:
            self.lock.release()


def _changes(earlier: dict[str, Any], plan: dict[str, Any]) -> list[str]:
    """Describe how two plans differ. An entry that an earlier version did not record counts as unchanged."""
    changes = []
    for section, entries in plan.items():
        recorded = earlier.get(section, {})
        for key, value in entries.items():
            if key in recorded and recorded[key] != value:
                changes.append(_DIGEST_CHANGES.get(key, f"its {key} was {recorded[key]}, not {value}"))
    return changes

"""The folder of a run in progress: who may write there, and the checkpoints that let it resume."""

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
from rids_torch.output.board import EVENTS, Board, new_events, write_board
from rids_torch.output.run import CHECKPOINTS, EDGES, EFFECTS, MODEL, RECORD, Run, read_run, write_run

REPORT = "report.html"
_PLAN = "plan.json"
_DIGEST_BYTES = 32
_OTHER = {
    "digest": "its data, regulators or prior were different",
    "module": "its response module had another form or starting state",
    "judge": "its judge was another",
    "gold": "it was scored on another gold standard, or on none (rids evaluate scores it on any)",
}


def refuse_taken(path: Path) -> None:
    """Refuse a folder in which a new run would replace something."""
    with writing(path):
        checkpoints = path / CHECKPOINTS
        if (checkpoints / _PLAN).exists() and any(checkpoints.glob("*.part")):
            raise InputError(f"{path} holds an unfinished run; finish it with --resume, or start again with --force")
        for name in (RECORD, MODEL, EDGES, EFFECTS, REPORT):
            if (path / name).exists():
                raise InputError(f"{path} already holds {name}; choose another folder, or replace it with --force")


def _lock(path: Path) -> BaseFileLock | None:
    """Keep other fits out of the folder. None where its file system has no locks, as on some cluster mounts."""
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
    """Tried on a file that nobody can hold, as some versions of filelock report every failure as a lock being held."""
    with TemporaryDirectory(dir=path, prefix=".lock-", ignore_cleanup_errors=True) as private:
        try:
            with FileLock(Path(private, "trial")).acquire(blocking=False):
                return True
        except (OSError, NotImplementedError):
            return False


class RunFolder:
    """Claims ``path`` until ``close``. A run that it replaces stays whole until the new one is ready.

    Args:
        plan: what is being fitted, as sections of ``run.json``. Only the same plan resumes.
        needed: bytes of disk.

    Attributes:
        finished: whether ``resume`` found the run already complete.
    """

    def __init__(self, path: Path, plan: dict, needed: int, *, force: bool = False, resume: bool = False) -> None:
        self.path = path
        self.checkpoints = path / CHECKPOINTS
        self.finished = False
        self.live: Board | None = None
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
        """Whether there is a run to go on with."""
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
        """The whole run is read: one that does not open is not finished, whatever its record says."""
        try:
            earlier = read_run(self.path).info
        except InputError as error:
            if force:
                return [str(error)]
            raise InputError(f"cannot resume: {error}. To replace the run, add --force") from error
        if not force:  # checkpoints must not mix two versions' arithmetic, but a finished run stands under any
            plan = plan | {"versions": {}}
        return _changes(earlier, plan)

    def _start(self, plan: dict, needed: int, force: bool) -> None:
        if not force:
            refuse_taken(self.path)
        free = shutil.disk_usage(self.path).free
        if free < needed:
            raise InputError(
                f"the run needs about {needed / 1e6:,.0f} MB, and the disk of {self.path} has {free / 1e6:,.0f} MB "
                "free. Free some space or choose another place"
            )
        self._clear_checkpoints()
        write_text(self.checkpoints / _PLAN, json.dumps(plan))

    def log(self, step: int, values: dict[str, float]) -> None:
        """Curves to watch in TensorBoard while the chunks train. They stay with the finished run."""
        self.live = self.live or Board(new_events(self.path))
        self.live.log(step, {f"live/{name}": value for name, value in values.items()})

    def load(self, name: str) -> dict[str, Tensor] | None:
        """A checkpoint, or None if it is absent or damaged."""
        try:
            content = (self.checkpoints / f"{name}.part").read_bytes()
        except OSError:
            return None
        digest, tensors = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(tensors).digest() != digest:
            return None
        return load(tensors)

    def save(self, name: str, part: dict[str, Tensor]) -> None:
        tensors = save(part)
        with atomic(self.checkpoints / f"{name}.part") as partial:
            partial.write_bytes(hashlib.sha256(tensors).digest() + tensors)

    def publish(self, run: Run) -> None:
        """Write the run beside the checkpoints, then move it in. Until they are gone, ``resume`` can do it again."""
        staged = self.checkpoints / "staged"
        shutil.rmtree(staged, ignore_errors=True)
        try:
            write_run(run, staged)
            with atomic(staged / "board") as partial:  # under a name that TensorBoard does not pick up
                write_board(run, partial)
            with writing(self.path):
                stale = set(self.path.glob(EVENTS))
                if self.live:
                    stale.discard(self.live.path)
                for old in (self.path / RECORD, self.path / REPORT, self.path / EFFECTS, *stale):
                    old.unlink(missing_ok=True)
                (staged / "board").replace(new_events(self.path))
                for name in (MODEL, EDGES, EFFECTS, RECORD):
                    if (staged / name).exists():  # a run of format 1 has no effects
                        (staged / name).replace(self.path / name)
                self._clear_checkpoints()
        finally:
            shutil.rmtree(staged, ignore_errors=True)

    def _clear_checkpoints(self) -> None:
        """The plan goes first: checkpoints count for nothing without it."""
        if self.checkpoints.exists():
            (self.checkpoints / _PLAN).unlink(missing_ok=True)
            shutil.rmtree(self.checkpoints)

    def close(self) -> None:
        if self.lock:
            self.lock.release()


def _changes(earlier: dict[str, Any], plan: dict[str, Any]) -> list[str]:
    """What an earlier version did not record has not changed."""
    changes = []
    for section, entries in plan.items():
        recorded = earlier.get(section, {})
        for key, value in entries.items():
            if key in recorded and recorded[key] != value:
                changes.append(_OTHER.get(key, f"its {key} was {recorded[key]}, not {value}"))
    return changes

"""The folder of a run in progress: who may write there, and the checkpoints that let it resume."""

from __future__ import annotations

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from safetensors.torch import load, save
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.formats.writing import atomic, write_text, writing
from rids_torch.output.board import EVENTS, Board, new_events, write_board
from rids_torch.output.run import CHECKPOINTS, EDGES, MODEL, RECORD, Run, read_record, write_run

REPORT = "report.html"
_PLAN = "plan.json"
_DIGEST_BYTES = 32
_OTHER = {
    "digest": "its data, regulators or prior were different",
    "module": "its response module had another form or starting state",
    "gold": "it was scored on another gold standard, or on none (rids evaluate scores it on any)",
}


def refuse_taken(path: Path) -> None:
    """Refuse a folder in which a new run would replace something."""
    with writing(path):
        if (path / CHECKPOINTS / _PLAN).exists() and any((path / CHECKPOINTS).glob("*.part")):
            raise InputError(f"{path} holds an unfinished run; finish it with --resume, or start again with --force")
        for name in (RECORD, MODEL, EDGES, REPORT):
            if (path / name).exists():
                raise InputError(f"{path} already holds {name}; choose another folder, or replace it with --force")


class RunFolder:
    """Claims ``path`` until ``close``. A run that it replaces stays whole until the new one is ready.

    Args:
        plan: what is being fitted, as sections of ``run.json``. Only the same plan resumes.
        needed: bytes of disk.

    Attributes:
        finished: whether ``resume`` found the run already complete.
    """

    def __init__(self, path: Path, plan: dict, needed: int, *, force: bool = False, resume: bool = False) -> None:
        self.path, self.checkpoints, self.finished = path, path / CHECKPOINTS, False
        self.live: Board | None = None
        with writing(path):
            if path.exists() and not path.is_dir():
                raise InputError(f"{path} is a file, and a run needs a folder; choose another name")
            path.mkdir(parents=True, exist_ok=True)
            self.lock = FileLock(path / ".lock")
            try:
                self.lock.acquire(blocking=False)
            except Timeout:
                raise InputError(f"another fit is writing to {path}; wait for it, or choose another folder") from None
            try:
                if not (resume and self._resume(json.loads(json.dumps(plan)), force)):
                    self._start(plan, needed, force)
            except BaseException:
                self.close()
                raise

    def _resume(self, plan: dict, force: bool) -> bool:
        """Whether there is a run to go on with."""
        if (self.checkpoints / _PLAN).exists():
            try:
                earlier = json.loads((self.checkpoints / _PLAN).read_bytes())
                earlier["input"].pop("gold", None)  # no checkpoint depends on it
                changes = _changes(earlier, plan)
            except (ValueError, AttributeError, TypeError, KeyError):
                changes = [f"{self.checkpoints / _PLAN} is damaged"]
        elif (self.path / RECORD).exists():
            # Checkpoints must not mix two versions' arithmetic, but a finished run stands under any.
            changes = _changes(read_record(self.path), plan if force else plan | {"versions": {}})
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

    def _start(self, plan: dict, needed: int, force: bool) -> None:
        if not force:
            refuse_taken(self.path)
        if (free := shutil.disk_usage(self.path).free) < needed:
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
        tensors = content[_DIGEST_BYTES:]
        return load(tensors) if hashlib.sha256(tensors).digest() == content[:_DIGEST_BYTES] else None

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
                stale = set(self.path.glob(EVENTS)) - {self.live and self.live.path}
                for old in (self.path / RECORD, self.path / REPORT, *stale):
                    old.unlink(missing_ok=True)
                (staged / "board").replace(new_events(self.path))
                for name in (MODEL, EDGES, RECORD):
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
        self.lock.release()


def _changes(earlier: dict[str, Any], plan: dict[str, Any]) -> list[str]:
    """What an earlier version did not record has not changed."""
    return [
        _OTHER.get(key) or f"its {key} was {was}, not {value}"
        for section, entries in plan.items()
        for key, value in entries.items()
        if (was := earlier.get(section, {}).get(key, value)) != value
    ]

"""The folder of a run in progress: who may write there, and the checkpoints that let it resume."""

from __future__ import annotations

import json
import shutil
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.output.board import EVENTS, write_board
from rids_torch.output.files import atomic, write_text, writing
from rids_torch.output.run import EDGES, MODEL, RECORD, Run, read_record, write_run

REPORT = "report.html"


class RunFolder:
    """Claims ``path`` until ``close``. A run that it replaces stays whole until the new one is ready.

    Args:
        plan: what is being fitted, as sections of ``run.json``. Only the same plan resumes.
        needed: bytes of disk.

    Attributes:
        finished: whether ``resume`` found the run already complete.
    """

    def __init__(self, path: Path, plan: dict, needed: int, *, force: bool = False, resume: bool = False) -> None:
        self.path, self.checkpoints, self.finished = path, path / "checkpoints", False
        with writing(path):
            path.mkdir(parents=True, exist_ok=True)
            self.lock = FileLock(path / ".lock")
            try:
                self.lock.acquire(blocking=False)
            except Timeout:
                raise InputError(f"another fit is writing to {path}; wait for it, or choose another folder") from None
            try:
                self._claim(json.loads(json.dumps(plan)), needed, force, resume)
            except BaseException:
                self.close()
                raise

    def _claim(self, plan: dict, needed: int, force: bool, resume: bool) -> None:
        path, plan_file = self.path, self.checkpoints / "plan.json"
        taken = [name for name in (RECORD, MODEL, EDGES, REPORT) if (path / name).exists()]
        if resume and (plan_file.exists() or RECORD in taken):
            earlier = _read_plan(plan_file) if plan_file.exists() else read_record(path)
            changed = [k for part in plan for k, v in plan[part].items() if earlier.get(part, {}).get(k) != v]
            if not changed:
                self.finished = not plan_file.exists()
                return
            if not force:
                what = ", ".join("input" if key == "digest" else key for key in changed)
                raise InputError(f"cannot resume {path}: it was started with other {what}. Use the same, or --force")
        elif plan_file.exists() and not force:
            raise InputError(f"{path} holds an unfinished run; finish it with --resume, or start again with --force")
        elif taken and not force:
            raise InputError(f"{path} already holds {taken[0]}; choose another folder, or replace it with --force")
        if (free := shutil.disk_usage(path).free) < needed:
            raise InputError(
                f"the run needs about {needed / 1e6:,.0f} MB, and the disk of {path} has {free / 1e6:,.0f} MB free"
            )
        self._clear_checkpoints()
        self.checkpoints.mkdir(exist_ok=True)
        write_text(plan_file, json.dumps(plan))

    def load(self, name: str) -> dict[str, Tensor] | None:
        """A checkpoint, or None if it is absent or damaged."""
        try:
            return load((self.checkpoints / f"{name}.part").read_bytes())
        except (OSError, SafetensorError):
            return None

    def save(self, name: str, part: dict[str, Tensor]) -> None:
        with atomic(self.checkpoints / f"{name}.part") as partial:
            partial.write_bytes(save(part))

    def publish(self, run: Run) -> None:
        """Write the run beside the checkpoints, then move it in. Until they are gone, ``resume`` can do it again."""
        staged = self.checkpoints / "staged"
        with writing(self.path):
            shutil.rmtree(staged, ignore_errors=True)
            staged.mkdir()
            write_run(run, staged)
            write_board(run, staged)
            for old in (self.path / RECORD, self.path / REPORT, *self.path.glob(EVENTS)):
                old.unlink(missing_ok=True)
            for new in (*staged.glob(EVENTS), staged / MODEL, staged / EDGES, staged / RECORD):
                new.replace(self.path / new.name)
            self._clear_checkpoints()

    def _clear_checkpoints(self) -> None:
        """Only what a run put there: the folder may be the user's own."""
        for name in ("staged", "live"):
            shutil.rmtree(self.checkpoints / name, ignore_errors=True)
        for file in (
            *self.checkpoints.glob("*.part"),
            *self.checkpoints.glob(".*.partial"),
            self.checkpoints / "plan.json",
        ):
            file.unlink(missing_ok=True)
        with suppress(OSError):
            self.checkpoints.rmdir()

    def close(self) -> None:
        self.lock.release()


def _read_plan(path: Path) -> dict:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        return {}

"""The folder of a fit in progress: its checkpoints, resuming, and the finished run."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import Any

from safetensors.torch import load, save
from torch import Tensor

from rids_torch.errors import InputError
from rids_torch.io.formats.writing import atomic, write_text, writing
from rids_torch.output.folder import CHECKPOINTS, PLAN, RUN_FILES, RUN_RECORD, OutputFolder, refuse_taken
from rids_torch.output.run import Run, read_run, write_run
from rids_torch.output.tensorboard_log import EVENT_FILES, EventWriter, new_event_file, write_events

_DIGEST_BYTES = 32  # of SHA-256
# How to describe a change in the entries of a plan that are digests, whose values would mean nothing to a user.
_DIGEST_CHANGES = {
    "digest": "its data, regulators or prior were different",
    "module": "its response module had another form or starting state",
    "judge": "its edge classifier was different",
    "gold": "it was scored on another gold standard, or on none (rids evaluate scores it on any)",
}


class RunFolder(OutputFolder):
    """The output folder of one fit, locked until ``close``.

    Args:
        path: the folder, which is created if need be.
        plan: the versions, settings and input digests of the fit, as sections of ``run.json``. A run resumes only
            under the same plan.
        needed: the disk space that the run needs, in bytes.
        inputs: the files that the fit read.
        force: replace a run that is already there.
        resume: continue a run that is already there.

    Attributes:
        finished: whether ``resume`` found the run already complete.
    """

    def __init__(
        self,
        path: Path,
        plan: dict,
        needed: int,
        inputs: Collection[Path] = (),
        *,
        force: bool = False,
        resume: bool = False,
    ) -> None:
        super().__init__(path, inputs)
        self.checkpoints = path / CHECKPOINTS
        self.finished = False
        self.live_writer: EventWriter | None = None
        try:
            with writing(path):
                plan = json.loads(json.dumps(plan))  # as it will be read back
                resumed = resume and self._resume(plan, force)
                if not self.finished:
                    refuse_taken(path, RUN_FILES, inputs, force=force or resumed)
                if not resumed:
                    self._start(plan, needed)
        except BaseException:
            self.close()
            raise

    def _resume(self, plan: dict, force: bool) -> bool:
        """Return whether the folder holds a run of the same plan. Another plan is an error, unless ``force``."""
        if (self.checkpoints / PLAN).exists():
            changes = self._changes_since_checkpoints(plan)
        elif (self.path / RUN_RECORD).exists():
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
            earlier = json.loads((self.checkpoints / PLAN).read_bytes())
            earlier["input"].pop("gold", None)  # no checkpoint depends on it
            return _changes(earlier, plan)
        except (ValueError, AttributeError, TypeError, KeyError, RecursionError):
            return [f"{self.checkpoints / PLAN} is damaged"]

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

    def _start(self, plan: dict, needed: int) -> None:
        """Check that the disk has room, and write the plan of a new run."""
        free = shutil.disk_usage(self.path).free
        if free < needed:
            raise InputError(
                f"the run needs about {needed / 1e6:,.0f} MB, and the disk of {self.path} has {free / 1e6:,.0f} MB "
                "free. Free some space or choose another folder"
            )
        self._clear_checkpoints()
        write_text(self.checkpoints / PLAN, json.dumps(plan))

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
        with atomic(self.checkpoints / f"{name}.part") as partial, partial.open("wb") as file:
            file.writelines([hashlib.sha256(tensors).digest(), tensors])

    def publish(self, run: Run) -> None:
        """Replace the folder's contents by the finished run, and delete the checkpoints.

        If this is interrupted while the checkpoints are still there, ``resume`` can do it again.
        """

        def write(staged: Path, user_files: dict[str, str]) -> None:
            write_run(run, staged, user_files)
            with atomic(new_event_file(staged)) as partial:
                write_events(run, partial)

        live_events = {self.live_writer.path} if self.live_writer else set()
        self.replace(write, stale=set(self.path.glob(EVENT_FILES)) - live_events)
        with writing(self.path):
            self._clear_checkpoints()

    def _clear_checkpoints(self) -> None:
        """Delete the checkpoints. The plan goes first, since they are ignored without it."""
        if self.checkpoints.exists():
            (self.checkpoints / PLAN).unlink(missing_ok=True)
            shutil.rmtree(self.checkpoints)


def _changes(earlier: dict[str, Any], plan: dict[str, Any]) -> list[str]:
    """Describe how two plans differ. An entry that an earlier version did not record counts as unchanged."""
    changes = []
    for section, entries in plan.items():
        recorded = earlier.get(section, {})
        for key, value in entries.items():
            if key in recorded and recorded[key] != value:
                changes.append(_DIGEST_CHANGES.get(key, f"its {key} was {recorded[key]}, not {value}"))
    return changes

"""The one writer of output folders, for a fit and for ``rids effects``: it locks a folder, and replaces it whole."""

from __future__ import annotations

import json
import shutil
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from filelock import BaseFileLock, FileLock, Timeout

from rids_torch.errors import InputError
from rids_torch.io.formats.writing import digest, is_among, refuse_replacing, write_text, writing
from rids_torch.output.tables import EFFECTS, REPORT, SIDE_FILES

RUN_RECORD, EFFECTS_RECORD = "run.json", "effects.json"  # a folder is finished if, and only if, it has one of them
MODEL, EDGES = "model.safetensors", "edges.tsv"
CHECKPOINTS, PLAN = "rids-checkpoints", "plan.json"
# The files that are replaced whoever wrote them. A side table is replaced only if a record says that it is ours.
EFFECTS_FILES = (EFFECTS_RECORD, EFFECTS, REPORT)
RUN_FILES = (RUN_RECORD, MODEL, EDGES, *EFFECTS_FILES)
_STAGING = ".rids-staged"
_JOURNAL = ".rids-moving.json"  # lists our files, old and new, for as long as no record does


def refuse_taken(path: Path, names: Collection[str], inputs: Collection[Path], *, force: bool) -> None:
    """Refuse a folder in which one of these files is an input or, without ``force``, exists."""
    with writing(path):
        refuse_replacing([path / name for name in names], inputs)
        if force:
            return
        if holds_unfinished_run(path):
            raise InputError(f"{path} holds an unfinished run; finish it with --resume, or start again with --force")
        for name in names:
            if (path / name).exists():
                raise InputError(f"{path} already holds {name}; choose another folder, or replace it with --force")


def holds_unfinished_run(path: Path) -> bool:
    return (path / CHECKPOINTS / PLAN).exists() and any((path / CHECKPOINTS).glob("*.part"))


class OutputFolder:
    """A folder that is locked until ``close``. What it holds stays whole until all that replaces it is on the disk.

    Args:
        path: the folder, which is created if need be.
        inputs: the files that the output was made from. None of them is ever replaced.
    """

    def __init__(self, path: Path, inputs: Collection[Path] = ()) -> None:
        self.path, self.inputs = path, inputs
        with writing(path):
            if path.exists() and not path.is_dir():
                raise InputError(f"{path} is a file, and the output needs a folder; choose another name")
            path.mkdir(parents=True, exist_ok=True)
            self.lock = _lock(path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the lock."""
        if self.lock:
            self.lock.release()

    def replace(self, write: Callable[[Path, dict[str, str]], None], stale: Collection[Path] = ()) -> None:
        """Write new contents to a staging folder, and move them in. The old record goes first, and the new comes last.

        Args:
            write: fills a folder, record included. It is also given the user's files that are named like side tables,
                with their digests, and must keep clear of them.
            stale: further files to delete.
        """
        staged = self.path / _STAGING
        shutil.rmtree(staged, ignore_errors=True)
        try:
            with writing(self.path):
                ours, user_files = self._sort_files()
                write(staged, user_files)
                records = [staged / name for name in (RUN_RECORD, EFFECTS_RECORD) if (staged / name).exists()]
                listed = listed_files(*records)
                write_text(self.path / _JOURNAL, json.dumps({"files": [*ours.items(), *listed]}))
                for name in (REPORT, RUN_RECORD, EFFECTS_RECORD, EFFECTS, *ours):
                    (self.path / name).unlink(missing_ok=True)
                for file in stale:
                    file.unlink(missing_ok=True)
                for file in sorted(staged.iterdir(), key=records.__contains__):
                    if file.name not in user_files:  # which then has this very content already
                        file.replace(self.path / file.name)
                (self.path / _JOURNAL).unlink()
        finally:
            shutil.rmtree(staged, ignore_errors=True)

    def _sort_files(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the files that an earlier output left, and the user's that are named like side tables, with digests.

        One of ours becomes the user's by being edited, or by serving as an input.
        """
        listed = listed_files(*(self.path / name for name in (RUN_RECORD, EFFECTS_RECORD, _JOURNAL)))
        files = [file for file in self.path.iterdir() if file.is_file()]
        present = {file.name: digest(file) for file in files if file.name.endswith((*SIDE_FILES, MODEL, EDGES))}
        ours = {name: checksum for name, checksum in present.items() if (name, checksum) in listed}
        ours = {name: checksum for name, checksum in ours.items() if not is_among(self.path / name, self.inputs)}
        others = {name: checksum for name, checksum in present.items() if name not in ours}
        return ours, {name: checksum for name, checksum in others.items() if name.endswith(SIDE_FILES)}


def add_report(path: Path, info: Mapping[str, Any], write: Callable[[Path], None]) -> None:
    """Write the report of a finished folder, unless the folder has been replaced since ``info`` was its record."""

    def comparable(record: Mapping[str, Any]) -> str:
        return json.dumps({key: record[key] for key in record.keys() - {"files", "format"}}, sort_keys=True)

    with OutputFolder(path):
        records = [_read_json(path / name) for name in (RUN_RECORD, EFFECTS_RECORD)]
        if comparable(info) not in map(comparable, records):
            raise InputError(f"another command has replaced what {path} held; choose a folder for each")
        write(path / REPORT)


def _read_json(path: Path) -> dict[str, Any]:
    """Read a record. One that is missing or damaged is empty."""
    with suppress(OSError, ValueError, TypeError, RecursionError):
        return dict(json.loads(path.read_bytes()))
    return {}


def listed_files(*records: Path) -> list[tuple[str, str]]:
    """Return the names and digests of the ``files`` that some records list."""
    listed = []
    for record in records:
        files = _read_json(record).get("files", {})
        with suppress(TypeError, ValueError):
            listed += [(name, checksum) for name, checksum in (files.items() if isinstance(files, dict) else files)]
    return listed


def _lock(path: Path) -> BaseFileLock | None:
    """Lock the folder against other writers. Return None if its file system has no locks, as on some cluster mounts."""
    lock = FileLock(path / ".lock")
    try:
        lock.acquire(blocking=False)
    except (OSError, NotImplementedError) as error:  # a Timeout is an OSError
        if not _has_locks(path):
            warnings.warn(
                f"the file system of {path} has no locks, so nothing stops a second command from writing there; give "
                "each a folder of its own",
                stacklevel=4,
            )
            return None
        if isinstance(error, Timeout):
            raise InputError(
                f"another fit or analysis is writing to {path}; wait for it, or choose another folder"
            ) from None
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

"""Writing so that a file is either whole or absent."""

from __future__ import annotations

import csv
import hashlib
import io
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.formats.names import escape_name


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Free some space or choose another place"
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Gives a path to write to, which takes the place of ``path`` once it is on the disk."""
    with writing(path):
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device. Name a file")
        path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            yield partial
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def refuse_existing(paths: Iterable[Path], force: bool) -> None:
    if not force and (taken := next(filter(os.path.lexists, paths), None)):
        raise InputError(f"{taken} already exists; choose another place, or replace it with --force")


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def as_tsv(table: pd.DataFrame, *, header: bool = True, exact: bool = False) -> str:
    """With no text that a spreadsheet would run as a formula. Numbers have seven digits unless they are ``exact``."""

    def cells(column: pd.Series) -> list[str]:
        if pd.api.types.is_float_dtype(column):
            return list(map(repr if exact else "%.7g".__mod__, column.tolist()))
        codes, values = pd.factorize(column)
        plain = pd.api.types.is_numeric_dtype(column)
        return pd.Index([str(v) if plain else escape_name(v) for v in values], dtype=object)[codes].tolist()

    text = io.StringIO()  # several times faster than ``to_csv``
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    if header:
        writer.writerow(map(escape_name, table.columns))
    writer.writerows(zip(*(cells(column) for _, column in table.items()), strict=True))
    return text.getvalue()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_bytes(text.encode())

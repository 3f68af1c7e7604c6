"""Writing so that a file is either whole or absent."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.names import escape_name

_NEEDS_QUOTES = re.compile('[\t\r\n"]')  # before Python 3.13, the csv module leaves a lone carriage return bare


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
    if force:
        return
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} already exists; choose another place, or replace it with --force")


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def as_tsv(table: pd.DataFrame, *, header: bool = True, exact: bool = False) -> str:
    """With no text that a spreadsheet would run as a formula. Numbers have seven digits unless they are ``exact``."""
    columns = [_cells(column, exact) for _, column in table.items()]
    rows = zip(*columns, strict=True)
    lines = list(map("\t".join, rows))  # several times faster than ``to_csv``
    if header:
        lines.insert(0, "\t".join(map(_text_cell, table.columns)))
    return "\n".join([*lines, ""])


def _cells(column: pd.Series, exact: bool) -> list[str]:
    if pd.api.types.is_float_dtype(column):
        spell_number = repr if exact else "%.7g".__mod__
        return list(map(spell_number, column.tolist()))
    spell = str if pd.api.types.is_numeric_dtype(column) else _text_cell
    codes, distinct = pd.factorize(column)
    spelt = [*map(spell, distinct), ""]  # a missing value has the code −1
    return pd.Index(spelt, dtype=object)[codes].tolist()


def _text_cell(text: str) -> str:
    cell = escape_name(text)
    if cell and not _NEEDS_QUOTES.search(cell):
        return cell
    return '"' + cell.replace('"', '""') + '"'


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_bytes(text.encode())

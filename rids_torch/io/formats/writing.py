"""Write files atomically, so that each is either whole or absent, and format tables as TSV."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import cell_text
from rids_torch.io.formats.names import escape_name
from rids_torch.runtime.parallel import parallel_results, runs_of

_ROWS_AT_ONCE = 10_000  # a few megabytes of text
_NEEDS_QUOTES = re.compile('[\t\r\n"]')  # before Python 3.13, the csv module leaves a lone carriage return bare


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an ``OSError`` while writing ``path`` into an ``InputError``."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. Free some space or choose another place"
        ) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` once its content is on the disk."""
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
    """Raise an error if any of the paths exists, unless ``force`` is set."""
    if force:
        return
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path} already exists; choose another place, or replace it with --force")


def files_among(*sources: object) -> tuple[Path, ...]:
    """Return the files and folders that some arguments name, also within lists and mappings, or as ``GENE=FILE``."""
    found: list[Path] = []
    for source in sources:
        if isinstance(source, Mapping):
            found += files_among(*source.values())
        elif isinstance(source, list | tuple):
            found += files_among(*source)
        elif isinstance(source, str | os.PathLike):
            names = map(os.path.expanduser, (os.fspath(source), os.fspath(source).partition("=")[2]))
            found += [Path(name).resolve() for name in names if os.path.exists(name)]
    return tuple(found)


def is_among(file: Path, inputs: Iterable[Path]) -> bool:
    """Return whether a file is one of the inputs, under whatever name, or lies directly in a folder that is."""
    if not file.exists():
        return False
    return any(each.exists() and (file.samefile(each) or file.parent.samefile(each)) for each in inputs)


def refuse_replacing(outputs: Iterable[Path], inputs: Collection[Path]) -> None:
    """Raise an error if an output would replace an input. No flag allows that."""
    for path in outputs:
        if is_among(path, inputs):
            raise InputError(f"{path} is an input, which is never replaced; write somewhere else")


def digest(path: Path) -> str:
    """Return the SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def as_tsv(table: pd.DataFrame, *, header: bool = True, exact: bool = False) -> str:
    """Format a table as TSV, escaping any text that a spreadsheet would run as a formula.

    Floats have seven significant digits, or all of them if ``exact`` is set or their column is whole numbers.
    """
    return b"".join(_tsv_blocks(table, header, exact)).decode()


def write_tsv(path: Path, table: pd.DataFrame) -> None:
    """Write the text of ``as_tsv`` atomically, without holding all of it in memory."""
    with atomic(path) as partial, partial.open("wb") as file:
        file.writelines(_tsv_blocks(table, header=True, exact=False))


def _tsv_blocks(table: pd.DataFrame, header: bool, exact: bool) -> Iterator[bytes]:
    if header:
        yield ("\t".join(map(_format_text, table.columns)) + "\n").encode()
    if table.empty:
        return
    empty = '""' if table.shape[1] == 1 else ""  # readers skip a blank line
    columns = [_cells_of(column, exact, empty) for _, column in table.items()]
    blocks = runs_of(len(table), _ROWS_AT_ONCE)
    yield from parallel_results(lambda rows: cell_text.joined_lines([cells(rows) for cells in columns]), blocks)


def _cells_of(column: pd.Series, exact: bool, empty: str) -> Callable[[slice], np.ndarray]:
    """Return the function from some rows of a column to their cells, as ``cell_text`` holds them."""
    if not pd.api.types.is_float_dtype(column):
        format_cell = str if pd.api.types.is_numeric_dtype(column) else _format_text
        codes, distinct = pd.factorize(column)
        texts = [*(format_cell(each) or empty for each in distinct), empty]  # a missing value has the code −1
        cells = cell_text.of_texts(texts)
        widths = np.count_nonzero(cells, axis=1)
        return lambda rows: cells[codes[rows], : widths[codes[rows]].max()]
    values = column.to_numpy()
    is_count = np.array_equal(values, np.rint(values), equal_nan=True) and column.abs().max() < 2**53  # exactly whole
    if exact or is_count:
        return lambda rows: cell_text.of_texts(map(repr if exact else "{:.0f}".format, values[rows].tolist()))
    return lambda rows: cell_text.of_floats(values[rows])


def _format_text(text: str) -> str:
    cell = escape_name(text)
    if not _NEEDS_QUOTES.search(cell):
        return cell
    return '"' + cell.replace('"', '""') + '"'


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text to a file atomically."""
    with atomic(path) as partial:
        partial.write_bytes(text.encode())

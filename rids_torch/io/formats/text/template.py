"""Read a file that differs from another only in its numbers, as a read counter's files for a study's samples do."""

from __future__ import annotations

import io
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.io.formats.text.loading import load_text

_TAB, _NEWLINE = b"\t\n"


@dataclass(frozen=True)
class Template:
    """A tab-separated table whose ``name_columns`` come first, and are followed by nothing but numbers.

    Attributes:
        header: the bytes above the first row.
        names: the bytes of the name columns, with all tabs and line ends.
    """

    table: Table
    name_columns: int
    header: bytes
    names: bytes

    @staticmethod
    def of(table: Table, path: Path, options: ReadOptions) -> Template | None:
        """Return the template of a table that was read from ``path``, or None if it is not that plain."""
        is_number = [dtype.kind in "iuf" for dtype in table.body.dtypes]
        name_columns = is_number.count(False)
        if not 0 < name_columns < len(is_number):
            return None
        if table.notes or table.decimal == "comma" or not len(table) or any(is_number[:name_columns]):
            return None
        data = load_text(path, options, [])
        header = b"".join(data.splitlines(keepends=True)[: table.body.index[0] - 1])
        names = _without_numbers(data[len(header) :], table.body.shape, name_columns)
        return None if names is None else Template(table, name_columns, header, names)

    def read(self, path: Path, options: ReadOptions) -> Table | None:
        """Read a file by parsing only its numbers. Return None if it differs from the template in anything else."""
        notes: list[str] = []
        data, body = load_text(path, options, notes), self.table.body
        rows = data[len(self.header) :]
        if notes or not data.startswith(self.header) or b'"' in rows:
            return None
        if _without_numbers(rows, body.shape, self.name_columns) != self.names:
            return None
        columns = range(self.name_columns, body.shape[1])
        numbers = pd.read_csv(
            io.BytesIO(rows), sep="\t", header=None, usecols=columns, na_filter=False, float_precision="round_trip"
        )
        if any(dtype.kind not in "iuf" for dtype in numbers.dtypes):
            return None
        numbers = numbers.set_axis(body.index).set_axis(body.columns[self.name_columns :], axis=1)
        joined = pd.concat([body.iloc[:, : self.name_columns], numbers], axis=1)
        return replace(self.table, name=path.name, header=list(self.table.header), body=joined, notes=[])


def _without_numbers(rows: bytes, shape: tuple[int, int], name_columns: int) -> bytes | None:
    """Return the text with all but its name columns emptied, or None if it is not ``shape`` cells between tabs."""
    text = np.frombuffer(rows, np.uint8)
    ends = np.flatnonzero((text == _TAB) | (text == _NEWLINE))  # of each cell
    if len(ends) != shape[0] * shape[1] or ends[-1] != len(text) - 1:
        return None
    is_name = np.tile(np.arange(shape[1]) < name_columns, shape[0])
    kept = np.repeat(is_name, np.diff(ends, prepend=-1))
    kept[ends] = True
    return text[kept].tobytes()

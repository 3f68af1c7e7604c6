"""Read GCT 1.3: a table of genes by samples, whose second line says how many columns and rows annotate them."""

from __future__ import annotations

import re
from typing import NamedTuple

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.names import tidy

_START = re.compile(rb'"?#1\.3"?[ \t,]*\n')
_MISSING = ("-666", "-666.0", "na")  # as the Connectivity Map and Morpheus write it
_MISSING_VALUE = re.compile(rb"\t-666(?:\.0*)?(?![^\t\n])")


class Gct(NamedTuple):
    """The parts of a GCT file.

    Attributes:
        values: the text of the table, without its rows of sample metadata.
        genes: the number of genes that the file declares.
        samples: the sample metadata, a row for each sample.
    """

    values: bytes
    genes: int
    samples: pd.DataFrame


def is_gct(data: bytes) -> bool:
    """Return whether the text is GCT 1.3. Version 1.2 has no rows of metadata, and is read as any table is."""
    return bool(_START.match(data))


def split_gct(data: bytes, name: str) -> Gct:
    """Separate the values from the sample metadata. Removed lines are left blank, so that lines keep their numbers."""
    _, sizes, header, rest = (data + b"\n" * 3).split(b"\n", 3)
    numbers = sizes.split()
    if len(numbers) != 4 or not all(number.isdigit() for number in numbers):
        raise InputError(f"{name}, line 2: GCT 1.3 gives four numbers here, of rows, columns and their annotations")
    genes, samples, metadata_columns, metadata_rows = map(int, numbers)
    *lines, body = rest.split(b"\n", min(metadata_rows, len(rest)))
    names = _split_line(header.rstrip())[1 + metadata_columns :]
    if len(names) != samples:
        raise InputError(f"{name} has {len(names):,} samples where its line 2 says {samples:,}; correct that line")
    metadata = {"sample": names}
    for cells in map(_split_line, lines):
        entries = [*cells[1 + metadata_columns :], *[""] * samples][:samples]
        metadata[cells[0]] = ["" if entry in _MISSING else entry for entry in entries]
    body = _MISSING_VALUE.sub(b"\tNA", body)
    return Gct(b"\n\n" + header + b"\n" * (len(lines) + 1) + body, genes, pd.DataFrame(metadata))


def _split_line(line: bytes) -> list[str]:
    return [tidy(cell) for cell in line.decode().split("\t")]

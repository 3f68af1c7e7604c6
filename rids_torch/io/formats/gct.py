"""GCT 1.3: a table of genes by samples, whose second line says how many columns and rows annotate them."""

from __future__ import annotations

import re
from typing import NamedTuple

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.names import tidy

_START = re.compile(rb'"?#1\.3"?[ \t,]*\n')
_MISSING = ("-666", "-666.0", "na")  # as the Connectivity Map and Morpheus write it


class Gct(NamedTuple):
    """The table without its rows of annotation, the number of genes that it should have, and a row for each sample."""

    values: bytes
    genes: int
    samples: pd.DataFrame


def is_gct(data: bytes) -> bool:
    """Version 1.2 has no rows of annotation, and reads as any table does."""
    return bool(_START.match(data))


def split_gct(data: bytes, name: str) -> Gct:
    """Blank lines stand in for those taken out, so that lines keep their numbers."""
    _, sizes, header, rest = (data + b"\n" * 3).split(b"\n", 3)
    numbers = sizes.split()
    if len(numbers) != 4 or not all(number.isdigit() for number in numbers):
        raise InputError(f"{name}, line 2: GCT 1.3 gives four numbers here, of rows, columns and their annotations")
    genes, samples, about_genes, about_samples = map(int, numbers)
    *lines, body = rest.split(b"\n", min(about_samples, len(rest)))
    names = _cells(header.rstrip())[1 + about_genes :]
    if len(names) != samples:
        raise InputError(f"{name} has {len(names):,} samples where its line 2 says {samples:,}; correct that line")
    about = {"sample": names}
    for cells in map(_cells, lines):
        entries = [*cells[1 + about_genes :], *[""] * samples][:samples]
        about[cells[0]] = ["" if entry in _MISSING else entry for entry in entries]
    return Gct(b"\n\n" + header + b"\n" * (len(lines) + 1) + body, genes, pd.DataFrame(about))


def _cells(line: bytes) -> list[str]:
    return [tidy(cell) for cell in line.decode().split("\t")]

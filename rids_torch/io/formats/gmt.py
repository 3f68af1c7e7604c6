"""Gene sets in the GMT format: on each line the name of a set, a description, and any number of members."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from rids_torch.io.formats.files import load_text
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table


def is_gmt(source: object) -> bool:
    """By its name, since nothing in the content marks the format."""
    return isinstance(source, str | os.PathLike) and ".gmt" in Path(source).suffixes[-2:]


def read_gmt(source: str | os.PathLike[str]) -> Table:
    """A row for each member of each set."""
    path, notes = Path(os.path.expanduser(source)), list[str]()
    pairs: list[tuple[str, str]] = []
    for line in load_text(path, ReadOptions(), notes).decode().split("\n"):
        cells = line.split("\t")
        pairs += [(cells[0], member) for member in cells[2:] if member.strip()]
        check_size(path.name, len(pairs), "rows", "keep the sets of measured genes")
    body = pd.DataFrame(pairs, columns=range(2), index=range(1, len(pairs) + 1))
    return Table(path.name, ["source", "target"], body, "point", notes)

"""Read gene sets in the GMT format: on each line the name of a set, a description, and its members."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.io.formats.text.loading import load_text


def is_gmt(path: Path) -> bool:
    """Return whether a file is GMT. Its extension decides, since nothing in the content marks the format."""
    return ".gmt" in path.suffixes[-2:]


def read_gmt(path: Path) -> Table:
    """Read a GMT file as a table with a row for each member of each set."""
    notes: list[str] = []
    pairs: list[tuple[str, str]] = []
    for line in load_text(path, ReadOptions(), notes).decode().split("\n"):
        cells = line.split("\t")
        pairs += [(cells[0], member) for member in cells[2:] if member.strip()]
        check_size(path.name, len(pairs), "rows", "keep the sets of measured genes")
    body = pd.DataFrame(pairs, columns=range(2), index=range(1, len(pairs) + 1))
    return Table(path.name, ["source", "target"], body, "point", notes)

"""Read Cytoscape's simple interaction format (SIF): on each line a gene, a kind of interaction, and its targets."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.io.formats.text.loading import load_text


def is_sif(path: Path) -> bool:
    """Return whether a file is SIF. Its extension decides, since nothing in the content marks the format."""
    return ".sif" in (suffix.lower() for suffix in path.suffixes[-2:])


def read_sif(path: Path) -> Table:
    """Read a SIF file as a table with a row for each edge. A gene that stands alone on its line has none."""
    notes: list[str] = []
    text = load_text(path, ReadOptions(), notes).decode()
    delimiter = "\t" if "\t" in text else None  # the format's rule: with tabs, names may hold spaces
    edges: list[tuple[str, str, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        cells = [cell for cell in line.split(delimiter) if cell.strip()]
        if line.startswith("#") or len(cells) < 2:
            continue
        if len(cells) == 2:
            raise InputError(f"{path.name}, line {number} has two words; write regulator, kind of interaction, target")
        edges += [(cells[0], cells[1], target) for target in cells[2:]]
        check_size(path.name, len(edges), "rows", "keep the edges between measured genes")
    body = pd.DataFrame(edges, columns=range(3), index=range(1, len(edges) + 1))
    return Table(path.name, ["source", "type", "target"], body, "point", notes)

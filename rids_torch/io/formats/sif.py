"""Cytoscape's simple interaction format: on each line a gene, a kind of interaction, and any number of targets."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.files import load_text
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table


def is_sif(source: object) -> bool:
    """By its name, since nothing in the content marks the format."""
    return isinstance(source, str | os.PathLike) and ".sif" in Path(source).suffixes[-2:]


def read_sif(source: str | os.PathLike[str]) -> Table:
    """A row an edge. A gene that stands alone on its line has none."""
    path, notes = Path(os.path.expanduser(source)), list[str]()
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

"""A prior written as a matrix: genes by factors as the Inferelator has it, or peaks by factors as CellOracle has."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.detect.genes.names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.table import Table

_TARGETS = (*headings.TARGET, "geneshortname")
_TRUTHS = {"true", "false"}
_CLEARLY_LONGER = 1.5  # a rule of thumb: an axis of targets has at least half as many names again as one of regulators


def matrix_edges(table: Table, index: NameIndex, perturbed: Collection[str]) -> pd.DataFrame | None:
    """An edge for each cell that is not zero, regulator by regulator. None if the table is no matrix."""
    keys = list(map(headings.key, table.header))
    across = [place for place, name in enumerate(table.header) if index.find(gene_name(name))]
    if not across or not len(table):
        return None
    table = _with_truths_as_numbers(table, across)
    text = table.text_columns()
    # TF and modE are genes as well as headings. Above names they are headings.
    across = [place for place in across if keys[place] not in headings.KNOWN or place not in {0, *text}]
    hits = {place: sum(index.find(name) is not None for name in set(table.text(place))) for place in {0, *text}}
    named = [place for place in hits if hits[place] and place not in across]
    if len(named) != 1 or not across or set(across) & set(text):
        return None
    down = table.text(named[0], gene_name)
    names = np.array([gene_name(heading) for heading in table.header], dtype=object)
    columns = [place for place in range(named[0] + 1, len(names)) if place not in text]
    in_rows = _regulators_in_rows(table.name, keys[named[0]], down, names[columns], index, perturbed)
    table.notes.append(
        f"{table.name} is a matrix with its regulators in {'rows' if in_rows else 'columns'}; "
        f"heading the column of names '{'target' if in_rows else 'regulator'}' says otherwise."
    )
    values = np.nan_to_num(table.numbers(across), posinf=0, neginf=0)
    sources, targets = (down, names[across]) if in_rows else (names[across], down)
    values = values if in_rows else values.T  # [regulators, targets]
    source, target = np.nonzero(values)
    if not len(source):
        raise InputError(f"{table.name} lists no edges: its matrix holds only zeros for the genes of the data")
    edges = pd.DataFrame({"source": sources[source], "target": targets[target], "weight": values[source, target]})
    # A gene has a row for each of its peaks, and the strongest speaks for it.
    strength = edges["weight"].abs()
    strongest = strength == strength.groupby([edges["source"], edges["target"]]).transform("max")
    return edges[strongest].assign(signed=bool((values < 0).any()))


def _with_truths_as_numbers(table: Table, places: list[int]) -> Table:
    body = table.body.copy(deep=False)
    for place in places:
        if body.dtypes.iloc[place].kind not in "iuf" and set(cells := table.text(place, str.casefold)) <= _TRUTHS:
            body.isetitem(place, (cells == "true").astype(int))
    return replace(table, body=body)


def _regulators_in_rows(
    name: str, corner: str, down: np.ndarray, across: np.ndarray, index: NameIndex, perturbed: Collection[str]
) -> bool:
    """The heading of the names decides. Else the regulators are the fewer, if the perturbed genes do not gainsay it."""
    if corner in headings.SOURCE:
        return True
    if corner in _TARGETS and (corner != "gene" or len(down) > len(across)):  # 'gene' may head the factors too
        return False
    changed = set(perturbed)

    def perturbed_share(names: Iterable[str]) -> float:
        found = {index.find(name) for name in names} - {None}
        return len(found & changed) / max(1, len(found))

    rows, columns = set(down), set(across)
    fewer, more = sorted((rows, columns), key=len)
    if len(more) >= _CLEARLY_LONGER * len(fewer) and perturbed_share(fewer) >= perturbed_share(more):
        return fewer is rows
    raise InputError(
        f"{name} is a matrix whose regulators may be its rows or its columns; for --prior, head its column of names "
        "'regulator' or 'target', or give a line per edge"
    )

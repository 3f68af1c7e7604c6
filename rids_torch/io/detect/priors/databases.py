"""A prior in any of the shapes that databases export, as a row an edge."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.io.detect.genes.names import NameIndex
from rids_torch.io.detect.labels.vocabulary import is_control
from rids_torch.io.detect.priors.edge_tables import edge_pairs, has_edge_header
from rids_torch.io.detect.priors.matrices import matrix_edges
from rids_torch.io.detect.priors.signs import signed_weights
from rids_torch.io.formats import headings
from rids_torch.io.formats.gmt import is_gmt, read_gmt
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.sif import is_sif, read_sif
from rids_torch.io.formats.table import Table, TableSource, read_table

_ENDS = {
    "source": re.compile(r".*(?:source|regulator|transcriptionfactor).*|\d*(?:tf|from).*|.*tf|(?:entity|participant)a"),
    "target": re.compile(r".*(?:target|regulated).*|\d*tg.*|(?:entity|participant)b"),
}
_EDGE_CELLS = 3  # a regulator, a target and a value


def prior_edges(source: TableSource, index: NameIndex, perturbed: Collection[str]) -> tuple[Table, pd.DataFrame]:
    """The table, and ``source``, ``target``, ``weight`` and ``signed`` of its edges, named as it names them."""
    if not isinstance(source, pd.DataFrame) and is_sif(source):
        table = read_sif(source)
    elif not isinstance(source, pd.DataFrame) and is_gmt(source):
        table = read_gmt(source)
    else:
        table = read_table(source, what="prior", is_entry=is_control, has_header=_has_header)
    if (edges := matrix_edges(table, index, perturbed)) is not None:
        return table, edges
    table = _with_ends_headed(table, index)
    pairs, rest = edge_pairs(table)
    pairs["weight"], pairs["signed"] = signed_weights(table, rest)
    return table, _with_complexes_apart(pairs, table)


def _has_header(rows: list[list[str]]) -> bool:
    """As for any edges, or else a wide row of names above a row of numbers."""
    first, last = rows[0], rows[-1]
    names_above_values = not any(map(_is_value, first)) and sum(map(_is_value, last)) > 1
    return has_edge_header(rows) or (len(first) > _EDGE_CELLS and (names_above_values or not first[0]))


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.casefold() in ("true", "false")


def _with_ends_headed(table: Table, index: NameIndex) -> Table:
    """Head as source and target the columns that name the study's genes, where they are not the usual ones."""

    def hits(place: int) -> int:
        return sum(index.find(name) is not None for name in set(table.text(place, gene_name)))

    header = list(table.header)
    if not any(header):
        if len(header) < _EDGE_CELLS or hits(1) or not hits(2):
            return table
        if len(header) > _EDGE_CELLS and hits(_EDGE_CELLS):
            return _a_row_a_target(table)
        between = _heading_between(table)
        after = {"source id": ["target id"], "confidence": ["mor"]}.get(between, [])
        return replace(table, header=["source", between, "target", *after, *header][: len(header)])
    for end, words in (("source", headings.SOURCE), ("target", headings.TARGET)):
        usual = headings.find(header, words)
        others = [place for place, heading in enumerate(header) if _ENDS[end].fullmatch(headings.key(heading))]
        if not others or (usual and hits(usual[0])):
            continue
        if hits(best := max(others, key=hits)):
            for place in others:
                header[place] = f"{end} id"
            header[best] = end
    return replace(table, header=header)


def _heading_between(table: Table) -> str:
    """What may stand between a regulator and its target: RegNetwork's id, DoRothEA's grade, or SIF's kind of edge."""
    cells = set(table.text(1))
    if all(cell.isdigit() for cell in cells) and cells - {"0", "1"}:
        return "source id"
    return "confidence" if cells <= set("ABCDE") else "type"


def _a_row_a_target(table: Table) -> Table:
    """SIF under another name, with several targets on a line."""
    cells = np.column_stack([table.text(place) for place in range(len(table.header))])
    rows, places = np.nonzero(cells[:, 2:] != "")
    body = pd.DataFrame({0: cells[rows, 0], 1: cells[rows, 1], 2: cells[rows, places + 2]})
    return replace(table, header=["source", "type", "target"], body=body.set_axis(table.body.index[rows]))


def _with_complexes_apart(pairs: pd.DataFrame, table: Table) -> pd.DataFrame:
    """OmniPath gives a complex the id COMPLEX:… and the name FOS_JUN. Each of its members gets the edge."""
    is_complex = np.zeros(len(table), dtype=bool)
    for place in headings.find(table.header, ["sourceid"]):
        is_complex |= np.array([name.startswith("COMPLEX:") for name in table.text(place)])
    if not is_complex.any():
        return pairs
    members = pairs["source"].str.split("_").where(is_complex, pairs["source"])
    return pairs.assign(source=members).explode("source", ignore_index=True)

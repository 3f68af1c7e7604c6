"""A prior in any of the shapes that databases export, as a row an edge."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.formats import headings
from rids_torch.formats.gmt import is_gmt, read_gmt
from rids_torch.formats.names import gene_name
from rids_torch.formats.numbers import is_number
from rids_torch.formats.sif import is_sif, read_sif
from rids_torch.formats.table import Table, TableSource, read_table
from rids_torch.study.edge_tables import edge_pairs, has_edge_header
from rids_torch.study.labels import is_control
from rids_torch.study.names import NameIndex
from rids_torch.study.prior_matrix import matrix_edges
from rids_torch.study.prior_signs import signed_weights

_ENDS = {
    "source": re.compile(r"\d*(?:source|tf|regulator|transcriptionfactor|from).*"),
    "target": re.compile(r"\d*(?:target|tg|regulated).*"),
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
    names_above_numbers = not any(map(is_number, first)) and sum(map(is_number, last)) > 1
    return has_edge_header(rows) or (len(first) > _EDGE_CELLS and names_above_numbers)


def _with_ends_headed(table: Table, index: NameIndex) -> Table:
    """Head as source and target the columns that name the study's genes, where they are not the usual ones."""

    def hits(place: int) -> int:
        return sum(index.find(name) is not None for name in set(table.text(place, gene_name)))

    header = list(table.header)
    if len(header) == _EDGE_CELLS and not any(header):
        kind_in_between = not hits(1) and hits(2)
        return replace(table, header=["source", "type", "target"]) if kind_in_between else table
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


def _with_complexes_apart(pairs: pd.DataFrame, table: Table) -> pd.DataFrame:
    """OmniPath gives a complex the id COMPLEX:… and the name FOS_JUN. Each of its members gets the edge."""
    is_complex = np.zeros(len(table), dtype=bool)
    for place in headings.find(table.header, ["sourceid"]):
        is_complex |= np.array([name.startswith("COMPLEX:") for name in table.text(place)])
    if not is_complex.any():
        return pairs
    members = pairs["source"].str.split("_").where(is_complex, pairs["source"])
    return pairs.assign(source=members).explode("source", ignore_index=True)

"""Read a prior network in any of the layouts that databases export, as a row for each edge."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.gene_names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, TableSource, read_table
from rids_torch.io.formats.text.gmt import is_gmt, read_gmt
from rids_torch.io.formats.text.loading import as_path, load_text
from rids_torch.io.formats.text.sif import is_sif, read_sif
from rids_torch.io.knowledge.priors.edge_tables import count_genes, edge_pairs, has_edge_header
from rids_torch.io.knowledge.priors.matrices import matrix_edges
from rids_torch.io.knowledge.priors.signs import regulon_signs, signed_weights
from rids_torch.sheet.vocabulary import is_control

_ENDPOINT_PATTERNS = {
    "source": re.compile(r".*(?:source|regulator|transcriptionfactor).*|\d*(?:tf|from).*|.*tf|(?:entity|participant)a"),
    "target": re.compile(r".*(?:target|regulated).*|\d*tg.*|(?:entity|participant)b"),
}
_EDGE_COLUMNS = 3  # a regulator, a target and a value


def prior_edges(source: TableSource, gene_index: NameIndex, perturbed: Collection[str]) -> tuple[Table, pd.DataFrame]:
    """Read a prior. Return its table, and ``source``, ``target``, ``weight`` and ``signed`` of its edges.

    Genes keep the names that the prior gives them.
    """
    table = _prior_table(source)
    if (edges := matrix_edges(table, gene_index, perturbed)) is not None:
        return table, edges
    table = _rename_endpoint_columns(table, gene_index)
    pairs, other_columns = edge_pairs(table)
    pairs["weight"], pairs["signed"] = signed_weights(table, other_columns)
    pairs["source"], signs = regulon_signs(pairs["source"].to_numpy(), table)
    pairs["weight"] = np.where(signs, signs * pairs["weight"].abs(), pairs["weight"])
    pairs["signed"] |= signs != 0
    return table, _split_complexes(pairs, table)


def _prior_table(source: TableSource) -> Table:
    path = as_path(source)
    if path is not None and is_sif(path):
        return read_sif(path)
    notes: list[str] = []
    if path is not None and is_gmt(data := load_text(path, ReadOptions(), notes), path):
        return read_gmt(data, path.name, notes)
    return read_table(source, what="prior", is_label=is_control, has_header=_has_header)


def _has_header(rows: list[list[str]]) -> bool:
    """Return whether a prior has a header: that of an edge list, or a wide row of names above a row of numbers."""
    first, last = rows[0], rows[-1]
    names_above_values = not any(map(_is_number_or_boolean, first)) and sum(map(_is_number_or_boolean, last)) > 1
    return has_edge_header(rows) or (len(first) > _EDGE_COLUMNS and (names_above_values or not first[0]))


def _is_number_or_boolean(cell: str) -> bool:
    return is_number(cell) or cell.casefold() in ("true", "false")


def _rename_endpoint_columns(table: Table, gene_index: NameIndex) -> Table:
    """Rename to source and target the columns that name the study's genes, where they are not the usual ones."""

    def genes_in(index: int) -> int:
        return count_genes(table.text(index, gene_name), gene_index)

    header = list(table.header)
    if not any(header):
        if len(header) < _EDGE_COLUMNS or genes_in(1) or not genes_in(2):
            return table
        if len(header) > _EDGE_COLUMNS and genes_in(_EDGE_COLUMNS):
            return _explode_targets(table)
        middle = _middle_column_name(table)
        after = {"source id": ["target id"], "confidence": ["mor"]}.get(middle, [])
        return replace(table, header=["source", middle, "target", *after, *header][: len(header)])
    for endpoint, words in (("source", headings.SOURCE), ("target", headings.TARGET)):
        usual = headings.find(header, words)
        others = [
            index
            for index, column_name in enumerate(header)
            if _ENDPOINT_PATTERNS[endpoint].fullmatch(headings.key(column_name))
        ]
        if not others or (usual and genes_in(usual[0])):
            continue
        if genes_in(best := max(others, key=genes_in)):
            for index in others:
                header[index] = f"{endpoint} id"
            header[best] = endpoint
    return replace(table, header=header)


def _middle_column_name(table: Table) -> str:
    """Name a column between regulator and target: RegNetwork's id, DoRothEA's grade, or SIF's kind of edge."""
    cells = set(table.text(1))
    if all(cell.isdigit() for cell in cells) and cells - {"0", "1"}:
        return "source id"
    return "confidence" if cells <= set("ABCDE") else "type"


def _explode_targets(table: Table) -> Table:
    """Give each target a row, in a SIF file that has another extension and several targets on a line."""
    cells = np.column_stack([table.text(index) for index in range(len(table.header))])
    rows, indices = np.nonzero(cells[:, 2:] != "")
    body = pd.DataFrame({0: cells[rows, 0], 1: cells[rows, 1], 2: cells[rows, indices + 2]})
    return replace(table, header=["source", "type", "target"], body=body.set_axis(table.body.index[rows]))


def _split_complexes(pairs: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Give each member of a complex its edges. OmniPath gives a complex the id COMPLEX:… and a name like FOS_JUN."""
    is_complex = np.zeros(len(table), dtype=bool)
    for index in headings.find(table.header, ["sourceid"]):
        is_complex |= np.array([name.startswith("COMPLEX:") for name in table.text(index)])
    if not is_complex.any():
        return pairs
    members = pairs["source"].str.split("_").where(is_complex, pairs["source"])
    return pairs.assign(source=members).explode("source", ignore_index=True)

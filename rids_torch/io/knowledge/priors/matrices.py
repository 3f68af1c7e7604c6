"""Read a prior that is written as a matrix: genes by factors (Inferelator), or peaks by factors (CellOracle)."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.table import Table
from rids_torch.io.knowledge.priors.edge_tables import count_genes

_TARGETS = (*headings.TARGET, "geneshortname")
_BOOLEANS = {"true", "false"}
_MIN_AXIS_RATIO = 1.5  # a rule of thumb: an axis of targets has at least half as many names again as one of regulators


def matrix_edges(table: Table, gene_index: NameIndex, perturbed: Collection[str]) -> pd.DataFrame | None:
    """Return an edge for each cell that is not zero, regulator by regulator. None if the table is not a matrix."""
    keys = list(map(headings.key, table.header))
    gene_columns = [index for index, name in enumerate(table.header) if gene_index.find(gene_name(name))]
    if not gene_columns or not len(table):
        return None
    table = _booleans_to_numbers(table, gene_columns)
    text_columns = table.text_columns()
    # TF and modE are genes as well as column names. Above a column of names they are column names.
    gene_columns = [
        index for index in gene_columns if keys[index] not in headings.KNOWN or index not in {0, *text_columns}
    ]
    gene_counts = {index: count_genes(table.text(index), gene_index) for index in {0, *text_columns}}
    name_columns = [index for index in gene_counts if gene_counts[index] and index not in gene_columns]
    if len(name_columns) != 1 or not gene_columns or set(gene_columns) & set(text_columns):
        return None
    row_names = table.text(name_columns[0], gene_name)
    names = np.array([gene_name(column_name) for column_name in table.header], dtype=object)
    columns = [index for index in range(name_columns[0] + 1, len(names)) if index not in text_columns]
    in_rows = _regulators_in_rows(table.name, keys[name_columns[0]], row_names, names[columns], gene_index, perturbed)
    table.notes.append(
        f"{table.name} is a matrix with its regulators in {'rows' if in_rows else 'columns'}; "
        f"heading the column of names '{'target' if in_rows else 'regulator'}' says otherwise."
    )
    values = np.nan_to_num(table.numbers(gene_columns), posinf=0, neginf=0)
    sources, targets = (row_names, names[gene_columns]) if in_rows else (names[gene_columns], row_names)
    values = values if in_rows else values.T  # [regulators, targets]
    source, target = np.nonzero(values)
    if not len(source):
        raise InputError(f"{table.name} lists no edges: its matrix holds only zeros for the genes of the data")
    edges = pd.DataFrame({"source": sources[source], "target": targets[target], "weight": values[source, target]})
    # A gene has a row for each of its peaks, and the strongest is kept.
    strength = edges["weight"].abs()
    strongest = strength == strength.groupby([edges["source"], edges["target"]]).transform("max")
    return edges[strongest].assign(signed=bool((values < 0).any()))


def _booleans_to_numbers(table: Table, indices: list[int]) -> Table:
    body = table.body.copy(deep=False)
    for index in indices:
        if body.dtypes.iloc[index].kind not in "iuf" and set(cells := table.text(index, str.casefold)) <= _BOOLEANS:
            body.isetitem(index, (cells == "true").astype(int))
    return replace(table, body=body)


def _regulators_in_rows(
    name: str,
    corner: str,
    row_names: np.ndarray,
    column_names: np.ndarray,
    gene_index: NameIndex,
    perturbed: Collection[str],
) -> bool:
    """Decide whether the regulators are the rows.

    The name above the row names (``corner``) decides. Failing that, the regulators are the clearly shorter axis,
    provided that no smaller a fraction of its genes was perturbed.
    """
    if corner in headings.SOURCE:
        return True
    if corner in _TARGETS and (
        corner != "gene" or len(row_names) > len(column_names)
    ):  # 'gene' may head the factors too
        return False
    perturbed_genes = set(perturbed)

    def perturbed_fraction(names: Iterable[str]) -> float:
        found = {gene_index.find(name) for name in names} - {None}
        return len(found & perturbed_genes) / max(1, len(found))

    rows, columns = set(row_names), set(column_names)
    fewer, more = sorted((rows, columns), key=len)
    if len(more) >= _MIN_AXIS_RATIO * len(fewer) and perturbed_fraction(fewer) >= perturbed_fraction(more):
        return fewer is rows
    raise InputError(
        f"{name} is a matrix whose regulators may be its rows or its columns; for --prior, head its column of names "
        "'regulator' or 'target', or give a line per edge"
    )

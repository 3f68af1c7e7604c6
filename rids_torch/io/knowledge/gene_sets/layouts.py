"""Tell by what a file holds whether its sets have a line each, a column each, or a row for each member."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from rids_torch.de.activities import MIN_TARGETS
from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.numbers import is_missing, is_number
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, frame_table, read_table, text_table
from rids_torch.io.formats.text.gmt import first_lines, is_gmt, read_gmt
from rids_torch.io.formats.text.loading import as_path, load_text
from rids_torch.io.knowledge.gene_sets.rows import GENE_HEADINGS, HEADINGS, from_matrix, from_rows, repeats_any
from rids_torch.io.knowledge.priors.edge_tables import count_genes
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import examples

_LIST_SEPARATOR = re.compile(r"\s*[,;/|]\s*|\s+")


def member_table(source: Any, index: NameIndex) -> tuple[Table, str]:
    """Return a table of the set, the gene and any weight or sign of each member, and the layout in words."""
    has_header = partial(_has_header, index)
    if isinstance(source, pd.Series) and source.map(is_list_like).all():
        source = source.to_dict()
    if isinstance(source, pd.DataFrame):
        for column in source.columns[source.head(1).map(is_list_like).any()]:
            source = source.explode(column)
    if isinstance(source, Mapping):
        return _from_lists(source, "the mapping of gene sets", []), "a list for each set"
    if (path := as_path(source)) is None:
        return _from_table(read_table(source, what="gene set", is_label=is_control), index)
    notes: list[str] = []
    data = load_text(path, ReadOptions(), notes)
    if data.lstrip().startswith(b"{"):
        return _from_lists(_json_lists(data, path.name), path.name, notes), "a list for each set"
    lines = first_lines(data)
    if is_gmt(data, path):
        return read_gmt(data, path.name, notes), "a line for each set"
    if (is_described := _has_line_for_each_set(lines, index)) is not None:
        return read_gmt(data, path.name, notes, 2 if is_described else 1), "a line for each set"
    table = text_table(data, path.name, None, notes, is_label=is_control, has_header=has_header, name_columns=2)
    if len(table) and not headings.find(table.header, HEADINGS):
        first_row = [table.text(column)[0] for column in range(len(table.header))]
        if len(headings.find(first_row, HEADINGS)) > 1:  # the header has two rows, of which the upper only groups
            table = replace(table, header=first_row, body=table.body.iloc[1:])
    return _from_table(table, index)


def _genes_among(cells: Iterable[str], index: NameIndex) -> set[str]:
    return set(filter(None, map(index.find, cells)))


def _has_genes_below_names(lines: list[list[str]], index: NameIndex) -> bool:
    """Return whether the first column holds genes under a line that has none."""
    return not _genes_among(lines[0], index) and bool(_genes_among((cells[0] for cells in lines[1:]), index))


def _has_line_for_each_set(lines: list[list[str]], index: NameIndex) -> bool | None:
    """If each line lists several genes after a name that is no gene, return whether a description stands between.

    Otherwise return None.
    """
    names = [cells[0] for cells in lines]
    lists_genes = [len(_genes_among(cells[1:], index)) > 2 for cells in lines]
    if not any(lists_genes) or len(_genes_among(names, index)) > len(names) / 2 or len(set(names)) < len(names) / 2:
        return None
    is_matrix = len(lines) > 1 and not any(lists_genes[1:]) and all(map(is_number, lines[-1][1:]))
    if is_matrix or not names[0] or _has_genes_below_names(lines, index):
        return None
    return len(_genes_among((cells[1] for cells in lines if len(cells) > 1), index)) < max(1, sum(lists_genes) / 4)


def _has_header(index: NameIndex, rows: list[list[str]]) -> bool:
    """Return whether the first row names the columns. Without a header, its set or its kind of value recurs below."""
    first, below = rows[0], rows[1:]
    if any(headings.key(cell) in HEADINGS and not index.find(cell) for cell in first):
        return True
    if first[:2] == ["", "0"] or first == [str(number) for number in range(len(first))]:  # as pandas numbers columns
        return True
    recurs = any(cell and cell in row[column : column + 1] for column, cell in enumerate(first) for row in below)
    if len(_genes_among(first, index)) >= MIN_TARGETS and any(map(is_number, below[0] if below else ())):
        return True  # a matrix with its genes in columns
    distinct_genes = max((len(_genes_among(row, index)) for row in below), default=0)
    return not recurs and (distinct_genes > 1 or not (_genes_among(first, index) or any(map(is_number, first))))


def _json_lists(data: bytes, name: str) -> dict[str, Any]:
    """Read a JSON object with a list for each set, or MSigDB's, which keeps that list under ``geneSymbols``."""
    try:
        return {
            key: each.get("geneSymbols", each) if isinstance(each, dict) else each
            for key, each in json.loads(data).items()
        }
    except (ValueError, KeyError, RecursionError) as error:
        raise InputError(f"{name} is no JSON object with a list of genes for each set ({error!r})") from None


def _from_lists(lists: Mapping[str, Any], name: str, notes: list[str]) -> Table:
    if wrong := [key for key, genes in lists.items() if isinstance(genes, str) or not isinstance(genes, Iterable)]:
        raise InputError(f"{name} must give a list of genes for each set, and does not for {examples(wrong)}")
    rows = [
        (key, gene, genes[gene] if isinstance(genes, Mapping) else 1.0)
        for key, genes in lists.items()
        for gene in genes
    ]
    table = frame_table(pd.DataFrame(rows, columns=["source", "target", "weight"]), name)
    table.notes.extend(notes)
    return table


def _from_table(table: Table, index: NameIndex) -> tuple[Table, str]:
    """Tell a table with a row for each member from one with a column or a row for each set."""
    columns = range(len(table.header))
    is_numbering = [_is_numbering(table, column) for column in columns]
    matches = {column: index.find_all(table.text(column, gene_name)) for column in columns if not is_numbering[column]}
    found = {column: len(set(genes) - {""}) for column, genes in matches.items()}
    with_genes = [column for column in matches if found[column]]
    if (listing := _column_of_lists(table, index, max(found.values(), default=0))) is not None:
        return _from_table(_exploded(table, listing), index)
    if not with_genes and len(_genes_among(table.header, index)) >= MIN_TARGETS:
        weights = table.numbers(columns[1:]).T
        return from_matrix(table, table.header[1:], table.text(0), weights), "a row of weights for each set"
    if not with_genes:  # the message then shows the names that match nothing
        worded = table.text_columns() or list(columns)
        with_genes = [max(worded, key=lambda column: len(set(table.text(column))))] if worded else []
        found |= dict.fromkeys(with_genes, 0)
    if not with_genes or not len(table):
        return table.rows(np.zeros(len(table), bool)), ""
    by_heading = [column for column in headings.find(table.header, GENE_HEADINGS) if column in with_genes]
    most = max(with_genes, key=found.__getitem__)
    gene = next((column for column in by_heading if found[column] >= found[most] / 2), most)
    if len(matches) == 1:
        return _from_columns(table, [gene]), "one set"
    if not by_heading and len(with_genes) > 1 and _lists_in_columns(table, [matches[each] for each in with_genes]):
        return _from_columns(table, list(matches)), "a column for each set"
    return from_rows(table, gene, [column for column in matches if column != gene], matches)


def _is_numbering(table: Table, column: int) -> bool:
    """Return whether a column is the row numbers that R or pandas wrote, which could pass for Entrez ids."""
    is_unnamed = any(table.header) and headings.key(table.header[column]) in ("", "unnamed0", "index", "x")
    return column == 0 and is_unnamed and all(cell.isdigit() for cell in table.head().text(column))


def _column_of_lists(table: Table, index: NameIndex, single_genes: int) -> int | None:
    """Find a column whose cells list several genes each, as in ``TP53,MDM2``, and so more than any other column has."""
    for column in table.text_columns():
        cells = [_LIST_SEPARATOR.split(cell) for cell in table.head().text(column)]
        if sum(len(_genes_among(cell, index)) > 2 for cell in cells) > len(cells) / 2:
            listed = (name for cell in table.text(column) for name in _LIST_SEPARATOR.split(cell))
            if count_genes(listed, index) > single_genes:
                return column
    return None


def _exploded(table: Table, column: int) -> Table:
    """Give each listed gene a row. The table's numbers describe whole sets, so they are no weights, and go."""
    kept = table.text_columns()
    body = table.body.iloc[:, kept].set_axis(kept, axis=1)
    body[column] = [_LIST_SEPARATOR.split(cell) for cell in table.text(column)]
    return replace(table, header=[table.header[each] for each in kept], body=body.explode(column))


def _lists_in_columns(table: Table, matches: Sequence[np.ndarray]) -> bool:
    """Return whether several columns each list genes of their own. A column of regulators would repeat its genes."""
    measured = [genes[genes != ""] for genes in matches]
    if any(len(set(genes)) < len(genes) / 2 for genes in measured):
        return False
    both = (matches[0] != "") & (matches[1] != "")
    are_two_names_of_one_gene = both.any() and (matches[0][both] == matches[1][both]).mean() > 0.5
    return not (are_two_names_of_one_gene and repeats_any(table, range(len(table.header))))


def _from_columns(table: Table, columns: list[int]) -> Table:
    """Read a set from each column. GMX's descriptions below the names match no gene, and so do no harm."""
    if len(columns) > 1 and not all(table.header[column] for column in columns):
        raise InputError(f"{table.name} has genes in several columns, but no name above each; head each with its set")
    lists = {}
    for column in columns:
        is_named = table.header[column] and headings.key(table.header[column]) not in (*GENE_HEADINGS, "x")
        name = table.header[column] if is_named else table.name.partition(".")[0]
        lists[name] = [cell for cell in table.text(column) if not is_missing(cell)]
    return _from_lists(lists, table.name, table.notes)

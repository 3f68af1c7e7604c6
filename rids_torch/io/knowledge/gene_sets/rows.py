"""Choose the columns of sets, weights and signs in a table that has a row for each gene or member."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.table import Table, frame_table
from rids_torch.io.knowledge.priors.signs import holds_signs, sign_columns

# The headings of a column of sets, in order of preference. A database's ``source`` may only name the database.
_SET_HEADINGS = (
    *("geneset", "genesets", "genesetname", "gsname", "set", "setname", "pathway", "pathwayname", "signature"),
    *("term", "termname", "gotermname", "module", "program", "programme", "regulon", "celltype", "cluster"),
    *headings.SOURCE,
)
_FINER_HEADINGS = ("name", "description", "native", "go", "goid", "termid", "id")  # of sets, beside one of collections
_ABOUT_A_MEMBER = re.compile("evidence|qualifier|pubmed|pmid|species|organism|tax.?id|biotype|chrom", re.IGNORECASE)
_STATISTIC = re.compile(r"^(?:adj)?[pq](?:val|adj)|fdr|^scores?$|^stat$|^[tz]$|fc$|foldchange|^pct|mean|^sign$|^kme$")
_WEIGHT_HEADINGS = ("weight", "weights", "mor", "loading")
GENE_HEADINGS = (*headings.TARGET, *headings.GENE)
HEADINGS = (*_SET_HEADINGS, *GENE_HEADINGS, *_WEIGHT_HEADINGS)


def from_rows(table: Table, gene: int, others: list[int], matches: Mapping[int, np.ndarray]) -> tuple[Table, str]:
    """Read a table with a row for each member, or one with a column of weights for each set."""

    def heading(column: int) -> str:
        return f"'{table.header[column]}'" if table.header[column] else f"column {column + 1}"

    others = [column for column in others if not _names_gene(matches[column], matches[gene])]
    if (weights := _weights_of_sets(table, gene, others)) is not None:
        members = from_matrix(table, table.text(gene), [table.header[column] for column in others], weights)
        return members, "a row for each gene and a column of weights for each set"
    values = _value_columns(table, others)
    group = _set_column(table, [column for column in others if column not in values])
    layout = f"its genes in {heading(gene)}"
    if values:
        layout += f", weighted by {' and '.join(map(heading, values))}"
    members = table.columns([gene if group is None else group, gene, *values])
    kinds = ["sign" if column in table.text_columns() and holds_signs(table, column) else "weight" for column in values]
    members = replace(members, header=["source", "target", *(["weight", "sign"] if len(values) > 1 else kinds)])
    if group is None:
        members.body.isetitem(0, table.name.partition(".")[0])
        return members, f"one set, with {layout}"
    return members, f"its sets in {heading(group)} and {layout}"


def _names_gene(names: np.ndarray, genes: np.ndarray) -> bool:
    """Return whether a column only gives the genes another name."""
    return bool(((names == genes) & (genes != "")).sum() > (genes != "").sum() / 2)


def _weights_of_sets(table: Table, gene: int, columns: list[int]) -> np.ndarray | None:
    """Return the columns as [genes, sets] if they are a matrix of weights, and not statistics, ids or labels."""
    keys = [headings.key(table.header[column]) for column in columns]
    if len(keys) < 2 or any(not key or key in HEADINGS or _STATISTIC.search(key) for key in keys):
        return None
    cells = np.column_stack([table.text(column, str.casefold) for column in columns])
    if np.isin(cells, ["true", "false", ""]).all():
        return (cells == "true").astype(float)
    if set(columns) & set(table.text_columns()) or repeats_any(table, [gene]):
        return None
    weights = np.nan_to_num(table.numbers(columns))
    are_labels = (weights % 1 == 0).all(0) & (weights > 1).any(0)
    return None if are_labels.any() else weights


def _value_columns(table: Table, columns: list[int]) -> list[int]:
    """Return the column of the members' weights and that of their signs, as far as there are any.

    Whatever their heading, negative numbers are signs, and so are words such as up and down.
    """
    text = table.text_columns()
    numeric = [column for column in columns if column not in text]
    weights = [column for column in headings.find(table.header, _WEIGHT_HEADINGS) if column in columns]
    if not any(table.header):
        weights = [column for column in numeric if column > 1]
    signs = [column for column in columns if column in text and holds_signs(table, column)]
    signs += [column for column in sign_columns(table) if column in numeric]
    if not weights:
        signs += [column for column in numeric if _has_negative_numbers(table, column)]
    return list(dict.fromkeys(weights[:1] + signs[:1]))


def _set_column(table: Table, columns: list[int]) -> int | None:
    """Choose the column of sets: by its heading, or else the first that groups the rows.

    If a later column divides its groups further, it was only one of collections, and the later one is taken.
    """
    codes, text = {column: pd.factorize(table.text(column))[0] for column in columns}, table.text_columns()
    named = [column for column in headings.find(table.header, _SET_HEADINGS) if column in columns]
    grouping = [column for column in columns if repeats_any(table, [column])]
    grouping = [column for column in grouping if not _ABOUT_A_MEMBER.search(table.header[column])]
    worded = [column for column in grouping if column in text]
    numbered = [column for column in grouping if all(cell.isdigit() for cell in table.text(column) if cell)]
    if named:
        candidates = named + [column for column in headings.find(table.header, _FINER_HEADINGS) if column in worded]
        if headings.key(table.header[named[0]]) == "source" and not codes[named[0]].any():  # it may name a database
            candidates += worded
    else:
        candidates = worded or numbered or [column for column in columns if column in text and len(columns) == 1]
    chosen = next(iter(candidates), None)
    for column in candidates[1:]:
        assert chosen is not None
        lies_within = pd.Series(codes[chosen]).groupby(codes[column]).nunique().max() == 1
        if lies_within and codes[column].max() > codes[chosen].max():
            chosen = column
    return chosen


def from_matrix(
    table: Table, genes: Sequence[str] | np.ndarray, sets: Sequence[str] | np.ndarray, weights: np.ndarray
) -> Table:
    row, column = np.nonzero(np.nan_to_num(weights))
    names = {"source": np.array(sets, dtype=object)[column], "target": np.array(genes, dtype=object)[row]}
    return frame_table(pd.DataFrame(names).assign(weight=weights[row, column]), table.name)


def repeats_any(table: Table, columns: Iterable[int]) -> bool:
    """Return whether one of these columns repeats its entries, as one of sets does."""
    filled = (cells[cells != ""] for cells in map(table.text, columns))
    return any(len(set(cells)) < len(cells) / 2 for cells in filled)


def _has_negative_numbers(table: Table, column: int) -> bool:
    return any(cell.startswith(("-", "−")) and is_number(cell) for cell in pd.unique(table.text(column)))

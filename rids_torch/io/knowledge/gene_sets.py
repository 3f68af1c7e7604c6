"""``--gene-sets``: read sets that have a line each, a column each, or a row for each member, by what the file holds."""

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

from rids_torch.data.dataset import Dataset
from rids_torch.de.activities import MIN_TARGETS
from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.numbers import is_missing, is_number
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, TableSource, frame_table, read_table, text_table
from rids_torch.io.formats.text.gmt import first_lines, is_gmt, read_gmt
from rids_torch.io.formats.text.loading import as_path, load_text
from rids_torch.io.knowledge.priors.edge_tables import count_genes
from rids_torch.io.knowledge.priors.signs import holds_signs, regulon_signs, sign_columns, signed_weights
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import count, examples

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
_GENE_HEADINGS = (*headings.TARGET, *headings.GENE)
_HEADINGS = (*_SET_HEADINGS, *_GENE_HEADINGS, *_WEIGHT_HEADINGS)
_LIST_SEPARATOR = re.compile(r"\s*[,;/|]\s*|\s+")


def read_gene_sets(source: TableSource | Mapping[str, Any], dataset: Dataset) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Read gene sets, and match their members to the measured genes.

    Returns:
        A table of ``source`` (the set), ``target`` and ``weight``, and notes on how the file was read.
    """
    index = dataset._gene_index()
    table, layout = _member_table(source, index)
    if len(table):
        table = table.rows(table.non_empty(0) & table.non_empty(1))
    if not len(table):
        raise InputError(f"{table.name} lists no gene set; give a GMT file, or a table of a set and a gene on each row")
    check_size(table.name, len(table), "members of gene sets", "keep the collections that you need")
    sets, (genes, member_signs) = table.text(0, gene_name), _signed_members(table.text(1, gene_name), index)
    weights, _ = signed_weights(table, [*range(2, len(table.header))])
    _, signs = regulon_signs(sets, table)
    weights = weights * member_signs
    members = pd.DataFrame(
        {"source": sets, "target": index.find_all(genes), "weight": np.where(signs, signs, 1) * weights}
    )
    members = members[(members["target"] != "") & (members["weight"] != 0)]
    members = members.drop_duplicates(["source", "target"], ignore_index=True)

    listed, n_sets = pd.unique(genes), len(pd.unique(sets))
    if members.empty:
        raise InputError(
            f"none of the {count(len(listed), 'gene')} in {table.name} ({examples(listed, 3)}) is a gene of the data "
            f"({examples(dataset.genes, 3)}); use the same kind of name in both, or give --gene-map"
        )
    check_size(table.name, n_sets, "gene sets", "keep the collections that you need")
    found = f"{members['target'].nunique():,} of its {count(len(listed), 'gene')} are in the data"
    scored = int((members["source"].value_counts() >= MIN_TARGETS).sum())
    if not scored:
        raise InputError(
            f"no set of {table.name} has the {MIN_TARGETS} measured genes that a score takes. It was read with "
            f"{layout}, as {count(n_sets, 'set')} ({examples(pd.unique(sets), 3)}), and {found}"
        )
    large_enough = f"{scored:,} of {count(n_sets, 'set')} have {MIN_TARGETS} or more"
    return members, (*table.notes, f"{table.name} has {layout}; {found}, and {large_enough}.")


def _signed_members(names: np.ndarray, index: NameIndex) -> tuple[np.ndarray, np.ndarray]:
    """Split UCell's ``CD8A+`` and ``CD4-`` into the gene and its sign. Any other name counts as positive."""
    codes, distinct = pd.factorize(names)
    has_sign = np.array([name.endswith(("+", "-")) and not index.find(name) for name in distinct])
    genes = np.where(has_sign, [name[:-1] for name in distinct], distinct)
    signs = np.where(has_sign & np.array([name.endswith("-") for name in distinct]), -1, 1)
    return genes[codes], signs[codes]


def _member_table(source: Any, index: NameIndex) -> tuple[Table, str]:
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
    if len(table) and not headings.find(table.header, _HEADINGS):
        first_row = [table.text(column)[0] for column in range(len(table.header))]
        if len(headings.find(first_row, _HEADINGS)) > 1:  # the header has two rows, of which the upper only groups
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
    if any(headings.key(cell) in _HEADINGS and not index.find(cell) for cell in first):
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
        return _from_matrix(table, table.header[1:], table.text(0), weights), "a row of weights for each set"
    if not with_genes:  # the message then shows the names that match nothing
        worded = table.text_columns() or list(columns)
        with_genes = [max(worded, key=lambda column: len(set(table.text(column))))] if worded else []
        found |= dict.fromkeys(with_genes, 0)
    if not with_genes or not len(table):
        return table.rows(np.zeros(len(table), bool)), ""
    by_heading = [column for column in headings.find(table.header, _GENE_HEADINGS) if column in with_genes]
    most = max(with_genes, key=found.__getitem__)
    gene = next((column for column in by_heading if found[column] >= found[most] / 2), most)
    if len(matches) == 1:
        return _from_columns(table, [gene]), "one set"
    if not by_heading and len(with_genes) > 1 and _lists_in_columns(table, [matches[each] for each in with_genes]):
        return _from_columns(table, list(matches)), "a column for each set"
    return _from_rows(table, gene, [column for column in matches if column != gene], matches)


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
    return not (are_two_names_of_one_gene and _repeats_any(table, range(len(table.header))))


def _repeats_any(table: Table, columns: Iterable[int]) -> bool:
    """Return whether one of these columns repeats its entries, as one of sets does."""
    filled = (cells[cells != ""] for cells in map(table.text, columns))
    return any(len(set(cells)) < len(cells) / 2 for cells in filled)


def _has_negative_numbers(table: Table, column: int) -> bool:
    return any(cell.startswith(("-", "−")) and is_number(cell) for cell in pd.unique(table.text(column)))


def _from_columns(table: Table, columns: list[int]) -> Table:
    """Read a set from each column. GMX's descriptions below the names match no gene, and so do no harm."""
    if len(columns) > 1 and not all(table.header[column] for column in columns):
        raise InputError(f"{table.name} has genes in several columns, but no name above each; head each with its set")
    lists = {}
    for column in columns:
        is_named = table.header[column] and headings.key(table.header[column]) not in (*_GENE_HEADINGS, "x")
        name = table.header[column] if is_named else table.name.partition(".")[0]
        lists[name] = [cell for cell in table.text(column) if not is_missing(cell)]
    return _from_lists(lists, table.name, table.notes)


def _from_rows(table: Table, gene: int, others: list[int], matches: Mapping[int, np.ndarray]) -> tuple[Table, str]:
    """Read a table with a row for each member, or one with a column of weights for each set."""

    def heading(column: int) -> str:
        return f"'{table.header[column]}'" if table.header[column] else f"column {column + 1}"

    others = [column for column in others if not _names_gene(matches[column], matches[gene])]
    if (weights := _weights_of_sets(table, gene, others)) is not None:
        members = _from_matrix(table, table.text(gene), [table.header[column] for column in others], weights)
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
    if len(keys) < 2 or any(not key or key in _HEADINGS or _STATISTIC.search(key) for key in keys):
        return None
    cells = np.column_stack([table.text(column, str.casefold) for column in columns])
    if np.isin(cells, ["true", "false", ""]).all():
        return (cells == "true").astype(float)
    if set(columns) & set(table.text_columns()) or _repeats_any(table, [gene]):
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
    grouping = [column for column in columns if _repeats_any(table, [column])]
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


def _from_matrix(
    table: Table, genes: Sequence[str] | np.ndarray, sets: Sequence[str] | np.ndarray, weights: np.ndarray
) -> Table:
    row, column = np.nonzero(np.nan_to_num(weights))
    names = {"source": np.array(sets, dtype=object)[column], "target": np.array(genes, dtype=object)[row]}
    return frame_table(pd.DataFrame(names).assign(weight=weights[row, column]), table.name)

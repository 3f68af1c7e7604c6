"""Detect which column of a table lists regulators, and which rows it marks as no transcription factor."""

from __future__ import annotations

import re

import numpy as np

from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.table import Table
from rids_torch.io.knowledge.priors.edge_tables import NAME, count_genes
from rids_torch.wording import count

# A catalogue of factors may also list the genes that were found not to be one, as that of Lambert et al. (2018) does.
_FACTOR_STATUS_COLUMN = re.compile(
    r"(?:isa?)?(?:tf|transcriptionfactor|regulator)(?:assessment|status|verdict)?|verdict|"
)
_FACTOR_RELATED_COLUMN = re.compile(rf"{_FACTOR_STATUS_COLUMN.pattern}|.*(?:tf|factor|regulator)|is(?:dna|dbtf).*")
_NO_FACTOR = re.compile(
    r"(?:not?|non|unlikely)[-_ ](?:(?:to|be|a|sequence|specific)[-_ ])*(?:tf|(?:transcription[-_ ])?factor|regulator)",
    re.IGNORECASE,
)
_NO = re.compile(r"no|n|false|f|0|(?:not|non|unlikely)[-_ ].*", re.IGNORECASE)
_YES = re.compile(r"yes|y|true|t|1|x|tf|(?:known|inferred|likely) .*", re.IGNORECASE)


def has_regulator_header(gene_index: NameIndex, rows: list[list[str]]) -> bool:
    """Return whether the first row has a known column name and no gene of the study."""
    return bool(headings.find(rows[0], NAME)) and not any(map(gene_index.find, rows[0]))


def drop_non_factors(table: Table) -> Table:
    """Drop the rows of a catalogue that are marked as not being a transcription factor."""
    keys = list(map(headings.key, table.header))
    indices = sorted(range(len(keys)), key=lambda index: not _FACTOR_STATUS_COLUMN.fullmatch(keys[index]))
    no = next((found for index in indices if (found := _non_factor_rows(table, index, keys[index])) is not None), None)
    if no is None or not no.any():
        return table
    if no.all():
        raise InputError(f"{table.name} says of every gene that it is no factor; list the regulators alone")
    table.notes.append(f"Left out {count(int(no.sum()), 'row')} of {table.name} marked as no factor.")
    return table.rows(~no)


def _non_factor_rows(table: Table, index: int, key: str) -> np.ndarray | None:
    """Return a mask [rows] of the genes that a column marks as no factor. None if it is not a column of that kind."""
    cells = table.text(index)
    if len(table) < 2 or (not key and index == 0):  # a first column holds the genes, or the rows' numbers
        return None
    no, yes, says_no_factor = (
        np.array([bool(word.fullmatch(cell)) for cell in cells]) for word in (_NO, _YES, _NO_FACTOR)
    )
    if says_no_factor.any() and not _FACTOR_STATUS_COLUMN.fullmatch(key):
        return says_no_factor
    holds_yes_or_no = (no | yes | says_no_factor).sum() > (cells != "").sum() / 2
    if not (holds_yes_or_no and _FACTOR_RELATED_COLUMN.fullmatch(key)):
        return None
    only_ticks = bool(key) and not (no | says_no_factor).any()
    return cells == "" if only_ticks else no | says_no_factor


def regulator_names(table: Table, gene_index: NameIndex) -> list[str]:
    """Return the listed names: the column named as regulators, or else the one with most genes, or a single row."""
    columns = [list(table.text(index, gene_name)) for index in range(len(table.header))]
    if len(table) == 1 and not any(table.header):
        return [column[0] for column in columns]
    gene_counts = [count_genes(column, gene_index) for column in columns]
    by_name = [index for index in headings.find(table.header, headings.SOURCE) if gene_counts[index]]
    if by_name:
        return columns[by_name[0]]
    columns_of_genes = [column for column, found in zip(columns, gene_counts, strict=True) if found > len(table) / 2]
    columns_differ = len({tuple(map(gene_index.find, column)) for column in columns_of_genes}) > 1
    if columns_differ:
        raise InputError(f"{table.name} has genes in several columns; list one a line, or head one column 'regulator'")
    return columns[int(np.argmax(gene_counts))] if columns else []

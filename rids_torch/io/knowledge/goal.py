"""Read a goal for steering: the wanted levels of some genes."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.table import Table, read_table
from rids_torch.io.knowledge.priors.edge_tables import count_genes
from rids_torch.io.layout.measures import FOLD_CHANGE, bare_measure
from rids_torch.wording import count, examples

_LEVEL_HEADINGS = ("level", "levels", "goal", "wanted", "targetlevel", "expression", "value")


def read_goal(source: Any, genes: Sequence[str], ids: Mapping[str, str] | None = None) -> pd.Series:
    """Read a mapping, a table of genes and levels, or one row under a header of genes, as ``predict`` gives.

    Returns the levels by the names in ``genes``. A gene whose level is missing is left free.
    """
    gene_index = NameIndex(genes, ids)
    if isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["gene", "level"])
    elif isinstance(source, pd.DataFrame) and source.shape[1] == 1 and len(source) > 1:
        source = source.reset_index()
    table = read_table(source, what="goal", is_label=lambda _: False, has_header=_has_header)
    if len(table) == 1 and any(map(gene_index.find, table.header)):
        columns = [index for index in range(len(table.header)) if index not in table.text_columns()]
        names, levels = [table.header[index] for index in columns], table.numbers(columns)[0]
    else:
        gene, level = _gene_and_level_columns(table, gene_index)
        names, levels = list(table.text(gene, gene_name)), table.numbers([level])[:, 0]
    goal = pd.Series(levels, names).dropna()
    if goal.empty or np.isinf(goal).any():
        raise InputError(f"{table.name} must give a finite level for one gene or more")
    if unknown := [name for name in goal.index if gene_index.find(name) is None]:
        raise InputError(
            f"the run did not measure {count(len(unknown), 'gene')} of the goal ({examples(unknown)}); "
            f"its genes are named like {examples(genes, 3)}"
        )
    goal = goal.rename(gene_index.find)
    if goal.index.has_duplicates:
        raise InputError(f"the goal names {examples(goal.index[goal.index.duplicated()].unique())} more than once")
    return goal


def _gene_and_level_columns(table: Table, gene_index: NameIndex) -> tuple[int, int]:
    """Return the column with most genes, and the one that is headed as levels or else is the only one of numbers."""
    columns, text = range(len(table.header)), table.text_columns()
    if len(columns) > 2 and any(table.header) and headings.key(table.header[0]) in ("", "unnamed0") and 0 not in text:
        columns = columns[1:]  # row numbers
    by_heading = headings.find(table.header, headings.GENE)
    gene = max(columns, key=lambda each: (count_genes(table.text(each), gene_index), each in by_heading, each in text))
    others = [column for column in columns if column != gene]
    levels = [column for column in headings.find(table.header, _LEVEL_HEADINGS) if column in others][:1]
    levels = levels or [column for column in others if column not in text and table.non_empty(column).any()] or others
    if len(levels) != 1:
        raise InputError(
            f"{table.name} must have two columns, a gene and its wanted level, or one row of levels; among more "
            "columns, head that one 'level'"
        )
    if bare_measure(heading := table.header[levels[0]]) == FOLD_CHANGE:
        warnings.warn(f"the goal's '{heading}' is taken for levels in the data's units, not for changes", stacklevel=4)
    return gene, levels[0]


def _has_header(rows: list[list[str]]) -> bool:
    return not any(map(is_number, rows[0]))

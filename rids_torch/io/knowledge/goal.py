"""Read a goal for steering: the wanted levels of some genes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.table import read_table
from rids_torch.wording import count, examples


def read_goal(source: Any, genes: Sequence[str], ids: Mapping[str, str] | None = None) -> pd.Series:
    """Read a mapping, two columns of genes and levels, or one row under a header of genes, as ``predict`` gives.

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
    elif len(table.header) == 2:
        names, levels = list(table.text(0)), table.numbers([1])[:, 0]
    else:
        raise InputError(f"{table.name} must have two columns, a gene and its wanted level, or one row of levels")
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


def _has_header(rows: list[list[str]]) -> bool:
    return not is_number(rows[0][-1])

"""The columns of the sample sheet beside the label and the first batch: context, unit, covariates and the unused."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.data.notes import Decision
from rids_torch.data.sheet import COLUMNS, SPIKE_INS
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.vocabulary import is_untreated
from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_missing, parse_numbers
from rids_torch.io.formats.options import BatchColumn, ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.wording import examples

# Prefixes that keep the user's column names apart from the reader's own, in a table of annotations.
_CATEGORY, _COVARIATE, _UNUSED = "category:", "covariate:", "unused:"
MAX_ROWS_WITH_UNUSED = 5000  # more rows are cells, whose many annotations would be slow to keep
_OUR_OUTPUT = re.compile(
    rf"reads|size_factor|cells|PC\d|{SPIKE_INS}"
)  # of samples.tsv, which may come back as a design


def split_batches(options: ReadOptions, tables: Iterable[Table]) -> ReadOptions:
    """Move all but the first column of ``--batch A,B`` to the covariates. A column may itself have a comma."""
    if not options.batch or any(options.batch in table.header for table in tables):
        return options
    first, *others = (name.strip() for name in options.batch.split(","))
    return replace(options, batch=first, covariate=(*map(BatchColumn, others), *(options.covariate or ())))


def factor_columns(table: Table, options: ReadOptions) -> dict[str, int]:
    """Find the columns of the context, the unit, the further batches and the covariates that this table has."""
    wanted = {"context": options.context or "context", "unit": options.unit or "unit"}
    wanted |= {_role(name): name for name in options.covariate or ()}
    return {role: found[0] for role, name in wanted.items() if (found := headings.named(table.header, name))}


def _role(covariate: str) -> str:
    return (_CATEGORY if isinstance(covariate, BatchColumn) else _COVARIATE) + covariate


def unused_columns(table: Table, used: Iterable[int | None]) -> dict[str, np.ndarray]:
    """Return the other annotations, which are kept so that the study can be checked against them."""
    if len(table) > MAX_ROWS_WITH_UNUSED:
        return {}
    taken = {*used, *headings.find(table.header, headings.SAMPLE)}
    return {
        _UNUSED + name: table.text(index)
        for index, name in enumerate(table.header)
        if name and index not in taken and name not in COLUMNS and not _OUR_OUTPUT.fullmatch(name)
    }


def require_factors(metadata: pd.DataFrame, options: ReadOptions, table: Table) -> None:
    """Refuse a flag that names a column which no table has. The message lists those of ``table``."""
    named = [("context", "--context", options.context), ("unit", "--unit", options.unit)]
    for covariate in options.covariate or ():
        named.append((_role(covariate), "--batch" if isinstance(covariate, BatchColumn) else "--covariate", covariate))
    for role, flag, name in named:
        if name and name.casefold() != "none" and role not in metadata:
            headings.require(table.header, name, flag, table.name)


def read_factors(metadata: pd.DataFrame, names: Callable[[], np.ndarray]) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return the samples' context, unit, covariates and unused columns, and the names of the covariates.

    Args:
        metadata: the annotations of the samples that are used.
        names: returns what messages call each of those samples.
    """
    factors, covariates = pd.DataFrame(index=metadata.index), []
    for role in ("context", "unit"):
        levels = _levels(metadata[role]) if role in metadata else pd.Series("", metadata.index, dtype=object)
        factors[role] = levels if levels.nunique() > 1 else ""  # one level says nothing, like "unit: TPM"
    if factors["context"].any():
        _refuse_gaps(factors["context"], "context", names)
    for column in metadata:
        kind, name = column[: column.find(":") + 1], column.partition(":")[2]
        if kind in (_CATEGORY, _COVARIATE):
            levels = _levels(metadata[column])
            _refuse_gaps(levels, name, names)
            covariates.append(f"{name} (covariate)" if name in COLUMNS else name)
            factors[covariates[-1]] = levels if kind == _CATEGORY else _numbers_or_text(levels, name)
        elif kind == _UNUSED and name not in factors:
            factors[name] = metadata[column].fillna("")
    return factors, tuple(covariates)


def with_reference_context(data: Dataset, notes: list[str]) -> Dataset:
    """Choose the context that the others are compared with: one that is named like no treatment, or else the first."""
    contexts = list(filter(None, data.sheet["context"].unique()))
    if not contexts:
        return data
    untreated = list(filter(is_untreated, contexts))
    reference = (untreated or contexts)[0]
    evidence = "its name says that it is untreated" if untreated else "it comes first"
    notes.append(Decision("controls", f"Interactions compare with the context {reference}", evidence, ""))
    parts = data.parts and replace(data.parts, reference_context=reference)
    return replace(data, reference_context=reference, parts=parts)


def _levels(cells: pd.Series) -> pd.Series:
    """Return the cells with one spelling for each level, whatever its case. "none" is a level, as of a drug."""
    spellings: dict[str, str] = {}
    cells = cells.fillna("")
    is_gap = {cell: is_missing(cell) and cell.casefold() not in ("none", "-") for cell in cells.unique()}
    return cells.map({cell: "" if gap else spellings.setdefault(cell.casefold(), cell) for cell, gap in is_gap.items()})


def _refuse_gaps(levels: pd.Series, column: str, names: Callable[[], np.ndarray]) -> None:
    if (blank := (levels == "").to_numpy()).any():
        raise InputError(f"no {column} is given for {examples(names()[blank])}; fill in that column")


def _numbers_or_text(levels: pd.Series, column: str) -> pd.Series:
    """Return a covariate as numbers if all its cells are, and as categories if most are not."""
    codes, distinct = pd.factorize(levels)
    numbers, invalid = parse_numbers(np.array(distinct, dtype=object)[:, None], None, column)
    invalid = (invalid | ~np.isfinite(numbers))[:, 0]
    if not invalid.any():
        return pd.Series(numbers[codes, 0], levels.index)
    if invalid.mean() < 0.5:
        raise InputError(
            f"--covariate {column} holds numbers and also {examples(distinct[invalid])}; correct those, "
            "or give the column to --batch if all are categories"
        )
    return levels

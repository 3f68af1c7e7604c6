"""The columns of the sample sheet beside the label and the first batch: context, unit, covariates and the unused."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_missing, parse_numbers
from rids_torch.io.formats.options import BatchColumn, ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.notes import Decision
from rids_torch.sheet.schema import COLUMNS, SPIKE_INS
from rids_torch.sheet.vocabulary import is_untreated
from rids_torch.wording import examples

# Prefixes that keep the user's column names apart from the reader's own, in a table of annotations.
_CATEGORY, _COVARIATE, _UNUSED = "category:", "covariate:", "unused:"
MAX_BULK_ROWS = 5000  # more samples than bulk studies have, so more rows are cells
MAX_LEVELS = 30  # a column of cells with more values is a measurement or an id, and no kind of cell or dose
_MEASURE = r"[pnuµμm](?:m|mol|g)(?:\W?(?:ml|l|kg))?|i?u\W?ml|gy|moi|%|h|hrs?|hours?|min|minutes|days?|weeks?"
_DOSE_HEADING = re.compile(rf"dos(?:e|age)(?:{_MEASURE})?", re.IGNORECASE)  # dose, or Dose (nM)
# The columns of samples.tsv, which may come back as a design.
_OUR_OUTPUT = re.compile(rf"reads|size_factor|cells|PC\d|{SPIKE_INS}")
_AS_COVARIATE = "{} (covariate)"  # what samples.tsv calls a covariate that has the name of one of its own columns


def split_batches(options: ReadOptions, tables: Iterable[Table]) -> ReadOptions:
    """Move all but the first column of ``--batch A,B`` to the covariates. A column may itself have a comma."""
    if not options.batch or any(options.batch in table.header for table in tables):
        return options
    first, *others = (name.strip() for name in options.batch.split(","))
    return replace(options, batch=first, covariate=(*map(BatchColumn, others), *(options.covariate or ())))


def factor_columns(table: Table, options: ReadOptions, *, is_design: bool) -> dict[str, int]:
    """Find the columns of the context, the unit, the dose, the further batches and the covariates that a table has.

    Beside the values, a column that no option names may be anyone's notes, so it must also look like its role.
    """
    found = {role: headings.named(table.header, getattr(options, role) or role) for role in ("context", "unit")}
    for name in options.covariate or ():
        found[_role(name)] = headings.named(table.header, _AS_COVARIATE.format(name)) or headings.named(
            table.header, name
        )
    if "dose" not in headings.from_options(options):
        keys = [name for name in map(headings.key, table.header) if _DOSE_HEADING.fullmatch(name)]
        found["dose"] = headings.find(table.header, sorted(keys, key=len))
    found["dose_unit"] = headings.find(table.header, ("doseunit", "doseunits"))
    if options.unit is None and found["unit"] and _holds_measures(table.text(found["unit"][0])):
        found["dose_unit"] += found.pop("unit")
    columns = {role: indices[0] for role, indices in found.items() if indices}
    if is_design:
        return columns
    if options.context is None and "context" in columns and not table.non_empty(columns["context"]).all():
        del columns["context"]
    if "dose" in columns and len(set(table.text(columns["dose"]))) > MAX_LEVELS:
        del columns["dose"]
    return columns


def _holds_measures(cells: np.ndarray) -> bool:
    """Whether a column ``unit`` holds units of measurement, such as nM, and so names no clones or animals."""
    units = [cell for cell in set(cells) if not is_missing(cell)]
    return bool(units) and all(re.fullmatch(_MEASURE, unit, re.IGNORECASE) for unit in units)


def _role(covariate: str) -> str:
    return (_CATEGORY if isinstance(covariate, BatchColumn) else _COVARIATE) + covariate


def unused_columns(table: Table, used: Iterable[int | None]) -> dict[str, np.ndarray]:
    """Return the other annotations, so that the study can be checked against them. Of cells, only the categories."""
    taken = {*used, *headings.find(table.header, headings.SAMPLE)}
    kept = [
        index
        for index, name in enumerate(table.header)
        if name and index not in taken and name not in COLUMNS and not _OUR_OUTPUT.fullmatch(name)
    ]
    if len(table) > MAX_BULK_ROWS:
        some = table.body.iloc[:: len(table) // MAX_BULK_ROWS]
        kept = [index for index in kept if 1 < some.iloc[:, index].nunique() <= MAX_LEVELS]
    return {_UNUSED + table.header[index]: table.text(index) for index in kept}


def require_factors(metadata: pd.DataFrame, options: ReadOptions, table: Table) -> None:
    """Refuse a flag that names a column which no table has. The message lists those of ``table``."""
    named = [(role, f"--{role}", getattr(options, role)) for role in ("context", "unit", "time")]
    for covariate in options.covariate or ():
        named.append((_role(covariate), "--batch" if isinstance(covariate, BatchColumn) else "--covariate", covariate))
    for role, flag, name in named:
        if name and name.casefold() != "none" and role not in metadata:
            headings.require(table.header, name, flag, table.name)


def read_factors(
    metadata: pd.DataFrame, options: ReadOptions, names: Callable[[], np.ndarray]
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return the samples' context, unit, covariates and unused columns, and the names of the covariates.

    Args:
        metadata: the annotations of the samples that are used.
        names: returns what messages call each of those samples.
    """
    factors, covariates = pd.DataFrame(index=metadata.index), []
    for role in ("context", "unit"):
        levels = _levels(metadata[role])
        # One level says nothing, like "unit: TPM", unless the user named the column as that of the replicates.
        factors[role] = levels if levels.nunique() > 1 or (role == "unit" and options.unit) else ""
    if factors["context"].any():
        _refuse_gaps(factors["context"], "context", names)
    for column in metadata:
        kind, name = column[: column.find(":") + 1], column.partition(":")[2]
        if kind in (_CATEGORY, _COVARIATE):
            levels = _levels(metadata[column])
            _refuse_gaps(levels, name, names)
            is_taken = name in (*COLUMNS, "perturbation", "mode") or _OUR_OUTPUT.fullmatch(name)
            covariates.append(_AS_COVARIATE.format(name) if is_taken else name)
            factors[covariates[-1]] = levels if kind == _CATEGORY else _numbers_or_text(levels, name)
        elif kind == _UNUSED and name not in factors:
            factors[name] = metadata[column].fillna("")
    return factors, tuple(covariates)


def reference_context(cells: pd.Series, notes: list[str]) -> str:
    """Choose the context that the others are compared with: one that is named like no treatment, or else the first."""
    contexts = list(filter(None, cells.unique()))
    if not contexts:
        return ""
    untreated = list(filter(is_untreated, contexts))
    reference = (untreated or contexts)[0]
    evidence = "its name says that it is untreated" if untreated else "it comes first"
    notes.append(Decision("controls", f"Interactions compare with the context {reference}", evidence, ""))
    return str(reference)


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

"""Write a sample sheet as the table that ``--design`` reads."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from rids_torch.io.formats.names import escape_name
from rids_torch.io.formats.writing import atomic, write_text
from rids_torch.sheet.conditions import CONTROL, STIMULUS, Condition
from rids_torch.sheet.schema import ONE_BATCH, SPIKE_INS, SampleSheet

PERTURBATION_KEYS = ("perturbation", "mode", "dose")  # the columns that, where present, identify a condition
# Names that a spreadsheet would save as a date or as another number: 1-2, MAR1, 1.10 and 2E3.
_CONVERTED = re.compile(
    r"\d+(?:[-/.:]\d+)+|\d+e\d+|(?:\d+[- ]?)?(?:jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(?:[- ]?\d+)?",
    re.IGNORECASE,
)


def perturbation_labels(conditions: Sequence[Condition]) -> pd.DataFrame:
    """Return the columns ``perturbation``, ``mode`` and, if there is any, ``dose``."""
    rows = []
    for condition in conditions:
        modes, doses = [each.mode for each in condition], [each.dose for each in condition]
        rows.append(("+".join(each.gene for each in condition), _once_or_for_each(modes), _once_or_for_each(doses)))
    table = pd.DataFrame(rows, columns=list(PERTURBATION_KEYS), dtype=object)
    return table if table["dose"].any() else table.drop(columns="dose")


def _once_or_for_each(values: Sequence[str]) -> str:
    return "+".join(values if len(set(values)) > 1 else values[:1])


def design_table(sheet: SampleSheet) -> pd.DataFrame:
    """Return a row for each sample, with ``control`` for the controls, and without the columns that say nothing."""
    rows = sheet.rows
    table = rows[["sample"]].join(perturbation_labels(sheet.conditions))
    labels = (table["perturbation"] + np.where(rows["stimulated"], f"+{STIMULUS}", "")).str.removeprefix("+")
    table["perturbation"] = labels.replace("", CONTROL)
    named = rows[["context", "unit", "batch"]].replace({"batch": {ONE_BATCH: ""}})
    table = table.join(named.loc[:, (named != "").any()])
    if rows["time"].notna().any():
        table = table.join(rows[["series", "time"]])
    return table.join(sheet.annotations.drop(columns=list(table), errors="ignore"))


def filled_table(sheet: SampleSheet) -> pd.DataFrame:
    """Return the table that is read back as this sheet. A sample that was left out has a row with only its name."""
    table = design_table(sheet).drop(columns=SPIKE_INS, errors="ignore")
    if sheet.rows["time"].notna().any():  # otherwise a column called time is the lab's own text
        unit = "min" if sheet.time_unit else ""
        table["time"] = ["" if np.isnan(time) else f"{time:.10g}{unit}" for time in table["time"]]
    rows = table.to_dict("records")
    for name, position, _ in sorted(sheet.left_out, key=lambda sample: sample.position):
        rows.insert(position, {"sample": name})
    return pd.DataFrame(rows, columns=list(table)).fillna("")


def write_sheet(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV, or as TSV or a workbook if its name says so.

    In text, a mark tells Excel of any letters beyond ASCII, and an apostrophe keeps it from converting a name.
    """
    if path.suffix.lower() == ".xlsx":
        return _write_workbook(table, path)
    cells = table.map(lambda cell: escape_name(cell) if isinstance(cell, str) else cell)
    cells["sample"] = [f"'{name}" if _CONVERTED.fullmatch(name) else name for name in cells["sample"]]
    text = cells.to_csv(sep="\t" if path.suffix.lower() in (".tsv", ".txt") else ",", index=False, lineterminator="\n")
    write_text(path, text if text.isascii() else "\ufeff" + text)


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook  # which is slow to import
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    for row, values in enumerate([list(table), *table.to_numpy().tolist()], 1):
        for column, value in enumerate(values, 1):
            cell = book.active.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("", str(value)))
            cell.data_type, cell.number_format = "s", "@"  # text, so that no name becomes a formula or a date
    with atomic(path) as partial:
        book.save(partial)

"""The sample sheet as the way through: write what was understood, or a proposal for the user to finish."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.data.design_table import design_table
from rids_torch.data.sheet import SPIKE_INS
from rids_torch.errors import DesignError
from rids_torch.io.detect.labels.fields import Fields
from rids_torch.io.detect.labels.parser import LabelParser
from rids_torch.io.detect.labels.vocabulary import is_symbol, mode_of
from rids_torch.io.detect.samples.factors import MAX_ROWS_WITH_UNUSED
from rids_torch.io.detect.samples.sheet import sample_names
from rids_torch.io.formats.names import escape_name
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.writing import write_text

_SHOWN_GROUPS, _SHOWN_SAMPLES = 6, 3  # of a proposal, in a message
_SHOWN_FILES = 8
_FILE = "rids-design.csv"  # a name that the lab's own sheet does not have
_ABOUT_LABELS = ("design", "column", "control", "label")  # the options that a filled sheet replaces
# Names that a spreadsheet would save as a date or as another number: 1-2, MAR1, 1.10 and 2E3.
_CONVERTED = re.compile(
    r"\d+(?:[-/.:]\d+)+|\d+e\d+|(?:\d+[- ]?)?(?:jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(?:[- ]?\d+)?",
    re.IGNORECASE,
)


def understood_sheet(data: Dataset) -> pd.DataFrame:
    """Return the sheet that gives this Dataset: a row for each sample, or for cells a row for each label."""
    if data.cell_design is not None:
        return data.cell_design
    sheet = design_table(data).drop(columns=SPIKE_INS, errors="ignore")
    if data.times is not None:  # otherwise a column called time is the lab's own text
        unit = "min" if data.time_unit else ""
        sheet["time"] = ["" if np.isnan(time) else f"{time:.10g}{unit}" for time in sheet["time"]]
    rows = sheet.to_dict("records")
    for name, position, _ in sorted(data.left_out, key=lambda sample: sample.position):
        rows.insert(position, {"sample": name})
    return pd.DataFrame(rows, columns=list(sheet)).fillna("")


def write_sheet(sheet: pd.DataFrame, path: Path) -> None:
    """Write a sheet as CSV, or as TSV if its name says so.

    A mark tells Excel of any letters beyond ASCII, and an apostrophe keeps it from converting a sample's name.
    """
    cells = sheet.map(lambda cell: escape_name(cell) if isinstance(cell, str) else cell)
    cells["sample"] = [f"'{name}" if _CONVERTED.fullmatch(name) else name for name in cells["sample"]]
    text = cells.to_csv(sep="\t" if path.suffix in (".tsv", ".txt") else ",", index=False, lineterminator="\n")
    write_text(path, text if text.isascii() else "\ufeff" + text)


def proposal(metadata: pd.DataFrame, genes: Sequence[str], options: ReadOptions) -> pd.DataFrame:
    """Propose a sheet from the samples' annotations. ``perturbation`` is empty where their labels leave it open."""
    names, labels = list(sample_names(metadata)), list(metadata["label"])
    if len(names) > MAX_ROWS_WITH_UNUSED:  # cells, which get a row for each label
        metadata = metadata.drop_duplicates("label")[["label"]]
        names = labels = list(metadata["label"])
    parser = LabelParser(genes, control=options.control)
    fields = Fields(pd.Series(labels).value_counts(sort=False).to_dict(), parser)
    parser.learn(labels, fields.labels, fields.literal)
    targets = {label: parser.parse(label) for label in labels}
    has_control = () in targets.values()
    rows = []
    for name, label in zip(names, labels, strict=True):
        genes_named = targets[label] or ()
        group = "control" if targets[label] == () else "+".join(gene for gene, _ in genes_named)
        is_named = all(parser.find(gene) or (mode and (mode_of(gene) or is_symbol(gene))) for gene, mode in genes_named)
        is_sure = label not in fields.unsure and (has_control or is_named)
        modes = "+".join(mode or "" for _, mode in genes_named) if is_sure and all(m for _, m in genes_named) else ""
        roles = {role: values.get(label, "") for role, values in fields.roles.items() if values}
        rows.append({"sample": name, "perturbation": group * is_sure, "mode": modes, **roles, "group": group})
    sheet = pd.DataFrame(rows)
    for column in metadata:  # what the lab's own sheet said stays
        name = column.partition(":")[2] or column
        if (name != column or name in ("batch", "context", "unit")) and metadata[column].any() and name != "group":
            sheet[name] = metadata[column].to_numpy()
    if "time" in sheet:
        course = "course " + (sheet.groupby(list(sheet.filter(["group", "context"])), sort=False).ngroup() + 1).astype(
            str
        )
        sheet.insert(list(sheet).index("time"), "series", course.where(sheet["time"] != "", ""))
    return (
        sheet if sheet["group"].duplicated().any() and "" in set(sheet["perturbation"]) else sheet.drop(columns="group")
    )


def design_error(cause: str, sheet: pd.DataFrame, sources: Sequence[Any], options: ReadOptions) -> DesignError:
    """Return the error that shows a proposal in a few lines, and the commands that finish the job."""
    described = sheet.filter(["perturbation", "mode", "context", "unit", "batch", "time", "group"])
    groups = sheet.groupby(list(described), sort=False)["sample"].agg(list).reset_index()
    groups["sample"] = [
        ", ".join(own[:_SHOWN_SAMPLES]) + ", …" * (len(own) > _SHOWN_SAMPLES) for own in groups["sample"]
    ]
    groups = groups.replace({"perturbation": {"": "?"}}).drop(columns="group", errors="ignore")
    shown = groups.loc[:, (groups != "").any()][:_SHOWN_GROUPS]
    lines = ["A sample sheet settles it. The proposal is:"]
    lines += [
        f"  {line}" for line in shown[["sample", *shown.columns.drop("sample")]].to_string(index=False).splitlines()
    ]
    if len(groups) > _SHOWN_GROUPS:
        lines.append(f"  and {len(groups) - _SHOWN_GROUPS:,} more groups")
    advice = "put 'control' or the perturbed gene in each row's 'perturbation'"
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        lines.append(f"It is this error's .proposal; {advice}, and give it as design=.")
        return DesignError(cause, sheet, "\n".join(lines))
    files = shlex.join(map(os.fspath, sources)) if len(sources) <= _SHOWN_FILES else "FILES"
    lines += [
        f"Write it, {advice}, and fit:",
        f"  rids check {files}{_flags(options)} --write-design {_FILE}",
        f"  rids fit {files}{_flags(options, without=_ABOUT_LABELS)} --design {_FILE} --out runs/first",
    ]
    return DesignError(cause, sheet, "\n".join(lines))


def _flags(options: ReadOptions, without: Sequence[str] = ()) -> str:
    given = [(name, value) for name, value in asdict(options).items() if value is not None and name not in without]
    words = [(f"--{name.replace('_', '-')}", item) for name, value in given for item in np.atleast_1d(value)]
    return "".join(f" {flag} {shlex.quote(str(item))}" for flag, item in words)

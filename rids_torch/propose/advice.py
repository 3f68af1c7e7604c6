"""Show the user a proposed sample sheet to finish, with the commands that do it."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from rids_torch.errors import DesignError
from rids_torch.io.formats.options import ReadOptions
from rids_torch.propose.factors import MAX_BULK_ROWS
from rids_torch.propose.proposal import Proposal, sample_names
from rids_torch.sheet.conditions import CONTROL
from rids_torch.sheet.vocabulary import is_symbol, mode_of, split_dose

_SHOWN_GROUPS, _SHOWN_SAMPLES = 6, 3  # of a proposal, in a message
_SHOWN_FILES = 8
_FILE = "rids-design.csv"  # a name that the lab's own sheet does not have
_ABOUT_LABELS = ("design", "column", "control", "label")  # the options that a filled sheet replaces
_STATED = ("mode", "dose", "batch", "context", "unit", "series", "time")


def design_error(cause: str, proposal: Proposal, sources: Sequence[Any], options: ReadOptions) -> DesignError:
    """Return the error that says what is open, with the proposal if the labels are few enough to fill in."""
    labels = proposal.metadata["label"]
    if labels.nunique() > MAX_BULK_ROWS or not labels.any():
        return DesignError(cause)
    sheet = _proposed_table(proposal)
    return DesignError(cause, sheet, "\n".join([*_summary(sheet), *_commands(sources, options)]))


def _proposed_table(proposal: Proposal) -> pd.DataFrame:
    """Return the sheet as far as it is known. ``perturbation`` is empty where the labels leave it open."""
    metadata, labels = proposal.metadata, proposal.labels
    names = sample_names(metadata)
    if len(names) > MAX_BULK_ROWS:  # cells, which get a row for each label
        metadata = metadata.drop_duplicates("label")[["label"]]
        names = metadata["label"].to_numpy()
    has_control = () in labels.targets.values()
    rows = []
    for name, label in zip(names, metadata["label"], strict=True):
        targets = labels.targets.get(label, labels.parser.parse(label))
        genes, modes = [gene for gene, _ in targets or ()], [mode or "" for _, mode in targets or ()]
        are_genes = all(
            labels.parser.find(gene) or (mode and (mode_of(gene) or is_symbol(gene))) for gene, mode in targets or ()
        )
        is_sure = label in labels.targets and label not in labels.unsure and (has_control or are_genes)
        group = CONTROL if targets == () else "+".join(genes)
        row = {"sample": name, "perturbation": group if is_sure else ""}
        row["mode"] = "+".join(modes) if is_sure and all(modes) else ""
        row["dose"] = split_dose(label)[1]
        row |= {role: values.get(label, "") for role, values in labels.roles.items() if values}
        rows.append(row | {"group": group})
    sheet = pd.DataFrame(rows)
    if not sheet["dose"].any():
        sheet = sheet.drop(columns="dose")
    for column in metadata:  # what the lab's own sheet said stays
        name = column.partition(":")[2] or column
        if (name != column or name in _STATED) and metadata[column].any() and name not in ("group", "perturbation"):
            sheet[name] = metadata[column].to_numpy()
    if "time" in labels.roles and "time" in sheet and "series" not in sheet:
        number = sheet.groupby(list(sheet.filter(["group", "dose", "context"])), sort=False).ngroup() + 1
        sheet.insert(
            list(sheet).index("time"), "series", ("course " + number.astype(str)).where(sheet["time"] != "", "")
        )
    shows_replicates = sheet["group"].duplicated().any() and "" in set(sheet["perturbation"])
    return sheet if shows_replicates else sheet.drop(columns="group")


def _summary(sheet: pd.DataFrame) -> list[str]:
    """Return a few lines, with a row for each group of replicates."""
    described = sheet.filter(["perturbation", "mode", "dose", "context", "unit", "batch", "time", "group"])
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
    return lines


def _commands(sources: Sequence[Any], options: ReadOptions) -> list[str]:
    advice = "put 'control' or the perturbed gene in each row's 'perturbation'"
    if not all(isinstance(source, str | os.PathLike) for source in sources):
        return [f"It is this error's .proposal; {advice}, and give it as design=."]
    files = shlex.join(map(os.fspath, sources)) if len(sources) <= _SHOWN_FILES else "FILES"
    return [
        f"Write it, {advice}, and fit:",
        f"  rids check {files}{_flags(options)} --write-design {_FILE}",
        f"  rids fit {files}{_flags(options, without=_ABOUT_LABELS)} --design {_FILE} --out runs/first",
    ]


def _flags(options: ReadOptions, without: Sequence[str] = ()) -> str:
    given = [(name, value) for name, value in asdict(options).items() if value is not None and name not in without]
    words = [(f"--{name.replace('_', '-')}", item) for name, value in given for item in np.atleast_1d(value)]
    return "".join(f" {flag} {shlex.quote(str(item))}" for flag, item in words)

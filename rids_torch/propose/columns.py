"""Read sample annotations: from columns beside the values, from a design table, or from DREAM5's chip features."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from rids_torch.errors import DesignError
from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.notes import Decision
from rids_torch.propose.factors import factor_columns, unused_columns
from rids_torch.propose.label_column import label_column
from rids_torch.propose.names.controls import control_label, holds_control
from rids_torch.sheet.chips import chip_annotations, is_chip_features
from rids_torch.sheet.grammar import LabelParser
from rids_torch.sheet.pairing import pair_samples
from rids_torch.sheet.vocabulary import ESCAPED, MODES
from rids_torch.wording import examples

ROLE_HEADINGS = {  # the columns that are known by their heading alone
    "mode": headings.MODE,
    "batch": headings.BATCH,
    "replicate": headings.CELL_BATCH,
    "lane": headings.LANE,
    "guide": headings.GUIDE,
}


def read_annotations(table: Table, genes: Sequence[str], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Return the table's columns under the names of their roles: label, mode, batch, guide, time, context and so on.

    Args:
        genes: every name that a measured gene goes by.
    """
    frame = _annotation_columns(table, genes, options, notes, is_design=False)
    if not is_chip_features(table):
        note_unused(table, frame.attrs["columns"], notes)
    return frame


def _annotation_columns(
    table: Table, genes: Sequence[str], options: ReadOptions, notes: list[str], *, is_design: bool
) -> pd.DataFrame:
    if is_chip_features(table):
        return _chip_features(table, options)
    labels = label_column(table, genes, options, notes, is_design=is_design)
    indices = {"label": None if labels is None else labels.index}
    indices |= {role: _first(table, words) for role, words in ROLE_HEADINGS.items()}
    if options.batch is not None:
        indices["batch"], indices["replicate"] = _batch_column(table, options.batch), None
        if options.batch.casefold() == "none" or indices["lane"] == indices["batch"]:
            indices["lane"] = None
    indices |= _time_columns(table, options) | factor_columns(table, options, is_design=is_design)
    columns = {name: table.text(index) for name, index in indices.items() if index is not None}
    if (replicate := indices["replicate"]) is not None:
        columns["replicate_column"] = np.full(len(table), table.header[replicate], dtype=object)
    if labels is not None:
        columns["label_column"] = np.full(len(table), headings.key(table.header[labels.index]), dtype=object)
    if labels is not None and labels.groups is not None:
        columns = _with_groups(columns, table.text(labels.groups), options)
    columns |= unused_columns(table, indices.values())
    frame = pd.DataFrame(columns, index=range(len(table)), dtype=object)
    frame.attrs["columns"] = [index for index in indices.values() if index is not None]
    return frame


def _first(table: Table, words: Sequence[str]) -> int | None:
    return next(iter(headings.find(table.header, words)), None)


def _with_groups(columns: dict[str, np.ndarray], groups: np.ndarray, options: ReadOptions) -> dict[str, np.ndarray]:
    """Fill in blank control labels, and perhaps the modes, from a group column such as control, KO, KD."""
    parser, distinct = LabelParser((), control=options.control), set(groups)
    controls = np.isin(groups, [group for group in distinct if parser.parse(group) == ()])
    blank = np.isin(columns["label"], list(filter(is_missing, set(columns["label"]))))
    if not (blank.any() or holds_control(columns["label"], options)):  # the controls have the study's gene too
        blank = controls
    modes = np.where(np.isin(groups, [group for group in distinct if headings.key(group) in MODES]), groups, "")
    labels = np.where(controls & blank, control_label(options), columns["label"])
    return {"mode": modes, **columns, "label": np.where(groups == ESCAPED, "", labels)}


def _time_columns(table: Table, options: ReadOptions) -> dict[str, int | None]:
    """Find the series, time and repeat columns. Times count only beside a series column, or with ``--time``."""
    series = _first(table, headings.SERIES)
    if options.time is not None:
        times = headings.named(table.header, options.time)
    else:
        times = headings.find(table.header, headings.TIME)
        if series is None or (times and not _may_be_courses(set(table.text(series)), set(table.text(times[0])))):
            return {}
    if not times:
        return {}
    return {"series": series, "time": times[0], "repeat": _first(table, headings.REPEAT) if series is None else None}


def _may_be_courses(series: set[str], times: set[str]) -> bool:
    """Whether two columns may give time courses. GEO calls a study a series, and one time for all makes no course."""
    is_one_harvest = len(times) == 1 and len(series) == 1
    return not (is_one_harvest or all(re.fullmatch(r"GSE\d+", name) for name in series))


def note_unused(table: Table, used: Iterable[int | None], notes: list[str]) -> None:
    """Note the annotations that are not used, since a time or a cell type may matter to the user."""
    taken = {*used, *headings.find(table.header, headings.SAMPLE)}
    if unused := [column_name for index, column_name in enumerate(table.header) if column_name and index not in taken]:
        notes.append(f"Columns of {table.name} that are not used: {examples(unused)}.")
    if like_time := headings.find(unused, headings.LIKE_TIME):
        name = unused[like_time[0]]
        # A day or an hour is as often a batch.
        varies = headings.key(name) in headings.TIME and len(set(table.text(table.header.index(name)))) > 1
        choice, evidence = f"The column '{name}' looks like a time, and is not used", "no column 'series' has courses"
        notes.append(Decision("labels", choice, evidence, f"--time {shlex.quote(name)}", doubtful=varies))


def _batch_column(table: Table, batch: str) -> int | None:
    if batch.casefold() in ("none", "file") and not headings.named(table.header, batch):
        return None
    return headings.require(table.header, batch, "--batch", table.name)


def _chip_features(table: Table, options: ReadOptions) -> pd.DataFrame:
    frame = chip_annotations(table, control_label(options))
    if options.batch is not None:
        column = _batch_column(table, options.batch)
        frame["batch"] = "" if column is None else table.text(column)
    return frame


def join_design(
    design: Table, names: np.ndarray, genes: Sequence[str], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Return the design's annotations in the order of the samples, with ``paired_in_order`` and ``listed``."""
    notes.extend(design.notes)
    frame = _annotation_columns(design, genes, options, notes, is_design=True)
    if "label" not in frame:
        raise DesignError(
            f"{design.name} has no column 'perturbation'; name the column of labels with --column "
            f"(it has {examples(design.header, 12)})"
        )
    used = frame.attrs.get("columns", ())
    rows, name_column = pair_samples(design, names, used, notes)
    if not is_chip_features(design):
        note_unused(design, [*used, name_column], notes)
    in_order = frame.reindex(rows, fill_value="").reset_index(drop=True)
    return in_order.assign(paired_in_order=name_column is None, listed=rows >= 0)

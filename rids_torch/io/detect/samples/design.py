"""Read sample annotations: from columns beside the values, from a design table, or from DREAM5's chip features."""

from __future__ import annotations

import shlex
import string
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.errors import DesignError, InputError
from rids_torch.io.detect.labels.column import label_column
from rids_torch.io.detect.labels.controls import control_label
from rids_torch.io.detect.labels.parser import LabelParser
from rids_torch.io.detect.labels.vocabulary import ESCAPED, MODES, is_control
from rids_torch.io.detect.layout.dream import chip_annotations, is_chip_features
from rids_torch.io.detect.samples.factors import factor_columns, unused_columns
from rids_torch.io.detect.samples.pairing import match_samples, pair_samples
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, TableSource, frame_table, read_table
from rids_torch.wording import examples


def read_design(source: TableSource, options: ReadOptions) -> Table:
    """Read a design table. It has no header if its first row holds no known column name and resembles the rest."""

    def has_header(rows: list[list[str]]) -> bool:
        named = headings.from_options(options)
        stems = [row[0].rstrip(string.digits) for row in rows]
        like_data = any(map(is_control, rows[0])) or stems[0] in stems[1:]
        return bool(headings.find(rows[0], [*headings.KNOWN, *headings.SERIES, *named])) or not like_data

    design_options = replace(options, sheet=None, genes_in=None)  # these two describe the expression file
    table = read_table(source, design_options, what="design", is_label=is_control, has_header=has_header)
    if not (len(table) and table.header):
        raise InputError(f"{table.name} describes no samples; give a row for each")
    return table


def upright(design: Table, content: Matrix | Table, notes: list[str]) -> Table:
    """Turn a design that has a column for each sample, as some web tools want it, into one with a row for each."""
    samples = content.samples if isinstance(content, Matrix) else [*content.header, *content.text(0)]
    named = set(design.header[1:]) & set(samples) - {""}
    if len(named) < max(2, len(design.header) / 2) or match_samples(design, list(named)) is not None:
        return design
    if headings.find(list(named), headings.KNOWN):  # the two tables merely share headings
        return design
    notes.append(f"{design.name} has a column for each sample, and was turned.")
    rows = [design.text(index) for index in range(1, len(design.header))]
    turned = pd.DataFrame(rows, pd.Index(design.header[1:], name="sample"), design.text(0))
    return frame_table(turned, design.name)


def read_annotations(table: Table, genes: Sequence[str], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Return the table's columns under the names of their roles: label, mode, batch, guide, time, context and so on.

    Args:
        genes: every name that a measured gene goes by.
    """
    frame = _annotation_columns(table, genes, options, notes)
    if not is_chip_features(table):
        note_unused(table, frame.attrs["columns"], notes)
    return frame


def _annotation_columns(table: Table, genes: Sequence[str], options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    if is_chip_features(table):
        return _chip_features(table, options)
    labels = label_column(table, genes, options, notes)
    indices = {
        "label": None if labels is None else labels.index,
        "mode": next(iter(headings.find(table.header, headings.MODE)), None),
        "batch": next(iter(headings.find(table.header, headings.BATCH)), None),
        "replicate": next(iter(headings.find(table.header, headings.CELL_BATCH)), None),
        "lane": next(iter(headings.find(table.header, headings.LANE)), None),
    }
    indices["guide"] = next(iter(headings.find(table.header, headings.GUIDE)), None)
    if options.batch is not None:
        indices["batch"], indices["replicate"] = _batch_column(table, options.batch), None
        if options.batch.casefold() == "none" or indices["lane"] == indices["batch"]:
            indices["lane"] = None
    indices |= _time_columns(table, options) | factor_columns(table, options)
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


def _with_groups(columns: dict[str, np.ndarray], groups: np.ndarray, options: ReadOptions) -> dict[str, np.ndarray]:
    """Fill in blank control labels, and perhaps the modes, from a group column such as control, KO, KD."""
    parser, distinct = LabelParser((), control=options.control), set(groups)
    controls = np.isin(groups, [group for group in distinct if parser.parse(group) == ()])
    blank = np.isin(columns["label"], list(filter(is_missing, set(columns["label"]))))
    modes = np.where(np.isin(groups, [group for group in distinct if headings.key(group) in MODES]), groups, "")
    labels = np.where(controls & blank, control_label(options), columns["label"])
    return {"mode": modes, **columns, "label": np.where(groups == ESCAPED, "", labels)}


def _time_columns(table: Table, options: ReadOptions) -> dict[str, int | None]:
    """Find the series, time and repeat columns. Times count only beside a series column, or with ``--time``."""
    series = next(iter(headings.find(table.header, headings.SERIES)), None)
    if options.time is not None:
        times = headings.named(table.header, options.time)
    else:
        times = [] if series is None else headings.find(table.header, headings.TIME)
    if not times:
        return {}
    repeat = next(iter(headings.find(table.header, headings.REPEAT)), None) if series is None else None
    return {"series": series, "time": times[0], "repeat": repeat}


def note_unused(table: Table, used: Iterable[int | None], notes: list[str]) -> None:
    """Note the annotations that are not used, since a time or a cell type may matter to the user."""
    taken = {*used, *headings.find(table.header, headings.SAMPLE)}
    if unused := [column_name for index, column_name in enumerate(table.header) if column_name and index not in taken]:
        notes.append(f"Columns of {table.name} that are not used: {examples(unused)}.")
    if like_time := headings.find(unused, headings.LIKE_TIME):
        column_name = unused[like_time[0]]
        notes.append(
            f"The column '{column_name}' looks like a time; --time {shlex.quote(column_name)} reads time courses."
        )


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
    frame = _annotation_columns(design, genes, options, notes)
    if "label" not in frame:
        raise DesignError(
            f"{design.name} has no column 'perturbation'; name the column of labels with --column "
            f"(it has {examples(design.header, 12)})"
        )
    used = frame.attrs.get("columns", ())
    rows, name_column = pair_samples(design, names, used, notes)
    if not is_chip_features(design):
        note_unused(design, [*used, name_column], notes)
    return (
        frame.reindex(rows, fill_value="")
        .reset_index(drop=True)
        .assign(paired_in_order=name_column is None, listed=rows >= 0)
    )

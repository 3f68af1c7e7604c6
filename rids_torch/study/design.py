"""What was done to each sample: from columns beside the values, from a design table, or from DREAM5's chip features."""

from __future__ import annotations

import re
import shlex
import string
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.formats import headings
from rids_torch.formats.options import ReadOptions
from rids_torch.formats.table import Table, TableSource, read_table
from rids_torch.study.dream import chip_annotations, is_chip_features
from rids_torch.study.labels import is_control
from rids_torch.wording import count, examples


def read_design(source: TableSource, options: ReadOptions) -> Table:
    """A design table. It has no header if its first row holds no known heading and resembles the rest."""

    def has_header(rows: list[list[str]]) -> bool:
        named = [headings.key(name) for name in (options.column, options.batch, options.time) if name]
        stems = [row[0].rstrip(string.digits) for row in rows]
        like_data = any(map(is_control, rows[0])) or stems[0] in stems[1:]
        return bool(headings.find(rows[0], [*headings.KNOWN, *headings.SERIES, *named])) or not like_data

    own_options = replace(options, sheet=None, genes_in=None)  # these two describe the expression file
    table = read_table(source, own_options, what="design", is_entry=is_control, has_header=has_header)
    if not (len(table) and table.header):
        raise InputError(f"{table.name} describes no samples; give a row for each")
    return table


def control_label(options: ReadOptions) -> str:
    """A label that is read as a control."""
    return options.control or "control"


def holds_control(labels: np.ndarray | list[str], options: ReadOptions) -> bool:
    """Whether any of the labels marks a control."""
    distinct = set(labels)
    if options.control is None:
        return any(map(is_control, distinct))
    wanted = {name.strip().casefold() for name in [options.control, *options.control.split(",")]}
    return any(label.casefold() in wanted for label in distinct)


def label_column(table: Table, options: ReadOptions) -> int | None:
    """The named column; or the best known heading, or else any column, that holds a control; or a known heading."""
    if options.column is not None:
        return headings.require(table.header, options.column, "--column", table.name)
    if exact := headings.find(table.header, headings.LABEL[:1]):
        if any((table.text(other) != table.text(exact[0])).any() for other in exact[1:]):
            raise InputError(f"{table.name} has {len(exact)} different columns called perturbation; keep one")
        return exact[0]
    known = headings.find(table.header, headings.LABEL + headings.LOOSE_LABEL)
    others = set(table.text_columns()) - {*known, *headings.find(table.header, headings.MODE + headings.BATCH)}
    for column in known:
        if holds_control(table.text(column), options):
            return column
    if sure := headings.find(table.header, headings.LABEL):
        return sure[0]
    marked = [column for column in sorted(others) if holds_control(table.text(column), options)]
    if len(marked) > 1:
        names = examples(table.header[column] or f"number {column + 1}" for column in marked)
        raise InputError(f"{table.name}: the labels may be in any of the columns {names}; name one with --column")
    return next(iter(marked + known), None)


def read_annotations(table: Table, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """A row per row of the table, with those of label, mode, batch, replicate, guide, series and time that it has."""
    if is_chip_features(table):
        return _chip_features(table, options)
    places = {
        "label": label_column(table, options),
        "mode": next(iter(headings.find(table.header, headings.MODE)), None),
        "batch": next(iter(headings.find(table.header, headings.BATCH)), None),
        "replicate": next(iter(headings.find(table.header, headings.CELL_BATCH)), None),
    }
    places["guide"] = next(iter(headings.find(table.header, headings.GUIDE)), None)
    if options.batch is not None:
        places["batch"], places["replicate"] = _batch_column(table, options.batch), None
    places |= _course_columns(table, options)
    heading = "" if places["label"] is None else table.header[places["label"]]
    if options.column is None and headings.key(heading) not in ("", "perturbation"):
        notes.append(f"Labels are from the column '{heading}'; --column names another.")
    note_unused(table, places.values(), notes)
    columns = {name: table.text(place) for name, place in places.items() if place is not None}
    if (replicate := places["replicate"]) is not None:
        columns["replicate_heading"] = np.full(len(table), table.header[replicate], dtype=object)
    return pd.DataFrame(columns, index=range(len(table)), dtype=object)


def _course_columns(table: Table, options: ReadOptions) -> dict[str, int | None]:
    """Times count beside a column of series, or where --time names them. A file without that column is steady."""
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
    """Name the annotations that play no part, since a time or a cell type may matter to the user."""
    taken = {*used, *headings.find(table.header, headings.SAMPLE)}
    if spare := [heading for place, heading in enumerate(table.header) if heading and place not in taken]:
        notes.append(f"Columns of {table.name} that are not used: {examples(spare)}.")
    if like_time := headings.find(spare, headings.LIKE_TIME):
        heading = spare[like_time[0]]
        notes.append(f"The column '{heading}' looks like a time; --time {shlex.quote(heading)} reads time courses.")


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


def _sample_key(name: str) -> str:
    """Equal for a name and for what R's read.table makes of it."""
    return re.sub(r"^x(?=\d)", "", re.sub(r"\W", ".", name.casefold()))


def match_samples(design: Table, names: np.ndarray | list[str]) -> np.ndarray | None:
    """Each sample's row in the design, −1 if it has none; None if no column of the design names the samples."""
    if len(set(names)) < len(names) or is_chip_features(design):
        return None
    best, most = None, 0
    named = headings.find(design.header, headings.SAMPLE)
    labelled = headings.find(design.header, headings.LABEL + headings.LOOSE_LABEL)
    for column in sorted({0, *design.text_columns(), *named}):
        # Labels share names with the genes, so they stand for sample names only if they match one for one.
        cells = set(design.text(column))
        meant_as_names = column in named or (column == 0 and len(design.header) > 1)
        holds_labels = column in labelled or (not meant_as_names and any(map(is_control, cells)))
        if holds_labels and cells != set(names):
            continue
        for mend in (str, _sample_key):
            ids, wanted = pd.Index(design.text(column, mend)), list(map(mend, names))
            rows = _first_rows(ids, wanted)
            found = int((rows >= 0).sum())
            still_distinct = len(set(wanted)) == len(wanted)
            if found > most and still_distinct:
                best, most = (rows, ids), found
            if most == len(names):
                break
    mostly_matched = most > min(len(names), len(design)) / 2
    if best is None or not mostly_matched:
        return None
    rows, ids = best
    in_use = ids.isin(ids[rows[rows >= 0]])
    exact_copy = design.body.duplicated().to_numpy()
    repeated = ids.duplicated() & in_use & ~exact_copy
    if repeated.any():
        raise InputError(f"{design.name} describes {examples(ids[repeated])} twice, differently; keep one row a sample")
    return rows


def _first_rows(ids: pd.Index, wanted: list[str]) -> np.ndarray:
    """The first row of each wanted name, −1 if it has none."""
    first = np.flatnonzero(~ids.duplicated())
    places = ids[first].get_indexer(wanted)
    return np.append(first, -1)[places]  # the place −1 finds the −1 at the end


def join_design(design: Table, names: np.ndarray, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The design's annotations in the order of the samples: by name, or in order where either side has no names."""
    notes.extend(design.notes)
    frame = read_annotations(design, options, notes)
    if "label" not in frame:
        raise InputError(
            f"{design.name} has no column 'perturbation'; name the column of labels with --column "
            f"(it has {examples(design.header, 12)})"
        )
    if (rows := match_samples(design, names)) is not None:
        if (rows < 0).any():
            absent = names[rows < 0]
            notes.append(f"{design.name} does not list {count(len(absent), 'sample')}: {examples(absent)}.")
        if unused := len(design) - int((rows >= 0).sum()):
            notes.append(f"No sample matches {count(unused, 'row')} of {design.name}.")
        return frame.reindex(rows).fillna("").reset_index(drop=True)
    ids = headings.find(design.header, headings.SAMPLE)
    if not ids and design.header[0] == "" and len(design.header) > 1:
        ids = [0]  # row names, as R and pandas write them
    samples_are_named = all(names) and len(set(names)) == len(names)
    if ids and samples_are_named:
        raise InputError(
            f"the samples in {design.name} ({examples(design.text(ids[0]), 3)}) are not those of the expression data "
            f"({examples(names, 3)}); name them alike, or drop the names from the design to pair the rows in order"
        )
    if len(design) != len(names):
        raise InputError(
            f"{design.name} has {count(len(design), 'row')} for {count(len(names), 'sample')}; give a row a sample, "
            "or name the samples in both tables; if genes were taken for samples, give --genes-in"
        )
    if not is_chip_features(design):
        notes.append(f"The rows of {design.name} were paired with the samples in order, for want of shared names.")
    return frame

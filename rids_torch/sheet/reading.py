"""Open the file of a sample sheet, with or without a header, and with a row or a column for each sample."""

from __future__ import annotations

import string
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, TableSource, frame_table, read_table
from rids_torch.sheet.pairing import match_samples
from rids_torch.sheet.vocabulary import is_control


def read_design(source: TableSource, options: ReadOptions) -> Table:
    """Read a design table. It has no header if its first row holds no known column name and resembles the rest."""

    def has_header(rows: list[list[str]]) -> bool:
        named = headings.from_options(options)
        stems = [row[0].rstrip(string.digits) for row in rows]
        like_data = any(map(is_control, rows[0])) or stems[0] in stems[1:]
        return bool(headings.find(rows[0], [*headings.KNOWN, *headings.SERIES, *named])) or not like_data

    design_options = replace(options, sheet=None, genes_in=None)  # these two describe the expression file
    table = read_table(source, design_options, what="design", is_label=is_control, has_header=has_header)
    if len(table) and not headings.find(table.header, headings.KNOWN):
        first = [table.text(index)[0] for index in range(len(table.header))]
        if headings.find(first, headings.SAMPLE) and headings.find(first, headings.LABEL):  # under a row of titles
            table = replace(table.rows(np.arange(len(table)) > 0), header=first)
    if not (len(table) and table.header):
        raise InputError(f"{table.name} describes no samples; give a row for each")
    return table


def upright(design: Table, content: Matrix | Table, notes: list[str]) -> Table:
    """Turn a design that has a column for each sample, as some web tools want it, into one with a row for each."""
    samples = content.samples if isinstance(content, Matrix) else [*content.header, *content.text(0)]
    if isinstance(content, Table) and match_samples(design, content.header[1:]) is not None:
        return design  # its headings may then be genes
    named = set(design.header[1:]) & set(samples) - {""}
    if len(named) < max(2, len(design.header) / 2) or match_samples(design, list(named)) is not None:
        return design
    if headings.find(list(named), headings.KNOWN):  # the two tables merely share headings
        return design
    notes.append(f"{design.name} has a column for each sample, and was turned.")
    rows = [design.text(index) for index in range(1, len(design.header))]
    turned = pd.DataFrame(rows, pd.Index(design.header[1:], name="sample"), design.text(0))
    return frame_table(turned, design.name)

"""Detect the layout of a wide expression table: whether genes are rows or columns, and which cells are metadata."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.gene_names import STABLE_ID
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import (
    Matrix,
    dense_blocks,
    matrix_from_gene_rows,
    parse_complete_rows,
    require_values,
)
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.numbers import is_number, is_text
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import HEAD_ROWS, Table
from rids_torch.io.layout.contrasts import as_contrasts
from rids_torch.io.layout.measures import FOLD_CHANGE, select_measure, split_column_name
from rids_torch.io.layout.non_genes import describes_genes
from rids_torch.notes import Decision
from rids_torch.propose.names.controls import holds_control
from rids_torch.sheet.grammar import LabelParser
from rids_torch.sheet.pairing import match_samples
from rids_torch.wording import examples

_MAX_NUMERIC_NAMES = 1 / 3  # a rule of thumb: a few names may look like decimals, as a dose does, but not so many
_POSITIONS = ("chr", "chrom", "chromosome", "seqnames", "start", "length")
_NUMBERED_NAMES = re.compile(r"^$|(?i:gene(?!\W?\d)|probe|entrez|index|number|cluster|\bn[or]\b|(?<![a-z])id)|I[dD]$")
_MIN_GENES, _TALL = 100, 5  # a table with so many rows, and so many for each column, has a row for each gene


def check_header(table: Table) -> None:
    """Raise an error for a table that no layout fits."""
    if not len(table):
        raise InputError(f"{table.name} has no rows of values under its header")
    if len(table.header) < 2:
        raise InputError(f"{table.name} has only one column; separate the columns with tabs, commas or semicolons")
    if not any(table.header):
        raise InputError(
            f"{table.name} starts with values; add a header that names them, or if it is one sample, "
            "give the files of all samples together and nothing else"
        )
    names_genes = headings.find(table.header[:1], headings.GENE)  # then 1.1 and 1.2 are samples
    if not names_genes and sum(map(_is_non_id_number, table.header)) > _MAX_NUMERIC_NAMES * len(table.header):
        raise InputError(f"{table.name} starts with values ({examples(table.header, 3)}); add a header that names them")


def wide_matrix(
    table: Table, design: Table | None, design_cells: set[str], options: ReadOptions, notes: list[str]
) -> Matrix:
    """Split a wide table into values and metadata, whether its genes are in columns or in rows.

    Args:
        design_cells: all cells of the design, among which are the names of the samples.
    """
    notes.extend(table.notes)
    table = _move_genes_first(table, design_cells, options)
    text_columns, used_names = table.text_columns(), _used_metadata_names(options)
    others = {0, *text_columns, *headings.find(table.header, [*used_names, *headings.ABOUT_SAMPLES])}
    numeric = [index for index, name in enumerate(table.header) if index not in others and not describes_genes(name)]
    if 0 not in text_columns and split_column_name(table.header[0]).stem not in ("", table.header[0]):
        numeric.insert(0, 0)
    narrowed, measure = select_measure(table, numeric, design_cells, options, notes)
    if len(narrowed.header) != len(table.header):
        text_columns = narrowed.text_columns()
    table = narrowed
    by_contrast = measure == FOLD_CHANGE and design is None and not headings.find(table.header, used_names)
    axis = options.genes_in or ("rows" if by_contrast else _gene_axis(table, text_columns, design, options))
    if axis == "columns":
        matrix = _from_columns(table, text_columns, design, options)
        return replace(matrix, scale="logfc") if measure == FOLD_CHANGE else matrix
    matrix = _from_rows(table, design, options, notes)
    if options.genes_in is None:
        evidence = f"its columns are named like samples ({examples(matrix.samples, 3)})"
        notes.append(
            Decision("orientation", f"{table.name} has its genes in rows", evidence, "--genes-in columns", obvious=True)
        )
    return as_contrasts(matrix, options, notes) if measure == FOLD_CHANGE else matrix


def _move_genes_first(table: Table, design_cells: set[str], options: ReadOptions) -> Table:
    """Move the column of gene names to the front, if the first column is a sample, a position or the rows' numbers."""
    header, text_columns = table.header, table.text_columns()
    numbered = _holds_row_numbers(table, 0)
    labelled = any(index > 0 for index in _metadata_columns(table, _used_metadata_names(options), options))
    if options.genes_in == "columns" or labelled or not (numbered or _lacks_names(table, text_columns, design_cells)):
        return table
    stems = {split_column_name(name).stem for index, name in enumerate(header) if index not in text_columns}
    stems -= {""}
    by_design = len(stems & design_cells) > len(stems) / 2
    header_names_samples = options.genes_in == "rows" or holds_control(list(stems), options)
    gene_columns = headings.find(header, headings.GENE)
    named_genes = [index for index in gene_columns if index in text_columns]
    numbered_genes = [index for index in gene_columns if _NUMBERED_NAMES.search(header[index])]
    for index in [*named_genes, *numbered_genes, *text_columns]:
        names = set(table.text(index))
        like_genes = (
            len(names) > len(table) / 2 and not holds_control(list(names), options) and not names <= design_cells
        )
        if index and like_genes and (header_names_samples or by_design or describes_genes(header[index])):
            rest = [other for other in range(numbered, len(header)) if other != index]
            return replace(table.columns([index, *rest]), line_lengths=None)
    return table


def _lacks_names(table: Table, text_columns: list[int], design_cells: set[str]) -> bool:
    """Return whether the first column holds values or positions. Under some column names, numbers are ids."""
    corner = table.header[0]
    if headings.key(corner) in _POSITIONS:
        return True
    if 0 in text_columns or headings.key(corner) in headings.KNOWN:
        return False
    return bool(corner) and (corner in design_cells or not _NUMBERED_NAMES.search(corner))


def _is_non_id_number(cell: str) -> bool:
    """Return whether a cell is a number that cannot be a name. A whole number may be the id of a gene or a sample."""
    return is_number(cell) and not cell.isdigit()


def _used_metadata_names(options: ReadOptions) -> list[str]:
    """List the names of the metadata columns that a fit uses: labels, modes, batches and those that options name."""
    return [*headings.from_options(options), *headings.LABEL, *headings.MODE, *headings.BATCH]


def _gene_axis(table: Table, text_columns: list[int], design: Table | None, options: ReadOptions) -> str:
    """Decide whether the genes are in 'rows' or 'columns'.

    Gene ids settle it. Otherwise the samples lie along the axis that the design names, or that holds a control, or
    that is by far the shorter.
    """
    first, used_names = table.text(0), _used_metadata_names(options)
    column_names = [name for index, name in enumerate(table.header) if index and index not in text_columns]
    if any(is_text(map(tidy, table.body.iloc[row, 1:])) for row in _metadata_rows(first, used_names)):
        return "rows"
    metadata = _metadata_columns(table, used_names, options)
    if any(index > 0 for index in metadata):  # the corner proves nothing, since a transposed table keeps it
        return "columns"
    if design is not None and _lists_samples(design, column_names):
        return "rows"
    if _are_ids(first) != _are_ids(column_names):
        is_screen = holds_control(first if _are_ids(first) else column_names, options)  # which names its samples by ids
        if not is_screen:
            return "rows" if _are_ids(first) else "columns"
    if design is not None:
        return "rows" if _design_names_columns(table, text_columns, column_names, design) else "columns"
    if axis := _gene_axis_by_labels(table, text_columns, column_names, options, corner_is_metadata=bool(metadata)):
        return axis
    is_tall = len(table) >= max(_MIN_GENES, _TALL * len(column_names)) and len(set(first)) > len(first) / 2
    if is_tall and options.label is None:
        return "rows"
    if options.label is not None:
        return "rows" if headings.key(table.header[0]) in headings.GENE else "columns"
    raise InputError(
        f"{table.name}: cannot tell whether the genes are {examples(column_names, 3)} or {examples(first, 3)}; "
        "give --genes-in columns or --genes-in rows, and --control or --design if no label marks a control"
    )


def _lists_samples(design: Table, names: list[str]) -> bool:
    """Return whether a column of samples in the design has all these names, exactly as they are spelt."""
    columns = headings.find(design.header, headings.SAMPLE)
    return bool(names) and any(set(names) <= set(design.text(index)) for index in columns)


def _are_ids(names: Sequence[str] | np.ndarray) -> bool:
    """Return whether most of the first names hold a stable gene id, such as Ensembl's."""
    return sum(bool(STABLE_ID.search(name)) for name in names[:HEAD_ROWS]) > min(len(names), HEAD_ROWS) / 2


def _design_names_columns(table: Table, text_columns: list[int], column_names: list[str], design: Table) -> bool:
    """Return whether the design's samples are the table's columns, by their names, their number or the corner cell."""
    first = table.text(0)
    column_matches = match_samples(design, column_names)
    if column_matches is not None and (column_matches >= 0).all() and len(table) > len(design):
        return True  # without the slow search among all the genes
    if sum(map(_is_non_id_number, first[:HEAD_ROWS])) > _MAX_NUMERIC_NAMES * len(first[:HEAD_ROWS]):
        return False  # the rows have no names, which genes would need
    row_matches = match_samples(design, first)
    if row_matches is not None and column_matches is not None:
        return bool((column_matches >= 0).mean() > (row_matches >= 0).mean())
    if row_matches is not None or column_matches is not None:
        return column_matches is not None
    corner_says_genes = headings.key(table.header[0]) in headings.GENE
    columns_fit, rows_fit = len(column_names) == len(design), len(table) == len(design)
    if not text_columns:
        return corner_says_genes and columns_fit and not rows_fit
    return columns_fit if columns_fit != rows_fit else corner_says_genes or len(table) > _TALL * len(design)


def _gene_axis_by_labels(
    table: Table, text_columns: list[int], column_names: list[str], options: ReadOptions, *, corner_is_metadata: bool
) -> str | None:
    """Find the axis of the genes: it holds no control, or the other's labels refer to its names. None if unclear."""
    first = table.text(0)
    in_header = holds_control(column_names, options)
    labelled = [index for index in text_columns if headings.key(table.header[index]) not in _POSITIONS]
    in_column = any(holds_control(table.text(index), options) for index in labelled)
    if in_header and in_column:  # one of the two is a gene, and CTRL is the likeliest
        in_header, in_column = holds_control(column_names, options, few=0), holds_control(first, options, few=0)
        if in_header == in_column:
            return "columns" if corner_is_metadata else None
    if in_header != in_column:
        return "rows" if in_header else "columns"
    corner_says_genes = headings.key(table.header[0]) in headings.GENE
    if _are_labels_of(column_names, first):
        return "rows" if corner_says_genes else None
    if corner_is_metadata:
        return "columns"
    if corner_says_genes:
        return None
    if not text_columns and table.header[0] == "" and not _holds_row_numbers(table, 0):  # numeric ids, perhaps
        return None
    return "columns" if not text_columns or _are_labels_of(list(set(first)), np.array(column_names)) else None


def _are_labels_of(names: list[str], genes: np.ndarray) -> bool:
    """Return whether ``genes`` read as genes, and ``names``, but for a control of any name, as labels of some."""
    known = set(genes)
    like_genes = len(known) == len(genes) and not any("+" in gene for gene in known)
    if not like_genes or not 0 < len(names) < len(genes):
        return False
    parser = LabelParser(genes)
    unmatched = sum(any(gene not in known for gene, _ in parser.parse(name) or ()) for name in names)
    controls_allowed = 1 if len(names) > 2 else 0  # one match in two names is no evidence
    return unmatched <= controls_allowed


def _is_gene(column_name: str, cells: Iterable[str], options: ReadOptions) -> bool:
    """Return whether a name of metadata is a gene here, going by its values.

    modE and rep are genes of E. coli, and run is one of the fly.
    """
    if (word := headings.key(column_name)) not in ("mode", "rep", "run") or column_name == options.batch:
        return False
    cells = list(cells)
    numbers = list(filter(is_number, cells))
    if word == "mode":
        return bool(numbers)
    counts_samples = all(number.isdecimal() and int(number) <= len(cells) for number in numbers)
    return not counts_samples


def _metadata_columns(table: Table, words: list[str], options: ReadOptions) -> list[int]:
    indices = headings.find(table.header, words)
    return [index for index in indices if not _is_gene(table.header[index], table.text(index), options)]


def _metadata_rows(first: np.ndarray, words: list[str]) -> list[int]:
    return sorted(headings.find(list(first), words))


def _from_columns(table: Table, text_columns: list[int], design: Table | None, options: ReadOptions) -> Matrix:
    """Build the matrix of a table with its genes in columns."""
    header = table.header
    known = _metadata_columns(table, [*_used_metadata_names(options), *headings.ABOUT_SAMPLES], options)
    ids = _name_columns(header, text_columns, design, options)
    metadata_columns = sorted({*text_columns, *known, *ids})
    genes = sorted(set(range(len(header))) - set(metadata_columns))
    require_values(table, genes)
    values = parse_complete_rows(table, genes)
    names = table.text(ids[0]) if ids else np.full(len(table), "", dtype=object)
    numbered = bool(ids) and _holds_row_numbers(table, ids[0])
    if design is not None and numbered:
        rows = match_samples(design, names)
        if rows is None or (rows < 0).any():  # the numbers were never meant as names
            names = np.full(len(table), "", dtype=object)
    metadata = table.columns(metadata_columns)
    return Matrix(table.name, [header[index] for index in genes], names, metadata, partial(dense_blocks, values))


def _name_columns(header: list[str], text_columns: list[int], design: Table | None, options: ReadOptions) -> list[int]:
    """Find the columns that name the samples: those named so, or else the first if it looks like names."""
    if by_name := headings.find(header, headings.SAMPLE):
        return by_name
    if header[0] == "":
        return [0]
    if 0 in headings.find(header, _used_metadata_names(options)):
        return []
    starts_design = design is not None and headings.key(header[0]) == headings.key(design.header[0])
    return [0] if starts_design or 0 in text_columns else []


def _holds_row_numbers(table: Table, column: int) -> bool:
    """Return whether a column is what pandas or R writes for rows without names: unnamed, counting from 0 or 1."""
    if table.header[column]:
        return False
    return list(table.text(column)) in ([str(row + start) for row in range(len(table))] for start in (0, 1))


def _starts_with_sample(header: list[str], design: Table | None, options: ReadOptions) -> bool:
    if holds_control(header[:1], options):
        return True
    if design is None or not header[0]:
        return False
    rows = match_samples(design, header)
    return _lists_samples(design, header[:1]) or (rows is not None and rows[0] >= 0)


def _from_rows(table: Table, design: Table | None, options: ReadOptions, notes: list[str]) -> Matrix:
    """Build the matrix of a table with its genes in rows."""
    if _holds_row_numbers(table, 0) and 1 in table.text_columns():
        table = replace(table, header=table.header[1:], body=table.body.iloc[:, 1:], line_lengths=None)
    header, first = table.header, table.text(0)
    metadata_rows = _metadata_rows(first, [*_used_metadata_names(options), *headings.SAMPLE, *headings.ABOUT_SAMPLES])
    metadata_rows = [
        row for row in metadata_rows if not _is_gene(first[row], map(tidy, table.body.iloc[row, 1:]), options)
    ]
    is_gene = ~np.isin(np.arange(len(table)), metadata_rows)
    genes = table.rows(is_gene)
    named = headings.named(header, options.symbols) if options.symbols else []
    described = [index for index, column_name in enumerate(header) if describes_genes(column_name)]
    metadata_columns = sorted({0, *genes.text_columns(), *named, *described})
    if 0 not in genes.text_columns() and _starts_with_sample(header, design, options):
        raise InputError(f"{table.name} starts with the sample {header[0]} and names no genes; add a column 'gene'")
    samples = sorted(set(range(len(header))) - set(metadata_columns))
    require_values(genes, samples)
    if len(metadata_columns) > 1:
        notes.append(f"Not read as samples: {examples(header[index] for index in metadata_columns[1:])}.")
    names = np.array([header[index] for index in samples], dtype=object)
    rows = [names, *table.body.iloc[metadata_rows, samples].to_numpy(dtype=object)]
    metadata_names = [header[0], *first[metadata_rows]]
    if headings.key(header[0]) not in _used_metadata_names(options):
        labelled = headings.find(metadata_names[1:], [*headings.LABEL, headings.key(options.column or "label")])
        metadata_names[0] = "sample" if labelled or design is not None else "perturbation"
    metadata = Table(table.name, metadata_names, pd.DataFrame(dict(enumerate(rows))))
    return matrix_from_gene_rows(genes, samples, metadata)

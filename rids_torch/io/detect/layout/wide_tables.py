"""An expression table taken apart: which way round it is, which cells are values and which annotate them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.genes.non_genes import describes_genes
from rids_torch.io.detect.labels.controls import holds_control
from rids_torch.io.detect.labels.parser import LabelParser
from rids_torch.io.detect.layout.contrasts import as_contrasts
from rids_torch.io.detect.layout.measures import FOLD_CHANGE, split_heading, with_one_measure
from rids_torch.io.detect.samples.pairing import match_samples
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix, dense_blocks, matrix_of_rows, whole_lines
from rids_torch.io.formats.names import tidy
from rids_torch.io.formats.numbers import is_number, is_text
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.wording import examples

_VALUES_IN_HEADER = 1 / 3  # a few names may look like decimals, as 1.5 for a dose does, but not this share of them
_POSITIONS = ("chr", "chrom", "chromosome", "seqnames", "start", "length")
_NUMBERED_NAMES = re.compile(r"^$|(?i:gene(?!\W?\d)|probe|entrez|index|number|cluster|\bn[or]\b|(?<![a-z])id)|I[dD]$")
_FIRST_CELLS = 100  # enough of a column to see what it holds


def check_header(table: Table) -> None:
    """Refuse a table that no layout fits."""
    if not len(table):
        raise InputError(f"{table.name} has no rows of values under its header")
    if len(table.header) < 2:
        raise InputError(f"{table.name} has only one column; separate the columns with tabs, commas or semicolons")
    if not any(table.header):
        raise InputError(
            f"{table.name} starts with values; add a header that names them, or if it is one sample, "
            "give the files of all samples together and nothing else"
        )
    if sum(map(_is_value, table.header)) > _VALUES_IN_HEADER * len(table.header):
        raise InputError(f"{table.name} starts with values ({examples(table.header, 3)}); add a header that names them")


def table_matrix(
    table: Table, design: Table | None, listed: set[str], options: ReadOptions, notes: list[str]
) -> Matrix:
    """Split a wide table into values and annotations, whether its genes are in columns or in rows.

    Args:
        listed: the cells of the design.
    """
    notes.extend(table.notes)
    table = _with_genes_first(table, listed, options)
    text = table.text_columns()
    others = {0, *text, *headings.find(table.header, [*_roles(options), *headings.ABOUT_SAMPLES])}
    numeric = [place for place, title in enumerate(table.header) if place not in others and not describes_genes(title)]
    if 0 not in text and split_heading(table.header[0]).stem not in ("", table.header[0]):
        numeric.insert(0, 0)
    narrowed, measure = with_one_measure(table, numeric, listed, options, notes)
    table, text = narrowed, text if len(narrowed.header) == len(table.header) else narrowed.text_columns()
    by_contrast = measure == FOLD_CHANGE and design is None and not headings.find(table.header, _roles(options))
    axis = options.genes_in or ("rows" if by_contrast else _genes_in(table, text, design, options))
    if axis == "columns":
        matrix = _from_columns(table, text, design, options)
        return replace(matrix, scale="logfc") if measure == FOLD_CHANGE else matrix
    matrix = _from_rows(table, design, options, notes)
    if options.genes_in is None:
        evidence = f"its columns are named like samples ({examples(matrix.samples, 3)})"
        notes.append(
            Decision("orientation", f"{table.name} has its genes in rows", evidence, "--genes-in columns", obvious=True)
        )
    return as_contrasts(matrix, options, notes) if measure == FOLD_CHANGE else matrix


def _with_genes_first(table: Table, listed: set[str], options: ReadOptions) -> Table:
    """Where the first column is a sample, a position or the rows' numbers, the column of gene names takes its place."""
    header, text = table.header, table.text_columns()
    numbered = header[0] == "" and list(table.text(0)) in _row_numbers(len(table))
    labelled = any(place > 0 for place in _annotation_columns(table, _roles(options), options))
    if options.genes_in == "columns" or labelled or not (numbered or _lacks_names(table, text, listed)):
        return table
    stems = {split_heading(title).stem for place, title in enumerate(header) if place not in text} - {"", "CTRL"}
    by_design = len(stems & listed) > len(stems) / 2
    heads_samples = options.genes_in == "rows" or holds_control(list(stems), options)
    numbered_genes = [place for place in headings.find(header, headings.GENE) if _NUMBERED_NAMES.search(header[place])]
    for place in [*(p for p in headings.find(header, headings.GENE) if p in text), *numbered_genes, *text]:
        names = set(table.text(place)) - {"CTRL"}
        like_genes = len(names) > len(table) / 2 and not holds_control(list(names), options) and not names <= listed
        if place and like_genes and (heads_samples or by_design or describes_genes(header[place])):
            rest = [other for other in range(numbered, len(header)) if other != place]
            return replace(table.columns([place, *rest]), lengths=None)
    return table


def _lacks_names(table: Table, text: list[int], listed: set[str]) -> bool:
    """Whether the first column holds values or positions. Under some headings, numbers are ids."""
    corner = table.header[0]
    if headings.key(corner) in _POSITIONS:
        return True
    if 0 in text or headings.key(corner) in headings.KNOWN:
        return False
    return bool(corner) and (corner in listed or not _NUMBERED_NAMES.search(corner))


def _is_value(cell: str) -> bool:
    """A number that cannot be a name. A whole number may be the id of a gene or a sample."""
    return is_number(cell) and not cell.isdigit()


def _roles(options: ReadOptions) -> list[str]:
    """The headings of the annotations that are used."""
    named = [headings.key(name) for name in (options.column, options.batch, options.time) if name]
    return [*named, *headings.LABEL, *headings.MODE, *headings.BATCH]


def _genes_in(table: Table, text: list[int], design: Table | None, options: ReadOptions) -> str:
    """The samples lie along the axis that the design names, or else along the one that holds a control."""
    first, roles = table.text(0), _roles(options)
    across = [heading for place, heading in enumerate(table.header) if place and place not in text]
    if any(is_text(map(tidy, table.body.iloc[row, 1:])) for row in _annotation_rows(first, roles)):
        return "rows"
    annotations = _annotation_columns(table, roles, options)
    if any(place > 0 for place in annotations):  # the corner proves nothing, since a transposed table keeps it
        return "columns"
    if design is not None:
        return "rows" if _design_names_columns(table, text, across, design) else "columns"
    if axis := _genes_in_by_labels(table, text, across, options, corner_annotates=bool(annotations)):
        return axis
    if options.label is not None:
        return "rows" if headings.key(table.header[0]) in headings.GENE else "columns"
    raise InputError(
        f"{table.name}: cannot tell whether the genes are {examples(across, 3)} or {examples(first, 3)}; "
        "give --genes-in columns or --genes-in rows, and --control or --design if no label marks a control"
    )


def _design_names_columns(table: Table, text: list[int], across: list[str], design: Table) -> bool:
    """Whether the design's samples are the table's columns: by their names, their number, or the table's corner."""
    first = table.text(0)
    if any(map(_is_value, first[:_FIRST_CELLS])):  # the rows have no names, which genes would need
        return False
    down, along = match_samples(design, first), match_samples(design, across)
    if down is not None and along is not None:
        return bool((along >= 0).mean() > (down >= 0).mean())
    if down is not None or along is not None:
        return along is not None
    corner_says_genes = headings.key(table.header[0]) in headings.GENE
    columns_fit, rows_fit = len(across) == len(design), len(table) == len(design)
    if not text:
        return corner_says_genes and columns_fit and not rows_fit
    return columns_fit if columns_fit != rows_fit else corner_says_genes


def _genes_in_by_labels(
    table: Table, text: list[int], across: list[str], options: ReadOptions, *, corner_annotates: bool
) -> str | None:
    """The axis that holds no control, or whose names the other's labels refer to. None if that leaves it open."""
    first = table.text(0)
    in_header = holds_control(across, options)
    in_column = any(holds_control(table.text(place), options) for place in text)
    if in_header and in_column:  # one of the two is a gene, and CTRL is the likeliest
        in_header = holds_control([name for name in across if name != "CTRL"], options)
        in_column = holds_control([name for name in first if name != "CTRL"], options)
        if in_header == in_column:
            return "columns" if corner_annotates else None
    if in_header != in_column:
        return "rows" if in_header else "columns"
    corner_says_genes = headings.key(table.header[0]) in headings.GENE
    if _all_labels(across, first):
        return "rows" if corner_says_genes else None
    if corner_annotates:
        return "columns"
    if corner_says_genes:
        return None
    return "columns" if not text or _all_labels(list(set(first)), np.array(across)) else None


def _all_labels(names: list[str], genes: np.ndarray) -> bool:
    """Whether ``genes`` read as a list of genes, and ``names``, but for a control of any name, as labels of some."""
    known = set(genes)
    like_genes = len(known) == len(genes) and not any("+" in gene for gene in known)
    if not like_genes or not 0 < len(names) < len(genes):
        return False
    parser = LabelParser(genes)
    foreign = sum(any(gene not in known for gene, _ in parser.parse(name) or ()) for name in names)
    controls_allowed = 1 if len(names) > 2 else 0  # one match in two names is no evidence
    return foreign <= controls_allowed


def _is_gene(heading: str, cells: Iterable[str], options: ReadOptions) -> bool:
    """modE and rep are genes of E. coli, and run is one of the fly. Their levels tell them from annotations."""
    if (word := headings.key(heading)) not in ("mode", "rep", "run") or heading == options.batch:
        return False
    cells = list(cells)
    numbers = list(filter(is_number, cells))
    if word == "mode":
        return bool(numbers)
    counts_samples = all(number.isdecimal() and int(number) <= len(cells) for number in numbers)
    return not counts_samples


def _annotation_columns(table: Table, words: list[str], options: ReadOptions) -> list[int]:
    places = headings.find(table.header, words)
    return [place for place in places if not _is_gene(table.header[place], table.text(place), options)]


def _annotation_rows(first: np.ndarray, words: list[str]) -> list[int]:
    return sorted(headings.find(list(first), words))


def _from_columns(table: Table, text: list[int], design: Table | None, options: ReadOptions) -> Matrix:
    header = table.header
    known = _annotation_columns(table, [*_roles(options), *headings.ABOUT_SAMPLES], options)
    ids = _name_columns(header, text, design, options)
    about = sorted({*text, *known, *ids})
    genes = sorted(set(range(len(header))) - set(about))
    if not genes:
        raise InputError(f"{table.name} has no column of numbers; its columns are {examples(header)}")
    values = whole_lines(table, genes)
    names = table.text(ids[0]) if ids else np.full(len(table), "", dtype=object)
    numbered = bool(ids) and header[ids[0]] == "" and list(names) in _row_numbers(len(table))
    if design is not None and numbered:
        rows = match_samples(design, names)
        if rows is None or (rows < 0).any():  # the numbers were never meant as names
            names = np.full(len(table), "", dtype=object)
    annotations = table.columns(about)
    return Matrix(table.name, [header[place] for place in genes], names, annotations, partial(dense_blocks, values))


def _name_columns(header: list[str], text: list[int], design: Table | None, options: ReadOptions) -> list[int]:
    """The columns that name the samples: those so headed, or else the first if it looks like names."""
    if headed := headings.find(header, headings.SAMPLE):
        return headed
    if header[0] == "":
        return [0]
    if 0 in headings.find(header, _roles(options)):
        return []
    starts_design = design is not None and headings.key(header[0]) == headings.key(design.header[0])
    return [0] if starts_design or 0 in text else []


def _row_numbers(rows: int) -> list[list[str]]:
    """What pandas and R write for rows that have no names."""
    return [[str(row + start) for row in range(rows)] for start in (0, 1)]


def _is_listed(heading: str, design: Table) -> bool:
    """Whether the design names a sample so."""
    return bool(heading) and any(
        heading in design.text(place) for place in headings.find(design.header, headings.SAMPLE)
    )


def _starts_with_sample(header: list[str], design: Table | None, options: ReadOptions) -> bool:
    if holds_control(header[:1], options):
        return True
    if design is None or not header[0]:
        return False
    rows = match_samples(design, header)
    return _is_listed(header[0], design) or (rows is not None and rows[0] >= 0)


def _from_rows(table: Table, design: Table | None, options: ReadOptions, notes: list[str]) -> Matrix:
    numbered = table.header[0] == "" and list(table.text(0)) in _row_numbers(len(table))
    if numbered and 1 in table.text_columns():
        table = replace(table, header=table.header[1:], body=table.body.iloc[:, 1:], lengths=None)
    header, first = table.header, table.text(0)
    marked = _annotation_rows(first, [*_roles(options), *headings.SAMPLE, *headings.ABOUT_SAMPLES])
    marked = [row for row in marked if not _is_gene(first[row], map(tidy, table.body.iloc[row, 1:]), options)]
    is_gene = ~np.isin(np.arange(len(table)), marked)
    genes = table.rows(is_gene)
    named = headings.named(header, options.symbols) if options.symbols else []
    described = [place for place, title in enumerate(header) if describes_genes(title)]
    about = sorted({0, *genes.text_columns(), *named, *described})
    if 0 not in genes.text_columns() and _starts_with_sample(header, design, options):
        raise InputError(f"{table.name} starts with the sample {header[0]} and names no genes; add a column 'gene'")
    samples = sorted(set(range(len(header))) - set(about))
    if not samples or not len(genes):
        raise InputError(f"{table.name} has no column of numbers; its columns are {examples(header)}")
    if len(about) > 1:
        notes.append(f"Not read as samples: {examples(header[place] for place in about[1:])}.")
    names = np.array([header[place] for place in samples], dtype=object)
    rows = [names, *table.body.iloc[marked, samples].to_numpy(dtype=object)]
    titles = [header[0], *first[marked]]
    if headings.key(header[0]) not in _roles(options):
        labelled = headings.find(titles[1:], [*headings.LABEL, headings.key(options.column or "label")])
        titles[0] = "sample" if labelled or design is not None else "perturbation"
    annotations = Table(table.name, titles, pd.DataFrame(dict(enumerate(rows))))
    return matrix_of_rows(genes, samples, annotations)

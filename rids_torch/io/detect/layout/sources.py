"""Sources of any kind, opened as matrices of samples by genes."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.genes.non_genes import only_genes
from rids_torch.io.detect.labels.controls import control_label
from rids_torch.io.detect.labels.vocabulary import is_control
from rids_torch.io.detect.layout.dream import labelled_courses, labelled_steady_states
from rids_torch.io.detect.layout.long_tables import long_matrix
from rids_torch.io.detect.layout.sample_files import files_in, holds_one_sample, joined_samples
from rids_torch.io.detect.layout.wide_tables import check_header, table_matrix
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.numbers import grouped_thousand
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.sources import as_path, is_plain_folder, open_source, without_name_files
from rids_torch.io.formats.table import Table
from rids_torch.wording import examples

_CENTRED = 0.3  # centring leaves half of the values negative, or more; subtracting a background leaves far fewer
_LEVEL_LAYERS = ("counts", "count", "rawcounts", "umi", "umis", "raw", "logcounts", "lognorm", "data")  # best first


class Opened(NamedTuple):
    """The matrices of a study, and for each whether the design describes its samples."""

    matrices: list[Matrix]
    designed: list[bool]


def open_matrices(
    sources: list[Any], design: Table | None, options: ReadOptions, notes: list[str], files: ExitStack
) -> Opened:
    """The matrices can be read for as long as ``files`` is open."""
    listed = _cells(design)
    sources, folders = _files_of_folders(without_name_files(sources), design)
    parts = [_open(source, options, notes, files) for source in sources]
    tables = [part for part in parts if isinstance(part, Table) and len(parts) > 1 and holds_one_sample(part, options)]
    if len(tables) == len(parts):
        parts = [joined_samples(tables, list(map(as_path, sources)), listed, options, notes)]
    elif folders:
        raise InputError(f"{folders[0]} is a folder, and not every table in it is one sample; name the files to read")
    elif options.layer is not None and any(isinstance(part, Matrix) and not part.annotated for part in parts):
        raise InputError("--layer is for AnnData and tables of several measures; leave it out")
    layered = any(isinstance(part, Matrix) and part.annotated for part in parts)
    table_options = replace(options, layer=None) if layered else options
    parts, designed = _with_dream_labels(parts, design, options)
    matrices = []
    for part, by_design in zip(parts, designed, strict=True):
        if isinstance(part, Table):
            part = _table_matrix(part, design if by_design else None, listed, table_options, notes)
        matrix = only_genes(part, notes)
        _check_thousands(matrix, options)
        matrices.append(matrix)
    return Opened(matrices, designed)


def _cells(design: Table | None) -> set[str]:
    """All that the design says. Where a sample has several names, this shows which one the user goes by."""
    return set() if design is None else {cell for place in range(len(design.header)) for cell in design.text(place)}


def _files_of_folders(sources: list[Any], design: Table | None) -> tuple[list[Any], list[Path]]:
    """The sources, with the tables of each plain folder in its place; and those folders."""
    expanded, folders = [], []
    for source in sources:
        path = as_path(source)
        inside = (
            files_in(path, None if design is None else design.name)
            if path is not None and is_plain_folder(path)
            else []
        )
        expanded += inside or [source]
        folders += [path] if path is not None and inside else []
    return expanded, folders


def _open(source: Any, options: ReadOptions, notes: list[str], files: ExitStack) -> Matrix | Table:
    """Where X was centred gene by gene, which loses the levels, a layer that kept them is read in its place."""
    part = open_source(source, options, notes, files, is_entry=is_control)
    if isinstance(part, Table) or options.layer is not None:
        return part
    if part.modality is not None:
        choice = f"Read the modality '{part.modality}' of {part.name}"
        notes.append(Decision("genes", choice, "it is the one of gene expression", "--layer"))
    if not part.other_layers:
        return part
    if options.scale is None and _negative_share(part) > _CENTRED:
        bare = [layer.rpartition("/")[2] for layer in part.other_layers]
        for layer in (part.other_layers[place] for place in headings.find(bare, _LEVEL_LAYERS)):
            other = open_source(source, replace(options, layer=layer), notes, files, is_entry=is_control)
            if isinstance(other, Matrix) and not _negative_share(other):
                choice = f"Read the layer '{layer}' of {part.name}"
                notes.append(Decision("scale", choice, "X is centred on zero", "--layer X"))
                return other
    notes.append(f"Read X of {part.name}; --layer chooses {examples(part.other_layers)}. Raw counts are best.")
    return part


def _negative_share(matrix: Matrix) -> float:
    """The first block stands for all."""
    block = next(matrix.blocks())[2]
    return float((block < 0).sum() / (block.shape[0] * block.shape[1]))


def _table_matrix(
    table: Table, design: Table | None, listed: set[str], options: ReadOptions, notes: list[str]
) -> Matrix:
    check_header(table)
    if (matrix := long_matrix(table, listed, options, notes)) is not None:
        return matrix
    return table_matrix(table, design, listed, options, notes)


def _check_thousands(matrix: Matrix, options: ReadOptions) -> None:
    if matrix.annotated or options.decimal is not None:
        return
    if (value := grouped_thousand(next(matrix.blocks())[2])) is not None:
        raise InputError(
            f"{matrix.name}: {value:.3f} stands among whole numbers that never reach a thousand, so it may mean "
            f"{value * 1000:.0f}; name the mark that sets off decimals, with --decimal point or --decimal comma"
        )


def _with_dream_labels(
    parts: list[Matrix | Table], design: Table | None, options: ReadOptions
) -> tuple[list[Matrix | Table], list[bool]]:
    """The parts, with labels for DREAM's files, and whether the design describes each.

    DREAM's courses describe themselves, unless the design could be meant for nothing else.
    """
    control = control_label(options)
    courses = [labelled_courses(part, control) if isinstance(part, Table) else None for part in parts]
    if design is not None and all(course is not None for course in courses):
        return parts, [True] * len(parts)
    labelled: list[Matrix | Table] = []
    for part, plain in zip(parts, courses, strict=True):
        if plain is None and design is None and isinstance(part, Table):
            plain = labelled_steady_states(part, control)
        labelled.append(part if plain is None else plain)
    return labelled, [design is not None and course is None for course in courses]

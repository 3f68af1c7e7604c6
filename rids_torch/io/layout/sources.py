"""Open sources of any format and layout as matrices of samples by genes."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.archives import unpacked
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.numbers import misread_thousands
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.single_cell.stores import is_store
from rids_torch.io.formats.sources import drop_companion_files, is_plain_folder, open_source
from rids_torch.io.formats.table import Table
from rids_torch.io.formats.text.loading import as_path
from rids_torch.io.formats.text.template import Template
from rids_torch.io.layout.contrasts import is_one_result
from rids_torch.io.layout.dream import label_steady_states, label_time_courses
from rids_torch.io.layout.long_tables import long_matrix
from rids_torch.io.layout.non_genes import only_genes
from rids_torch.io.layout.sample_files import files_in, join_samples, tables_of_one_sample
from rids_torch.io.layout.wide_tables import check_header, wide_matrix
from rids_torch.notes import Decision
from rids_torch.propose.names.controls import control_label
from rids_torch.runtime.progress import shown_progress
from rids_torch.sheet.reading import upright
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import examples

# A rule of thumb: centring leaves half of the values negative, or more; subtracting a background leaves far fewer.
_CENTRED_NEGATIVE_FRACTION = 0.3
_LEVEL_LAYERS = ("counts", "count", "rawcounts", "umi", "umis", "raw", "logcounts", "lognorm", "data")  # best first


class OpenedMatrices(NamedTuple):
    """The matrices of a study, for each whether the design describes its samples, and that design."""

    matrices: list[Matrix]
    uses_design: list[bool]
    design: Table | None


def open_matrices(
    sources: list[Any], design: Table | None, options: ReadOptions, notes: list[str], files: ExitStack
) -> OpenedMatrices:
    """Open the sources of a study and detect the layout of each. The matrices can be read while ``files`` is open."""
    design_cells = _design_cells(design)
    sources = [source if (path := as_path(source)) is None else unpacked(path, files) for source in sources]
    sources, folders = _expand_folders(drop_companion_files(sources), design)
    contents = _open_all(sources, options, notes, files)
    tables = [content for content in contents if isinstance(content, Table)]
    tables = tables_of_one_sample(tables, options) if len(contents) > 1 else []
    if len(contents) == 1 and options.label and isinstance(only := contents[0], Table) and is_one_result(only):
        tables = [only]
    if len(tables) == len(contents):
        contents = [join_samples(tables, list(map(as_path, sources)), design_cells, options, notes)]
    elif folders:
        raise InputError(f"{folders[0]} is a folder, and not every table in it is one sample; name the files to read")
    elif options.layer is not None and any(
        isinstance(content, Matrix) and not content.from_container for content in contents
    ):
        raise InputError("--layer is for AnnData and tables of several measures; leave it out")
    has_container = any(isinstance(content, Matrix) and content.from_container for content in contents)
    table_options = replace(options, layer=None) if has_container else options
    design = design and upright(design, contents[0], notes)
    contents, uses_design = _label_dream_files(contents, design, options)
    matrices = []
    for content, described in zip(contents, uses_design, strict=True):
        if isinstance(content, Table):
            content = _table_matrix(content, design if described else None, design_cells, table_options, notes)
        matrix = only_genes(content, options.keep or (), notes)
        _check_thousands(matrix, options)
        matrices.append(matrix)
    return OpenedMatrices(matrices, uses_design, design)


def _design_cells(design: Table | None) -> set[str]:
    """Collect all cells of the design. Where a sample has several names, they show which one the user goes by."""
    return set() if design is None else {cell for index in range(len(design.header)) for cell in design.text(index)}


def _expand_folders(sources: list[Any], design: Table | None) -> tuple[list[Any], list[Path]]:
    """Replace each plain folder among the sources with the tables in it. Return the sources, and those folders."""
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


def _open_all(sources: list[Any], options: ReadOptions, notes: list[str], files: ExitStack) -> list[Matrix | Table]:
    """Open each source. Of files that are laid out like the first, only the numbers are parsed."""
    contents: list[Matrix | Table] = []
    template = None
    for source in shown_progress(sources, "reading files", len(sources)):
        path = as_path(source)
        content: Matrix | Table | None = None
        if template and path and path.is_file() and not is_store(path):
            content = template.read(path, options)
        if content is None:
            content = _open_uncentred(source, options, notes, files)
        if not contents and len(sources) > 1 and path and isinstance(content, Table):
            template = Template.of(content, path, options)
        contents.append(content)
    return contents


def _open_uncentred(source: Any, options: ReadOptions, notes: list[str], files: ExitStack) -> Matrix | Table:
    """Open a source. If its X was centred gene by gene, which loses the levels, open a layer that kept them."""
    content = open_source(source, options, notes, files, is_label=is_control)
    if isinstance(content, Table) or options.layer is not None:
        return content
    if content.modality is not None:
        choice = f"Read the modality '{content.modality}' of {content.name}"
        notes.append(Decision("genes", choice, "it is the one of gene expression", "--layer"))
    if not content.other_layers:
        return content
    if options.scale is None and _negative_fraction(content) > _CENTRED_NEGATIVE_FRACTION:
        bare = [layer.rpartition("/")[2] for layer in content.other_layers]
        for layer in (content.other_layers[index] for index in headings.find(bare, _LEVEL_LAYERS)):
            other = open_source(source, replace(options, layer=layer), notes, files, is_label=is_control)
            if isinstance(other, Matrix) and not _negative_fraction(other):
                choice = f"Read the layer '{layer}' of {content.name}"
                notes.append(Decision("scale", choice, "X is centred on zero", "--layer X"))
                return other
    notes.append(f"Read X of {content.name}; --layer chooses {examples(content.other_layers)}. Raw counts are best.")
    return content


def _negative_fraction(matrix: Matrix) -> float:
    """Estimate the fraction of negative values from the first block."""
    block = next(matrix.blocks())[2]
    return float((block < 0).sum() / (block.shape[0] * block.shape[1]))


def _table_matrix(
    table: Table, design: Table | None, design_cells: set[str], options: ReadOptions, notes: list[str]
) -> Matrix:
    """Convert a table to a matrix: as a long table if it is one, and otherwise as a wide one."""
    check_header(table)
    if (matrix := long_matrix(table, design_cells, options, notes)) is not None:
        return matrix
    return wide_matrix(table, design, design_cells, options, notes)


def _check_thousands(matrix: Matrix, options: ReadOptions) -> None:
    """Raise an error if thousands separators seem to have been read as decimal marks."""
    if matrix.from_container or options.decimal is not None:
        return
    if (value := misread_thousands(next(matrix.blocks())[2])) is not None:
        raise InputError(
            f"{matrix.name}: {value:.3f} stands among whole numbers that never reach a thousand, so it may mean "
            f"{value * 1000:.0f}; name the mark that sets off decimals, with --decimal point or --decimal comma"
        )


def _label_dream_files(
    contents: list[Matrix | Table], design: Table | None, options: ReadOptions
) -> tuple[list[Matrix | Table], list[bool]]:
    """Label DREAM's files. Return the sources, and for each whether the design describes it.

    DREAM's time courses describe themselves, unless the design could be meant for nothing else.
    """
    control = control_label(options)
    time_courses = [
        label_time_courses(content, control) if isinstance(content, Table) else None for content in contents
    ]
    if design is not None and all(time_course is not None for time_course in time_courses):
        return contents, [True] * len(contents)
    labelled: list[Matrix | Table] = []
    for content, with_labels in zip(contents, time_courses, strict=True):
        if with_labels is None and design is None and isinstance(content, Table):
            with_labels = label_steady_states(content, control)
        labelled.append(content if with_labels is None else with_labels)
    return labelled, [design is not None and time_course is None for time_course in time_courses]

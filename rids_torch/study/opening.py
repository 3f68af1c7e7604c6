"""Sources of any kind, opened as matrices of samples by genes."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any, NamedTuple

from rids_torch.errors import InputError
from rids_torch.formats.matrix import Matrix
from rids_torch.formats.options import ReadOptions
from rids_torch.formats.sources import open_source
from rids_torch.formats.table import Table
from rids_torch.study.design import control_label
from rids_torch.study.dream import labelled_courses, labelled_steady_states
from rids_torch.study.labels import is_control
from rids_torch.study.layout import table_matrix


class Opened(NamedTuple):
    """The matrices of a study, and for each whether the design describes its samples."""

    matrices: list[Matrix]
    designed: list[bool]


def open_matrices(
    sources: list[Any], design: Table | None, options: ReadOptions, notes: list[str], files: ExitStack
) -> Opened:
    """The matrices can be read for as long as ``files`` is open."""
    parts = [open_source(source, options, notes, files, is_entry=is_control) for source in sources]
    parts, designed = _with_dream_labels(parts, design, options)
    matrices = [
        part if isinstance(part, Matrix) else table_matrix(part, design if by_design else None, options, notes)
        for part, by_design in zip(parts, designed, strict=True)
    ]
    if options.layer is not None and not any(matrix.annotated for matrix in matrices):
        raise InputError(f"--layer is for AnnData, and {matrices[0].name} is a table; leave it out")
    return Opened(matrices, designed)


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

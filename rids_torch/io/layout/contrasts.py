"""Treat log fold changes from DESeq2, edgeR or limma as samples, and find what each contrast perturbs."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import frame_table
from rids_torch.notes import Decision
from rids_torch.propose.names.controls import holds_control
from rids_torch.wording import examples

_VERSUS = re.compile(r"(.+?)(?:[\W_]+(?i:vs|versus)[\W_]+|(?<=[A-Z\d])vs(?=[A-Z]))(.+)")
_MINUS = re.compile(r"\s*[-/]\s*")
_FACTORS = (*headings.LABEL, "group", "treatment", "target")
# DESeq2 starts a contrast's name with that of its factor, and limma each level's.
_FACTOR = re.compile(rf"^(?:{'|'.join(_FACTORS)})(?:[_ .]|(?=[A-Z]))")
_CONTRAST = (*headings.LABEL, "contrast", "comparison", "coef", "coefficient", *headings.LOOSE_LABEL)
# A rule of thumb: independent filtering leaves more of the fold changes, and a cut at p < 0.05 fewer.
_MIN_FINITE_FRACTION = 0.5


def as_contrasts(matrix: Matrix, options: ReadOptions, notes: list[str]) -> Matrix:
    """Label each sample with the numerator of its contrast, and mark the values as log fold changes."""
    if np.isfinite(matrix.dense()).mean() < _MIN_FINITE_FRACTION:
        raise InputError(
            f"the differential expression results in {matrix.name} lack most genes in each contrast; "
            "give them unfiltered, since a gene that does not respond is evidence too"
        )
    metadata = matrix.sample_metadata
    header = metadata.header
    contrast_columns = headings.named(header, options.column) if options.column else headings.find(header, _CONTRAST)
    names = metadata.text(contrast_columns[0]) if contrast_columns else matrix.samples
    pairs = [_split_contrast(name, options) for name in names]
    references = {reference for _, reference in pairs if reference}
    reversed_ = [
        name
        for name, (numerator, reference) in zip(names, pairs, strict=True)
        if reference and _is_control(numerator, options)
    ]
    mixed = len(references) > 1 and not all(_is_control(reference, options) for reference in references)
    if reversed_ or mixed:
        raise InputError(
            f"{matrix.name}: each contrast must set a perturbation against the control, as in STAT1_vs_WT, "
            f"unlike {examples(reversed_ or names, 3)}; give such results, or the samples' own values"
        )
    columns = {column_name: metadata.text(index) for index, column_name in enumerate(header)}
    label_column = header[contrast_columns[0]] if contrast_columns and options.column else "perturbation"
    columns[label_column] = np.array([numerator for numerator, _ in pairs])
    if options.scale is None:
        choice = f"Each contrast in {matrix.name} is one sample of log fold changes"
        notes.append(Decision("scale", choice, "its headings say so", "--scale"))
    return replace(matrix, sample_metadata=frame_table(pd.DataFrame(columns), metadata.name), scale="logfc")


def _is_control(name: str, options: ReadOptions) -> bool:
    return holds_control([name], options)


def _split_contrast(name: str, options: ReadOptions) -> tuple[str, str]:
    """Split a contrast's name into numerator and reference. The reference is empty if the name does not give it."""
    if found := _VERSUS.fullmatch(name):
        return _FACTOR.sub("", found[1]), _FACTOR.sub("", found[2])
    if not _is_control(name, options):
        for minus in _MINUS.finditer(name):
            numerator, reference = _FACTOR.sub("", name[: minus.start()]), _FACTOR.sub("", name[minus.end() :])
            if numerator and reference and (_is_control(numerator, options) or _is_control(reference, options)):
                return numerator, reference
    return _FACTOR.sub("", name), ""

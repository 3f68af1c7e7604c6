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
from rids_torch.io.formats.table import Table, frame_table
from rids_torch.io.layout.measures import FOLD_CHANGE, bare_measure
from rids_torch.notes import Decision
from rids_torch.propose.names.controls import holds_control
from rids_torch.wording import examples

_VERSUS = re.compile(r"(.+?)(?:[\W_]+(?i:vs|versus)[\W_]+|(?<=[A-Z\d])vs(?=[A-Z]))(.+)")
_MINUS = re.compile(r"\s*[-/]\s*")
_FACTORS = (*headings.LABEL, "group", "treatment", "target")
# DESeq2 starts a contrast's name with that of its factor, and limma each level's.
_FACTOR = re.compile(rf"^(?:{'|'.join(_FACTORS)})(?:[_ .]|(?=[A-Z]))")
_CONTRAST = (*headings.LABEL, "contrast", "comparison", "coef", "coefficient", *headings.LOOSE_LABEL)
_STACKED_BY = (*headings.LABEL, "contrast", "comparison", "coef", "coefficient")
_PVALUE = ("pvalue", "pval", "pvalues", "pvals", "p")
_MILLIONS_OF_READS = 20
# A rule of thumb: independent filtering leaves more of the fold changes, and a cut at p < 0.05 fewer.
_MIN_FINITE_FRACTION = 0.5
_MANY_GENES, _USUAL_CUT = 20, 0.1  # among so many, some p-value is above that, unless the table was cut


def as_contrasts(matrix: Matrix, options: ReadOptions, notes: list[str]) -> Matrix:
    """Label each sample with the numerator of its contrast, and mark the values as log fold changes."""
    pvalues = matrix.tests.get("pvalue", np.ones((1, 1)))
    only_significant = pvalues.shape[1] > _MANY_GENES and (np.nanmax(pvalues, axis=1) <= _USUAL_CUT).any()
    is_sparse = len(matrix.samples) > 1 and np.isfinite(matrix.dense()).mean() < _MIN_FINITE_FRACTION
    if only_significant or is_sparse:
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


def is_one_result(table: Table) -> bool:
    """Whether a table is the result of one test: a row for each gene, with a fold change and a p-value."""
    has_change = any(bare_measure(name) == FOLD_CHANGE for name in table.header)
    is_stacked = any(len(set(table.text(column))) > 1 for column in headings.find(table.header, _STACKED_BY))
    return has_change and bool(headings.find(table.header, _PVALUE)) and not is_stacked


def given_tests(table: Table) -> dict[str, np.ndarray]:
    """Return the ``pvalue``, ``se`` and ``mean`` count of each row of a result, NaN where it lacks one.

    Without p-values, return nothing.
    """

    def column(words: tuple[str, ...]) -> np.ndarray:
        found = headings.find(table.header, words)
        return table.numbers(found[:1])[:, 0] if found else np.full(len(table), np.nan)

    pvalue = column(_PVALUE)
    if np.isnan(pvalue).all():
        return {}
    if (wrong := (pvalue < 0) | (pvalue > 1)).any():
        raise InputError(f"{table.location(int(wrong.argmax()))}: {pvalue[wrong][0]:g} is no p-value")
    # edgeR's and limma's means are the log2 of counts per million, which a typical library multiplies by this.
    mean = np.fmax(column(("basemean",)), _MILLIONS_OF_READS * 2 ** column(("logcpm", "aveexpr")))
    return {"pvalue": pvalue, "se": column(("lfcse", "se", "stderr")), "mean": mean}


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

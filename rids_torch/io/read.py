"""The front door of reading: any source of expression data into a Dataset."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np

from rids_torch.data.dataset import Dataset, Mode, Scale
from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.bulk import bulk_dataset
from rids_torch.io.cells import are_cells, pooled_dataset
from rids_torch.io.detect.genes.symbols import align_genes, gene_names
from rids_torch.io.detect.layout.measures import bare_measure
from rids_torch.io.detect.layout.sources import open_matrices
from rids_torch.io.detect.samples.design import read_design
from rids_torch.io.detect.samples.sheet import Samples, describe_samples, interpret_samples
from rids_torch.io.detect.scale.rules import DESCRIPTIONS, Verdict
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import TableSource
from rids_torch.wording import count, examples


def read(
    source: Any,
    *,
    design: TableSource | None = None,
    column: str | None = None,
    control: str | None = None,
    batch: str | None = None,
    time: str | None = None,
    label: str | None = None,
    layer: str | None = None,
    scale: Scale | None = None,
    mode: Mode | None = None,
    genes_in: Literal["columns", "rows"] | None = None,
    assay: Literal["bulk", "single-cell"] | None = None,
    symbols: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
) -> Dataset:
    """Read a perturbation study. ``summary()`` of the result says what was understood and what was left out.

    Args:
        source: the path of a table or a container, a DataFrame or an AnnData, or a list of these for a study in
            several parts. A Dataset is returned as it is, with a warning if options come with it.
        design: a path or DataFrame that says what was perturbed in each sample.

    The other options settle what the input leaves open; ``ReadOptions`` describes each.

    Raises:
        InputError: with the cause, and the option that settles it.
    """
    options = ReadOptions(
        column=column,
        control=control,
        batch=batch,
        time=time,
        label=label,
        layer=layer,
        scale=scale,
        mode=mode,
        genes_in=genes_in,
        assay=assay,
        symbols=symbols,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
    )
    if problems := options.problems():
        raise InputError("; ".join(problems))
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("no expression data was given")
    already_read = [isinstance(part, Dataset) for part in sources]
    if not any(already_read):
        return _read(sources, design, options)
    _warn_of_idle_options(design, options, other_parts=not all(already_read))
    parts = [part if isinstance(part, Dataset) else _read([part], design, options) for part in sources]
    return parts[0] if len(parts) == 1 else Dataset.concatenate(parts)


def _warn_of_idle_options(design: TableSource | None, options: ReadOptions, *, other_parts: bool) -> None:
    """A Dataset is past reading, so no option of reading can change it."""
    given = asdict(options) | {"design": design}
    names = [f"{name}=" for name, value in given.items() if value is not None]
    if not names:
        return
    fate = "Applied only to the other parts" if other_parts else "Ignored"
    warnings.warn(
        f"{fate}: {', '.join(names)}. A Dataset is already read; give reading options to the read() that makes it.",
        stacklevel=3,
    )


def _read(sources: list[Any], design: TableSource | None, options: ReadOptions) -> Dataset:
    notes: list[str] = []
    table = None if design is None else read_design(design, options)
    with ExitStack() as files:
        matrices, designed = open_matrices(sources, table, options, notes, files)
        if options.scale is None and all(matrix.scale == "logfc" for matrix in matrices):
            notes.append(Verdict("logfc", "their heading says so").decision())
            options = replace(options, scale="logfc")
        about = describe_samples(matrices, table, designed, options, notes)
        labels = list(about["label"].unique())
        names = [gene_names(matrix, labels, options, notes) for matrix in matrices]
        genes, places = align_genes(names, [matrix.name for matrix in matrices], notes)
        _refuse_a_lone_measure(genes, matrices)
        samples = interpret_samples(about, genes, options, notes)
        cells = options.assay == "single-cell" if options.assay else are_cells(matrices, samples, notes)
        assemble = pooled_dataset if cells else bulk_dataset
        dataset = assemble(matrices, genes, places, samples, options, notes)
    if options.scale is None:
        _refuse_other_than_stated(dataset.scale, matrices)
    notes.extend(_modes_decision(dataset, samples))
    return replace(dataset, notes=tuple(dict.fromkeys([*notes, *_findings(dataset)])))


def _refuse_a_lone_measure(genes: list[str], matrices: list[Matrix]) -> None:
    """A long table that has lost its column of genes looks like a wide one with the single gene 'count'."""
    if len(genes) == 1 and bare_measure(genes[0]):
        raise InputError(f"{matrices[0].name} has values under '{genes[0]}' but names no genes; add a column 'gene'")


def _refuse_other_than_stated(scale: Scale, matrices: list[Matrix]) -> None:
    """Where only some files state their scale, the others must not outvote them."""
    for matrix in matrices:
        if matrix.scale is not None and matrix.scale != scale:
            raise InputError(
                f"{matrix.name} holds {DESCRIPTIONS[matrix.scale]} by its heading, but the files together look like "
                f"{DESCRIPTIONS[scale]}; give files of one kind, or say what all are with --scale"
            )


def _modes_decision(dataset: Dataset, samples: Samples) -> Iterator[Decision]:
    used = np.unique(samples.codes[samples.codes >= 0])
    left_open = {gene for code in used for gene, mode in samples.targets[code] if mode is None}
    if not left_open:
        return
    told = Counter(mode for gene, mode in set().union(*dataset.conditions) if gene in left_open)
    choice = f"The modes are {', '.join(count(number, mode) for mode, number in sorted(told.items()))}"
    evidence = "each perturbed gene's own level tells"
    if left_open & set(dataset.unmeasured):
        evidence += ", and one that is not measured counts as knocked out"
    yield Decision("modes", choice, evidence, "--mode or a mode column")


def _findings(dataset: Dataset) -> list[str]:
    """What is allowed, but worth knowing before a fit."""
    values, controls, notes = dataset.values, dataset.controls, []
    batches = np.array(dataset.batches)
    if missing := int(np.isnan(values).sum()):
        notes.append(f"Missing or infinite: {count(missing, 'value')} of {values.size:,}.")
    if len(values) > 1 and (constant := np.fmax.reduce(values) == np.fmin.reduce(values)).any():
        names = np.array(dataset.genes)[constant]
        notes.append(f"The same in every sample: {count(len(names), 'gene')} ({examples(names)}).")
    if controls.all() and not dataset.timed.any():
        notes.append(
            Decision("label column", "No sample perturbs a gene", "every label is a control", "--column", True)
        )
    elif not controls.any() and (dataset.perturbed or not dataset.disturbed.all()):
        needs_one = dataset.scale != "logfc"  # fold changes have their control built in
        notes.append(
            Decision("controls", "No sample is a control", "no label is a word for one", "--control", needs_one)
        )
    elif lacking := sorted(set(batches[~dataset.disturbed]) - set(batches[controls])):
        notes.append(f"No control in {count(len(lacking), 'batch')}: {examples(lacking)}.")
    if dataset.perturbed and dataset.unmeasured == dataset.perturbed:
        evidence = f"genes look like {examples(dataset.genes, 3)}, and labels like {examples(dataset.perturbed, 3)}"
        notes.append(Decision("labels", "No label names a measured gene", evidence, "--column or --symbols", True))
    return notes

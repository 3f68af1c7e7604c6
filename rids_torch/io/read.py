"""``read``: any source of expression data into a Dataset."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset, Scale
from rids_torch.data.given_tests import with_given_tests
from rids_torch.data.join import join_studies
from rids_torch.de.mislabelled import check_labels
from rids_torch.errors import InputError
from rids_torch.gene_names import STABLE_ID
from rids_torch.io.bulk import bulk_dataset
from rids_torch.io.cells import pseudobulk_dataset
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import TableSource
from rids_torch.io.formats.text.loading import as_path
from rids_torch.io.formats.writing import files_among
from rids_torch.io.knowledge.gene_map import ID_COLUMN, SYMBOL_COLUMN, gene_aliases, read_gene_map, with_gene_map
from rids_torch.io.layout.measures import bare_measure
from rids_torch.io.layout.scale.rules import DESCRIPTIONS, ScaleGuess
from rids_torch.io.layout.sources import open_matrices
from rids_torch.io.layout.symbols import Abundance, align_genes, gene_names
from rids_torch.notes import Decision, first_question
from rids_torch.propose.advice import design_error
from rids_torch.propose.annotations import annotate_samples
from rids_torch.propose.factors import split_batches
from rids_torch.propose.proposal import Proposal, propose_sheet
from rids_torch.propose.single_cells import is_single_cell
from rids_torch.runtime.machine import usable_cores
from rids_torch.runtime.parallel import using_threads
from rids_torch.sheet.conditions import Mode
from rids_torch.sheet.reading import read_design
from rids_torch.sheet.table import filled_table
from rids_torch.sheet.vocabulary import mode_of
from rids_torch.wording import count, examples


def read(
    source: Any,
    *,
    design: TableSource | None = None,
    column: str | None = None,
    control: str | None = None,
    batch: str | Sequence[str] | None = None,
    context: str | None = None,
    unit: str | None = None,
    covariate: str | Sequence[str] | None = None,
    time: str | None = None,
    label: str | None = None,
    layer: str | None = None,
    scale: Scale | None = None,
    mode: Mode | None = None,
    genes_in: Literal["columns", "rows"] | None = None,
    assay: Literal["bulk", "single-cell"] | None = None,
    gene_map: TableSource | None = None,
    symbols: str | None = None,
    keep: str | Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
) -> Dataset:
    """Read a perturbation study into a Dataset.

    An option left at None is detected from the input. ``summary()`` of the result says what was detected and what was
    left out.

    Args:
        source: the path of a table or a container such as .h5ad, a DataFrame or an AnnData, or a list of these for a
            study in several parts. A Dataset is returned as it is, with a warning if options come with it.
        design: the sample sheet: a path or DataFrame that says what was perturbed in each sample, or a DREAM5
            chip-features file.
        column: the column that holds the perturbation labels.
        control: the label of the controls; separate several with commas.
        batch: the columns of batches, as a list or as "A,B"; "file" for one batch per file, "none" for a single one.
        context: the column of treatments, cell lines or tissues. A perturbation is tested within each.
        unit: the column of independent replicates, such as clones or animals. Rows of one unit, perturbation and
            context count once, and several perturbations of one unit are compared within it.
        covariate: one or more columns of categories or numbers, for which the effects are adjusted.
        time: the column of times. Times with units, such as "2h", are converted to minutes. Without a column
            "series", each combination of perturbation and batch is one time course.
        label: the label of every sample in a file that has no labels, such as "stimulus".
        layer: which values to read: a layer or "raw", a modality, or a measure such as "TPM".
        scale: what the values are: "counts", "linear" intensities, "log" values or "logfc" (log fold changes).
        mode: "knockout", "knockdown", "overexpression", "activation" or "inhibition", where no column or label says.
        genes_in: whether the table has its genes in "columns" or in "rows".
        assay: "bulk", or "single-cell" for cells, which are aggregated into pseudobulk samples.
        gene_map: a table or a GTF that gives the gene ids their symbols. Labels and lists may then use either.
        symbols: the column of gene names, in the data or the map, to use in place of the ids; "none" keeps the ids.
        keep: names to treat as genes although they look like something else.
        sheet: the sheet of a workbook that holds the expression values.
        encoding: the encoding of text files, such as "cp1250" or "shift_jis".
        decimal: the decimal mark, "point" or "comma", where a number like 1,234 is ambiguous.

    Returns:
        The [samples, genes] values, with each sample's perturbations, batch and time.

    Raises:
        InputError: with the cause, and the option that settles it.

    Example:
        >>> table = pd.DataFrame({"perturbation": ["control", "A", "B"], "A": [5.1, 0, 4.9], "B": [2.0, 0.7, 0]})
        >>> data = rt.read(table, scale="linear")
        >>> data
        <Dataset: 3 samples, 2 genes, 2 perturbed, scale linear>
        >>> data.conditions[1]
        (Perturbation(gene='A', mode='knockout'),)
    """
    options = ReadOptions.of(
        column=column,
        control=control,
        batch=batch,
        context=context,
        unit=unit,
        covariate=covariate,
        time=time,
        label=label,
        layer=layer,
        scale=scale,
        mode=mode,
        genes_in=genes_in,
        assay=assay,
        symbols=symbols,
        keep=keep,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
    )
    sources = list(source) if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("no expression data was given")
    already_read = [isinstance(part, Dataset) for part in sources]
    if not any(already_read):
        return _read(sources, design, gene_map, options)
    _warn_unused_options(asdict(options) | {"design": design, "gene_map": gene_map}, other_parts=not all(already_read))
    parts = [part if isinstance(part, Dataset) else _read([part], design, gene_map, options) for part in sources]
    return join_studies(parts)


def understood_sheet(data: Dataset) -> pd.DataFrame:
    """Return the sheet that gives this Dataset: a row for each sample, or for cells a row for each label."""
    return filled_table(data.design) if data.cell_design is None else data.cell_design


def _warn_unused_options(given: dict[str, Any], *, other_parts: bool) -> None:
    """Warn that reading options cannot change a Dataset."""
    names = [f"{name}=" for name, value in given.items() if value is not None]
    if not names:
        return
    outcome = "Applied only to the other parts" if other_parts else "Ignored"
    warnings.warn(
        f"{outcome}: {', '.join(names)}. A Dataset is already read; give reading options to the read() that makes it.",
        stacklevel=3,
    )


def _read(
    sources: list[Any], design: TableSource | None, gene_map: TableSource | None, options: ReadOptions
) -> Dataset:
    paths = {name: as_path(table) for name, table in {"design": design, "gene_map": gene_map}.items()}
    given = replace(options, **{name: str(path) for name, path in paths.items() if path})  # type: ignore[arg-type]
    notes: list[str] = []
    design_table = None if design is None else read_design(design, options)
    with ExitStack() as files:
        matrices, uses_design, design_table = open_matrices(sources, design_table, options, notes, files)
        if options.scale is None and all(matrix.scale == "logfc" for matrix in matrices):
            notes.append(ScaleGuess("logfc", "their heading says so").decision())
            options = replace(options, scale="logfc")
        mapping = None if gene_map is None else read_gene_map(gene_map, matrices[0].genes)
        if mapping is not None:
            matrices = [with_gene_map(matrix, mapping, options, notes) for matrix in matrices]
            options = replace(options, symbols=SYMBOL_COLUMN)
        annotations = [matrix.sample_metadata for matrix in matrices]
        options = split_batches(options, annotations if design_table is None else [design_table, *annotations])
        metadata = annotate_samples(matrices, design_table, uses_design, options, notes)
        genes, gene_indices, ids = _name_genes(matrices, list(metadata["label"].unique()), options, notes)
        samples = propose_sheet(metadata, genes, ids, options, notes)
        if question := first_question(notes):
            raise design_error(question, samples, sources, given)
        single_cell = options.assay == "single-cell" if options.assay else is_single_cell(matrices, samples, notes)
        assemble = pseudobulk_dataset if single_cell else bulk_dataset
        with using_threads(usable_cores()) if single_cell else nullcontext():
            dataset = assemble(matrices, genes, gene_indices, samples, options, notes)
    if question := first_question(notes):  # one that only the values could raise
        raise design_error(question, samples, sources, given)
    if options.scale is None:
        _check_stated_scale(dataset.scale, matrices)
    dataset = check_labels(dataset, notes, paired_in_order=samples.paired_in_order)
    notes.extend(_modes_decision(dataset, samples))
    dataset = with_given_tests(dataset, matrices, genes, gene_indices)
    aliases = gene_aliases(mapping, ids) if mapping is not None and ids else None
    notes += _quality_notes(dataset)
    read_files = files_among(sources, design, gene_map)
    return replace(dataset, gene_ids=ids, gene_aliases=aliases, notes=tuple(dict.fromkeys(notes)), files=read_files)


def _name_genes(
    matrices: list[Matrix], labels: list[str], options: ReadOptions, notes: list[str]
) -> tuple[list[str], list[np.ndarray], dict[str, str] | None]:
    """Return the genes of all files, each file's indices among them, and their ids if there is a gene map."""
    abundance = Abundance(matrices)
    names = [gene_names(matrix, labels, abundance, options, notes) for matrix in matrices]
    genes, gene_indices = align_genes(names, [matrix.name for matrix in matrices], notes)
    _refuse_missing_gene_column(genes, matrices)
    if options.symbols != SYMBOL_COLUMN:
        return genes, gene_indices, None
    pairs = (
        zip(own, matrix.gene_metadata[ID_COLUMN], strict=True) for own, matrix in zip(names, matrices, strict=True)
    )
    return genes, gene_indices, {name: id_ for own in pairs for name, id_ in own if name and id_}


def _refuse_missing_gene_column(genes: list[str], matrices: list[Matrix]) -> None:
    """Refuse a long table without its gene column, which looks like a wide one with the single gene 'count'."""
    if len(genes) == 1 and bare_measure(genes[0]):
        raise InputError(f"{matrices[0].name} has values under '{genes[0]}' but names no genes; add a column 'gene'")


def _check_stated_scale(scale: Scale, matrices: list[Matrix]) -> None:
    """Refuse a detected scale that contradicts the scale that one of the files states."""
    for matrix in matrices:
        if matrix.scale is not None and matrix.scale != scale:
            raise InputError(
                f"{matrix.name} holds {DESCRIPTIONS[matrix.scale]} by its heading, but the files together look like "
                f"{DESCRIPTIONS[scale]}; give files of one kind, or say what all are with --scale"
            )


def _modes_decision(dataset: Dataset, samples: Proposal) -> Iterator[Decision]:
    """Yield a note on the modes that were inferred, if any were."""
    used = np.unique(samples.codes[samples.codes >= 0])
    unstated = {gene for code in used for gene, mode in samples.targets[code] if mode is None}
    if not unstated:
        return
    inferred = Counter(mode for gene, mode in set().union(*dataset.conditions) if gene in unstated)
    choice = f"The modes are {', '.join(count(number, mode) for mode, number in sorted(inferred.items()))}"
    evidence = "each perturbed gene's own expression shows"
    if dataset.cells is not None:
        evidence = (
            "a screen has one mode, which its measured targets show"
            if unstated - set(dataset.unmeasured)
            else "no target is measured"
        )
        if inferred["knockdown"]:
            evidence += " (but mRNA cannot tell a knockdown from a frameshift by Cas9)"
    elif unstated & set(dataset.unmeasured):
        evidence += ", and one that is not measured counts as knocked out"
    yield Decision("modes", choice, evidence, "--mode or a mode column")


def _quality_notes(dataset: Dataset) -> list[str]:
    """Return notes on what is allowed but worth knowing: missing values, constant genes and absent controls."""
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
        needs_control = dataset.scale != "logfc"  # fold changes have their control built in
        notes.append(
            Decision("controls", "No sample is a control", "no label is a word for one", "--control", needs_control)
        )
    elif lacking := sorted(set(batches[~dataset.disturbed]) - set(batches[controls])):
        notes.append(f"No control in {count(len(lacking), 'batch')}: {examples(lacking)}.")
    if dataset.perturbed and dataset.unmeasured == dataset.perturbed:
        notes.append(_unmeasured_note(dataset))
    return notes


def _unmeasured_note(dataset: Dataset) -> str:
    """Say that no label names a measured gene, and how to mend that."""
    labels = examples(dataset.perturbed, 3)
    if all(map(mode_of, dataset.perturbed)):
        return f"The label {labels} names no gene, so its target is not checked; a --design can name the gene."
    has_ids = STABLE_ID.match(dataset.genes[0]) or dataset.genes[0].isdigit()
    flag = "--gene-map FILE, with the ids' symbols," if has_ids and not dataset.gene_ids else "--column or --symbols"
    evidence = f"genes look like {examples(dataset.genes, 3)}, and labels like {labels}"
    return Decision("labels", "No label names a measured gene", evidence, flag, doubtful=True)

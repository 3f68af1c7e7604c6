"""Gather what the files and the design say of each sample into one table, with a column for each role."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from rids_torch.errors import DesignError
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.notes import Question, first_question
from rids_torch.propose.columns import ROLE_HEADINGS, join_design, note_unused, read_annotations
from rids_torch.propose.factors import factor_columns, require_factors, unused_columns
from rids_torch.propose.names.controls import holds_control
from rids_torch.sheet.conditions import STIMULUS
from rids_torch.sheet.grammar import LabelParser
from rids_torch.sheet.schema import SPIKE_INS
from rids_torch.wording import examples

_NAMES_TRIED = 1000  # if the names are labels, some of the first show it; parsing every barcode would be slow
_TEXTS = ("mode", "dose", "batch", "context", "unit", "replicate", "lane", "series", "time", "repeat", "label_column")
_IGNORED_TARGET = "ignore"  # reserved by Cell Ranger for a guide that is to be left out


def annotate_samples(
    matrices: list[Matrix], design: Table | None, uses_design: list[bool], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Return a row of annotations per sample. In a file that ``uses_design``, the design's take precedence."""
    frames = []
    for number, matrix in enumerate(matrices):
        if uses_design[number]:
            frame = _annotations_beside_design(matrix.sample_metadata, options, notes)
        else:
            frame = _file_annotations(matrix, options, notes)
        frames.append(frame.assign(file=number, name=matrix.samples, has_series="series" in frame))
        if matrix.spike_ins is not None:
            frames[-1][SPIKE_INS] = matrix.spike_ins
    metadata = _disambiguate_series(pd.concat(frames, ignore_index=True))
    if design is not None:
        rows = np.array(uses_design)[metadata["file"]]
        keys = _design_keys(design, [matrix for matrix, uses in zip(matrices, uses_design, strict=True) if uses])
        try:
            described = _with_design(metadata[rows], keys, design, _all_gene_names(matrices), options, notes)
        except DesignError as mismatch:  # the names are then all that a proposal can go by
            notes.append(Question(mismatch.cause))
            described = metadata[rows].assign(label=metadata["name"][rows])
        metadata = pd.concat([described, metadata[~rows]]).sort_index()
    table = matrices[0].sample_metadata if design is None else design
    if not first_question(notes):
        require_factors(metadata, options, table)
    if (options.batch or "").casefold() == "file" and "batch" not in metadata:
        metadata["batch"] = np.array([f"{n + 1}:{matrix.name}" for n, matrix in enumerate(matrices)])[metadata["file"]]
    for name in _TEXTS:
        metadata[name] = metadata[name].where(metadata[name].notna(), "") if name in metadata else ""
    if "dose_unit" in metadata:
        is_bare = metadata["dose"].str.fullmatch(r".*\d") & ~metadata["dose_unit"].fillna("").map(is_missing)
        metadata.loc[is_bare, "dose"] += metadata["dose_unit"][is_bare]
    for name in ("has_series", "stimulated", "chip", "paired_in_order", "listed", "by_label"):
        metadata[name] = metadata[name].eq(True) if name in metadata else False
    return _with_guide_targets(metadata, matrices, notes)


def _with_guide_targets(metadata: pd.DataFrame, matrices: list[Matrix], notes: list[str]) -> pd.DataFrame:
    """Replace the labels that name guides by their targets, where the files' feature reference has those."""
    targets = {guide: gene for matrix in matrices for guide, gene in matrix.guide_targets.items()}
    guides = {label: label.split("|") for label in metadata["label"].unique()} if targets else {}
    genes = {
        label: "+".join(targets[guide] for guide in listed if targets[guide].casefold() != _IGNORED_TARGET)
        for label, listed in guides.items()
        if set(listed) <= set(targets)
    }
    if not genes:
        return metadata
    notes.append("The guides' targets are from Cell Ranger's target_gene_name.")
    if ignored := [guide for guide, gene in targets.items() if gene.casefold() == _IGNORED_TARGET]:
        notes.append(f"Guides whose target is 'Ignore' count as absent, as in Cell Ranger: {examples(ignored)}.")
    return metadata.assign(guide=metadata["label"], label=metadata["label"].map(genes).fillna(metadata["label"]))


def _all_gene_names(matrices: list[Matrix]) -> list[str]:
    """Return the ids and the symbols of the genes, since which of them the labels use is not yet known."""
    names = [name for matrix in matrices for name in matrix.genes]
    for matrix in matrices:
        column_names = list(matrix.gene_metadata)
        for index in headings.find(column_names, headings.GENE):
            names.extend(filter(None, matrix.gene_metadata[column_names[index]]))
    return names


def _file_annotations(matrix: Matrix, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Return a file's annotations, with labels from a column, from the sample names or from ``--label``."""
    table = matrix.sample_metadata
    frame = read_annotations(table, _all_gene_names([matrix]), options, notes)
    if "label" in frame:
        return frame
    if _named_by_labels(matrix, options):
        return frame.assign(label=matrix.samples)
    if options.label is not None:
        notes.append(f"Every sample of {matrix.name} is labelled '{options.label}'.")
        return frame.assign(label=options.label)
    available = f"its annotations are {examples(table.header, 12)}" if any(table.header) else "it has none"
    cause = (
        f"{matrix.name} does not say what was perturbed: add a column 'perturbation', give --design, "
        f"or name a column of labels with --column ({available}); "
        f"if every sample had a treatment whose target genes are not known, give --label {STIMULUS}"
    )
    notes.append(Question(cause))
    return frame.assign(label=matrix.samples)


def _disambiguate_series(metadata: pd.DataFrame) -> pd.DataFrame:
    """Prefix the file's number to any series name that several files use."""
    if "series" not in metadata:
        return metadata
    series = metadata["series"].fillna("")
    shared = metadata["file"].groupby(series).transform("nunique") > 1
    numbered = (metadata["file"] + 1).astype(str) + ":" + series.astype(str)
    blank = series.isin([name for name in series.unique() if is_missing(name)])
    return metadata.assign(series=series.mask(shared & ~blank, numbered))


def _design_keys(design: Table, matrices: list[Matrix]) -> np.ndarray | None:
    """Return each cell's label, where the design has a row for each label and not for each cell. Otherwise None."""
    named = headings.find(design.header, headings.SAMPLE)
    if not (named and matrices) or len(design) >= sum(len(matrix.samples) for matrix in matrices) / 2:
        return None
    listed, labels = set(design.text(named[0])), []
    for table in (matrix.sample_metadata for matrix in matrices):
        columns = (table.text(index) for index in table.text_columns())
        fitting = (cells for cells in columns if len(set(cells) & listed) > len(set(cells)) / 2)
        labels.append(max(fitting, key=lambda cells: len(set(cells) & listed), default=None))
    return None if any(cells is None for cells in labels) else np.concatenate(labels)  # type: ignore[arg-type]


def _with_design(
    metadata: pd.DataFrame,
    labels: np.ndarray | None,
    design: Table,
    genes: list[str],
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame:
    batch_is_settled = options.batch and "batch" in metadata and not headings.named(design.header, options.batch)
    design_options = replace(options, batch="none") if batch_is_settled else options
    if labels is None:
        joined = join_design(design, metadata["name"].to_numpy(), genes, design_options, notes)
    else:  # without a column of guides, the labels stand for them
        rows, distinct = pd.factorize(labels)
        joined = join_design(design, distinct, genes, design_options, notes).iloc[rows]
        joined = joined.assign(
            by_label=True, sheet_key=labels, guide=metadata["guide"].to_numpy() if "guide" in metadata else labels
        )
    joined = joined.set_axis(metadata.index)
    if "series" in joined:
        joined["has_series"] = True
    return metadata.assign(**{name: joined[name] for name in joined})


def _annotations_beside_design(table: Table, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Return the modes, batches and times that come with the values. The design gives the labels."""
    wanted = [*chain(*ROLE_HEADINGS.values()), headings.key(options.batch or "batch")]
    if options.time is not None:
        wanted += [headings.key(options.time), *headings.SERIES, *headings.REPEAT]
    elif headings.find(table.header, headings.SERIES) and headings.find(table.header, headings.TIME):
        wanted += [*headings.SERIES, *headings.TIME]
    indices, factors = headings.find(table.header, wanted), factor_columns(table, options, is_design=False)
    used = [*indices, *factors.values()]
    note_unused(table, used, notes)
    others = {role: table.text(index) for role, index in factors.items()} | unused_columns(table, used)
    table = replace(table, header=[table.header[index] for index in indices], body=table.body.iloc[:, indices])
    batch = options.batch
    if batch and not headings.named(table.header, batch):  # the named column may yet be in the design
        if batch.casefold() != "none" and (lanes := headings.find(table.header, headings.LANE)):
            others["lane"] = table.text(lanes[0])
        batch = "none"
    return read_annotations(table, (), ReadOptions(batch=batch, time=options.time), []).assign(**others)


def _named_by_labels(matrix: Matrix, options: ReadOptions) -> bool:
    """Whether the names of the samples say what was perturbed: one is a control, or some name a measured gene."""
    parser, genes = LabelParser(known := _all_gene_names([matrix])), set(known)
    names = [name for name in matrix.samples[:_NAMES_TRIED] if not name.isdigit()]
    named_genes = {gene for name in names for gene, _ in parser.parse(name) or ()}
    return holds_control(matrix.samples, options) or bool(named_genes & genes) or any(map(parser.is_stimulus, names))

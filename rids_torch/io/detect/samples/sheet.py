"""Build the sample sheet: what each sample perturbs, its batch and time, and whether it is used."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rids_torch.data.dataset import STIMULUS, Mode, TimeUnit
from rids_torch.data.notes import Decision
from rids_torch.data.sheet import COLUMNS, ONE_BATCH, SPIKE_INS
from rids_torch.errors import DesignError, InputError
from rids_torch.io.detect.labels.controls import controls_decision, holds_control
from rids_torch.io.detect.labels.non_genes import (
    ParsedLabels,
    note_uncertain_partners,
    refuse_non_gene_labels,
    treatment_labels,
)
from rids_torch.io.detect.labels.parser import LabelParser, Target
from rids_torch.io.detect.labels.vocabulary import MODES, control_kind, is_control, mode_of
from rids_torch.io.detect.samples.design import join_design, note_unused, read_annotations
from rids_torch.io.detect.samples.factors import factor_columns, read_factors, require_factors, unused_columns
from rids_torch.io.detect.samples.names import is_filled_sheet, read_names, require_control
from rids_torch.io.detect.samples.time_courses import CONTROL_COURSE, read_courses
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.wording import count, examples

_NAMES_TRIED = 1000  # if the names are labels, some of the first show it; parsing every barcode would be slow


@dataclass(frozen=True)
class SampleSheet:
    """The samples of all files, in order.

    Attributes:
        targets: the distinct perturbations.
        codes: [samples] an index into ``targets``, or −1 for a sample that is left out.
        metadata: a row per sample, with its ``file``, ``name``, ``label`` and ``batch``.
        timing: a row per sample, with its ``series``, ``time`` and whether it is ``stimulated``.
        time_unit: "minutes" if the times had units, and otherwise None.
        factors: a row per sample that is not left out, with its ``context``, its ``unit``, the kind of ``control``
            that it is, and the input's other columns.
        covariates: the columns of ``factors`` to adjust for.
    """

    targets: list[tuple[Target, ...]]
    codes: np.ndarray
    metadata: pd.DataFrame
    timing: pd.DataFrame
    time_unit: TimeUnit | None
    factors: pd.DataFrame
    covariates: tuple[str, ...]

    def of_rows(self, rows: np.ndarray, names: np.ndarray, batches: np.ndarray) -> pd.DataFrame:
        """Return the sheet of a Dataset that holds these rows, under the given names and batches."""
        metadata = self.metadata.iloc[rows]
        sheet = self.factors.loc[rows].assign(sample=names, label=metadata["label"], batch=batches, flag="")
        sheet = sheet[[*COLUMNS, *sheet.columns.difference(COLUMNS, sort=False)]].join(metadata.filter([SPIKE_INS]))
        return sheet.reset_index(drop=True)

    @property
    def paired_in_order(self) -> bool:
        """Whether a design was joined to the samples by the order of its rows, and not by name."""
        return bool(self.metadata["paired_in_order"].any())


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
        described = _with_design(metadata[rows], keys, design, _all_gene_names(matrices), options, notes)
        metadata = pd.concat([described, metadata[~rows]]).sort_index()
    table = matrices[0].sample_metadata if design is None else design
    require_factors(metadata, options, table)
    if options.time is not None and "time" not in metadata:
        headings.require(table.header, options.time, "--time", table.name)
    if (options.batch or "").casefold() == "file" and "batch" not in metadata:
        metadata["batch"] = np.array([f"{n + 1}:{matrix.name}" for n, matrix in enumerate(matrices)])[metadata["file"]]
    for name in ("mode", "batch", "replicate", "lane", "series", "time", "repeat", "label_column"):
        metadata[name] = metadata[name].where(metadata[name].notna(), "") if name in metadata else ""
    for name in ("has_series", "stimulated", "chip", "paired_in_order", "listed", "by_label"):
        metadata[name] = metadata[name].eq(True) if name in metadata else False
    return _with_guide_targets(metadata, matrices, notes)


def _with_guide_targets(metadata: pd.DataFrame, matrices: list[Matrix], notes: list[str]) -> pd.DataFrame:
    """Replace the labels that name guides by their targets, where the files' feature reference has those."""
    targets = {guide: gene for matrix in matrices for guide, gene in matrix.guide_targets.items()}
    guides = {label: label.split("|") for label in metadata["label"].unique()} if targets else {}
    genes = {
        label: "+".join(map(targets.__getitem__, own)) for label, own in guides.items() if set(own) <= set(targets)
    }
    if not genes:
        return metadata
    notes.append("The guides' targets are from Cell Ranger's target_gene_name.")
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
    raise DesignError(
        f"{matrix.name} does not say what was perturbed: add a column 'perturbation', give --design, "
        f"or name a column of labels with --column ({available}); "
        f"if every sample had a treatment whose target genes are not known, give --label {STIMULUS}"
    )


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
    wanted = [
        *headings.MODE,
        *headings.BATCH,
        *headings.CELL_BATCH,
        *headings.LANE,
        *headings.GUIDE,
        headings.key(options.batch or "batch"),
    ]
    if options.time is not None:
        wanted += [headings.key(options.time), *headings.SERIES, *headings.REPEAT]
    elif headings.find(table.header, headings.SERIES) and headings.find(table.header, headings.TIME):
        wanted += [*headings.SERIES, *headings.TIME]
    indices, factors = headings.find(table.header, wanted), factor_columns(table, options)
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


def build_sample_sheet(
    metadata: pd.DataFrame, genes: list[str], ids: dict[str, str] | None, options: ReadOptions, notes: list[str]
) -> SampleSheet:
    """Parse the labels, modes and times of the metadata. Each distinct label is parsed once."""
    labels = list(metadata["label"].unique())
    if options.control is not None and not holds_control(labels, options):
        raise DesignError(
            f"--control {options.control}: no sample has that label; the labels are {examples(labels, 12)}"
        )
    parser = LabelParser(genes, control=options.control, ids=ids)
    metadata = read_names(metadata, parser, options, notes)
    if options.control is not None and parser.is_stimulus(options.control):
        raise InputError(f"--control {options.control}: a stimulus is never a control; relabel those samples")
    stimuli = [label for label in labels if parser.is_stimulus(label)]
    parsed_labels = {label: parsed for label in labels if (parsed := parser.parse(label)) is not None}
    if not parsed_labels:
        raise DesignError(f"no sample has a label that names a gene or a control ({examples(labels)}); check --column")
    require_control(metadata, parsed_labels, parser, options)
    with_mode = set(metadata["label"][metadata["mode"].isin(list(filter(mode_of, metadata["mode"].unique())))])
    treatments = [label for label in treatment_labels(parsed_labels, parser, set(genes)) if label not in with_mode]
    if is_filled_sheet(metadata):  # which is read as it stands
        treatments = []
    refuse_non_gene_labels(parsed_labels, treatments, parser, set(genes))
    notes.extend(_exclusion_notes(metadata["label"], parsed_labels, treatments))
    for label in treatments:
        del parsed_labels[label]
    notes.extend(_label_notes(parsed_labels, parser, options))
    notes.extend(note_uncertain_partners(parsed_labels, parser, set(genes)))

    code_of: dict[tuple[Target, ...], int] = {}
    codes = [
        code_of.setdefault(_with_modes(parsed_labels[label], label, modes, options.mode), len(code_of))
        if label in parsed_labels
        else -1
        for label, modes in metadata[["label", "mode"]].drop_duplicates().itertuples(index=False)
    ]
    sample_codes = np.array(codes)[metadata.groupby(["label", "mode"], sort=False).ngroup().to_numpy()]
    stimulated = metadata["label"].isin(stimuli) | metadata["stimulated"]
    used = sample_codes >= 0
    factors, covariates = read_factors(metadata[used], lambda: sample_names(metadata)[used])
    kinds = {label: control_kind(parser.stripped(label)) for label, genes in parsed_labels.items() if not genes}
    factors["control"] = metadata["label"][used].map(kinds).fillna("").astype(object)
    in_context = metadata.assign(context=factors["context"])
    timing, time_unit = _timing(in_context, list(code_of), sample_codes, stimulated, options, notes)
    return SampleSheet(list(code_of), sample_codes, metadata, timing, time_unit, factors, covariates)


def _exclusion_notes(labels: pd.Series, parsed_labels: ParsedLabels, treatments: list[str]) -> Iterator[str]:
    if len(unread := labels[~labels.isin(list(parsed_labels))]):
        yield (
            f"Left out {count(len(unread), 'sample')} whose label is missing or names nothing "
            f"({examples(unread)}); if these are controls, give --control."
        )
    if treatments:
        choice = f"Left out {count(int(labels.isin(treatments).sum()), 'sample')} labelled {examples(treatments)}"
        override = f"the label '{STIMULUS}', a filled mode column or --control"
        yield Decision("labels", choice, "these look like drugs or treatments and not like genes", override, True)


def _label_notes(parsed_labels: ParsedLabels, parser: LabelParser, options: ReadOptions) -> Iterator[str]:
    controls = [label for label, targets in parsed_labels.items() if not targets and not parser.is_stimulus(label)]
    if controls and options.control is None:
        yield controls_decision(controls, parser)
    names = {label: [gene for gene, _ in targets] for label, targets in parsed_labels.items() if targets}
    reworded = [label for label in names if _literal_genes(label) - {STIMULUS} != set(names[label]) - {STIMULUS}]
    if reworded:
        shown = (f"{label} → {'+'.join(names[label])}" for label in reworded)
        yield f"Labels read as: {examples(shown)}."


def _timing(
    metadata: pd.DataFrame,
    targets: list[tuple[Target, ...]],
    codes: np.ndarray,
    stimulated: pd.Series,
    options: ReadOptions,
    notes: list[str],
) -> tuple[pd.DataFrame, TimeUnit | None]:
    series, times, unit = np.full(len(metadata), "", dtype=object), np.full(len(metadata), np.nan), None
    if options.time is not None or metadata["has_series"].any():
        used = codes >= 0
        names = np.array(
            [[_perturbation_name(target, stimulus) for stimulus in (False, True)] for target in targets], dtype=object
        )
        perturbations = names[codes[used], stimulated.to_numpy(dtype=int)[used]]
        series[used], times[used], unit = read_courses(metadata[used], perturbations, options, notes)
    return pd.DataFrame({"series": series, "time": times, "stimulated": stimulated}), unit


def _perturbation_name(targets: tuple[Target, ...], stimulated: bool) -> str:
    words = [f"{gene} {mode}" if mode else gene for gene, mode in targets]
    return "+".join(words + [STIMULUS] * stimulated) or CONTROL_COURSE


def _literal_genes(label: str) -> set[str]:
    """Return the genes that a label names at face value. Any other parse deserves a note."""
    without_genotypes = re.sub(r"\([-+]/-\)", "", label)
    return set(re.split(r"\s*[+,]\s*", without_genotypes)) - {"ctrl"}


def _with_modes(parsed: tuple[Target, ...], label: str, cell: str, default: Mode | None) -> tuple[Target, ...]:
    """Attach modes: from the mode column, else the label, else the option. An entry has one, or one per gene."""
    blank = not parsed or is_missing(cell) or is_control(cell)
    words = [] if blank else [headings.key(word) for word in re.split(r"[+,;|]", cell)]
    if any(word not in MODES for word in words) or len(words) not in (0, 1, len(parsed)):
        raise InputError(
            f"the mode of {examples([label])} is '{examples([cell])}'; write knockout, knockdown or overexpression, "
            "once or once for each gene, or rename the column if it means something else"
        )
    if len(words) <= 1:  # one word, or none, goes for every gene
        words = (words or [""]) * len(parsed)
    both = [(gene, MODES.get(word, mode or default)) for (gene, mode), word in zip(parsed, words, strict=True)]
    return tuple(sorted(both, key=lambda target: target[0]))


def replicate_groups(codes: np.ndarray, batches: np.ndarray, timing: pd.DataFrame) -> np.ndarray:
    """Number the groups of samples with one perturbation, batch, course and time. Each stimulus is its own group."""
    stimulus = np.where(timing["stimulated"], np.arange(len(codes)), -1)
    keys = timing.assign(code=codes, batch=batches, stimulated=stimulus)
    return keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def repeats_across_files(values: np.ndarray, samples: SampleSheet, rows: np.ndarray) -> list[int]:
    """Return the ``rows`` that an earlier file also holds, with the same perturbation, batch, time and values."""
    files, batches = samples.metadata["file"].to_numpy(), samples.metadata["batch"].to_numpy()
    if len(set(files)) == 1:
        return []
    times = samples.timing["time"].fillna(np.inf).to_numpy()
    first_file: dict[tuple[int, str, float, int], int] = {}
    repeats = []
    for row in rows:
        sample = samples.codes[row], batches[row], times[row], hash(values[row].tobytes())
        if first_file.setdefault(sample, files[row]) != files[row]:
            repeats.append(row)
    return repeats


def sample_names(metadata: pd.DataFrame) -> np.ndarray:
    """Return each sample's name or, if it has no unique one, its number in the study and its label."""
    numbered = "no. " + (metadata.index + 1).astype(str) + " (" + metadata["label"] + ")"
    return (
        metadata["name"].where((metadata["name"] != "") & ~metadata["name"].duplicated(keep=False), numbered).to_numpy()
    )


def batch_names(cells: pd.Series, notes: list[str]) -> np.ndarray:
    """Return each sample's batch. Samples without one form a batch of their own."""
    codes, distinct = pd.factorize(cells)
    blank = np.array([is_missing(name) for name in distinct])
    if blank.all():
        return np.full(len(cells), ONE_BATCH, dtype=object)
    if blank.any():
        notes.append(
            f"No batch is given for {count(int(blank[codes].sum()), 'sample')}; they form the batch 'unknown'."
        )
    spellings: dict[str, str] = {}
    names = [spellings.setdefault(name.casefold(), name) for name in distinct]
    return np.where(blank, "unknown", np.array(names, dtype=object))[codes]

"""The samples of a study: what each perturbs, its batch, and whether it is used."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rids_torch.data.dataset import STIMULUS, Mode
from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.controls import controls_decision, holds_control
from rids_torch.io.detect.labels.non_genes import Readings, doubtful_partners, refuse_misreadings, treatment_labels
from rids_torch.io.detect.labels.parser import LabelParser, Target
from rids_torch.io.detect.labels.vocabulary import MODES, is_control, mode_of
from rids_torch.io.detect.samples.design import join_design, note_unused, read_annotations
from rids_torch.io.detect.samples.time_courses import CONTROL_COURSE, read_courses
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.wording import count, examples

ONE_BATCH = "all"
_NAMES_TRIED = 1000  # if the names are labels, some of the first show it; parsing every barcode would be slow


@dataclass(frozen=True)
class Samples:
    """The samples of all files, in order.

    Attributes:
        targets: the distinct perturbations.
        codes: [samples] a position in ``targets``, or −1 for a sample that is left out.
        about: a row per sample, with its ``file``, ``name``, ``label`` and ``batch``.
        course: a row per sample, with its ``series``, ``time`` and whether it is ``stimulated``.
    """

    targets: list[tuple[Target, ...]]
    codes: np.ndarray
    about: pd.DataFrame
    course: pd.DataFrame


def describe_samples(
    matrices: list[Matrix], design: Table | None, designed: list[bool], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """A row per sample. For the files that are ``designed``, the design overrides the annotations that they have."""
    frames = []
    for number, matrix in enumerate(matrices):
        if designed[number]:
            frame = _annotations_beside_design(matrix.about_samples, options, notes)
        else:
            frame = _own_annotations(matrix, options, notes)
        frames.append(frame.assign(file=number, name=matrix.samples, has_series="series" in frame))
    about = _with_series_apart(pd.concat(frames, ignore_index=True))
    if design is not None:
        rows = np.array(designed)[about["file"]]
        about = pd.concat(
            [_with_design(about[rows], design, _all_names(matrices), options, notes), about[~rows]]
        ).sort_index()
    if options.time is not None and "time" not in about:
        table = matrices[0].about_samples if design is None else design
        headings.require(table.header, options.time, "--time", table.name)
    if (options.batch or "").casefold() == "file" and "batch" not in about:
        about["batch"] = np.array([f"{n + 1}:{matrix.name}" for n, matrix in enumerate(matrices)])[about["file"]]
    for name in ("mode", "batch", "replicate", "series", "time", "repeat"):
        about[name] = about[name].where(about[name].notna(), "") if name in about else ""
    for name in ("has_series", "stimulated", "chip"):
        about[name] = about[name].eq(True) if name in about else False
    return about


def _all_names(matrices: list[Matrix]) -> list[str]:
    """The ids and symbols of the genes, since which of them the labels use is not yet known."""
    names = [name for matrix in matrices for name in matrix.genes]
    for matrix in matrices:
        titles = list(matrix.about_genes)
        for place in headings.find(titles, headings.GENE):
            names.extend(filter(None, matrix.about_genes[titles[place]]))
    return names


def _own_annotations(matrix: Matrix, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    table = matrix.about_samples
    frame = read_annotations(table, _all_names([matrix]), options, notes)
    if "label" in frame:
        return frame
    if _named_by_labels(matrix, options):
        return frame.assign(label=matrix.samples)
    if options.label is not None:
        notes.append(f"Every sample of {matrix.name} is labelled '{options.label}'.")
        return frame.assign(label=options.label)
    there = f"its annotations are {examples(table.header, 12)}" if any(table.header) else "it has none"
    raise InputError(
        f"{matrix.name} does not say what was perturbed: add a column 'perturbation', give --design, "
        f"or name a column of labels with --column ({there}); "
        f"if every sample had a treatment whose target genes are not known, give --label {STIMULUS}"
    )


def _with_series_apart(about: pd.DataFrame) -> pd.DataFrame:
    """A name that several files give to a series gets each file's number before it."""
    if "series" not in about:
        return about
    series = about["series"].fillna("")
    shared = about["file"].groupby(series).transform("nunique") > 1
    numbered = (about["file"] + 1).astype(str) + ":" + series.astype(str)
    blank = series.isin([name for name in series.unique() if is_missing(name)])
    return about.assign(series=series.mask(shared & ~blank, numbered))


def _with_design(
    about: pd.DataFrame, design: Table, genes: list[str], options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    batch_is_settled = options.batch and "batch" in about and not headings.named(design.header, options.batch)
    design_options = replace(options, batch="none") if batch_is_settled else options
    joined = join_design(design, about["name"].to_numpy(), genes, design_options, notes).set_axis(about.index)
    if "series" in joined:
        joined["has_series"] = True
    return about.assign(**{name: joined[name] for name in joined})


def _annotations_beside_design(table: Table, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The modes, batches and times that come with the values. The labels are the design's to give."""
    wanted = [*headings.MODE, *headings.BATCH, *headings.CELL_BATCH, headings.key(options.batch or "batch")]
    if options.time is not None:
        wanted += [headings.key(options.time), *headings.SERIES, *headings.REPEAT]
    elif headings.find(table.header, headings.SERIES) and headings.find(table.header, headings.TIME):
        wanted += [*headings.SERIES, *headings.TIME]
    places = headings.find(table.header, wanted)
    note_unused(table, places, notes)
    table = replace(table, header=[table.header[place] for place in places], body=table.body.iloc[:, places])
    batch = options.batch
    if batch and not headings.named(table.header, batch):
        batch = "none"  # the named column may yet be in the design
    return read_annotations(table, (), ReadOptions(batch=batch, time=options.time), [])


def _named_by_labels(matrix: Matrix, options: ReadOptions) -> bool:
    """Whether the names of the samples say what was perturbed: one is a control, or some name a measured gene."""
    parser, genes = LabelParser(matrix.genes), set(matrix.genes)
    names = [name for name in matrix.samples[:_NAMES_TRIED] if not name.isdigit()]
    some = {gene for name in names for gene, _ in parser.parse(name) or ()}
    return holds_control(matrix.samples, options) or bool(some & genes) or any(map(parser.is_stimulus, names))


def interpret_samples(about: pd.DataFrame, genes: list[str], options: ReadOptions, notes: list[str]) -> Samples:
    """Parse each distinct label once."""
    labels = list(about["label"].unique())
    if options.control is not None and not holds_control(labels, options):
        raise InputError(
            f"--control {options.control}: no sample has that label; the labels are {examples(labels, 12)}"
        )
    parser = LabelParser(genes, labels, options.control)
    if options.control is not None and parser.is_stimulus(options.control):
        raise InputError(f"--control {options.control}: a stimulus is never a control; relabel those samples")
    stimuli = [label for label in labels if parser.is_stimulus(label)]
    readings = {label: parsed for label in labels if (parsed := parser.parse(label)) is not None}
    if not readings:
        raise InputError(f"no sample has a label that names a gene or a control ({examples(labels)}); check --column")
    vouched = set(about["label"][about["mode"].isin(list(filter(mode_of, about["mode"].unique())))])
    treatments = [label for label in treatment_labels(readings, parser, set(genes)) if label not in vouched]
    refuse_misreadings(readings, treatments, parser, set(genes))
    notes.extend(_left_out(about["label"], readings, treatments))
    for label in treatments:
        del readings[label]
    notes.extend(_how_labels_were_read(readings, parser, options))
    notes.extend(doubtful_partners(readings, parser, set(genes)))

    places: dict[tuple[Target, ...], int] = {}
    codes = [
        places.setdefault(_with_modes(readings[label], label, modes, options.mode), len(places))
        if label in readings
        else -1
        for label, modes in about[["label", "mode"]].drop_duplicates().itertuples(index=False)
    ]
    found = np.array(codes)[about.groupby(["label", "mode"], sort=False).ngroup().to_numpy()]
    stimulated = about["label"].isin(stimuli) | about["stimulated"]
    return Samples(list(places), found, about, _course(about, list(places), found, stimulated, options, notes))


def _left_out(labels: pd.Series, readings: Readings, treatments: list[str]) -> Iterator[str]:
    if len(unread := labels[~labels.isin(list(readings))]):
        yield (
            f"Left out {count(len(unread), 'sample')} whose label is missing or names nothing "
            f"({examples(unread)}); if these are controls, give --control."
        )
    if treatments:
        choice = f"Left out {count(int(labels.isin(treatments).sum()), 'sample')} labelled {examples(treatments)}"
        remedy = f"the label '{STIMULUS}', a filled mode column or --control"
        yield Decision("labels", choice, "these look like drugs or treatments and not like genes", remedy, True)


def _how_labels_were_read(readings: Readings, parser: LabelParser, options: ReadOptions) -> Iterator[str]:
    controls = [label for label, targets in readings.items() if not targets and not parser.is_stimulus(label)]
    if controls and options.control is None:
        yield controls_decision(controls, parser)
    names = {label: [gene for gene, _ in targets] for label, targets in readings.items() if targets}
    reworded = [label for label in names if _plain_reading(label) - {STIMULUS} != set(names[label]) - {STIMULUS}]
    if reworded:
        shown = (f"{label} → {'+'.join(names[label])}" for label in reworded)
        yield f"Labels read as: {examples(shown)}."


def _course(
    about: pd.DataFrame,
    targets: list[tuple[Target, ...]],
    codes: np.ndarray,
    stimulated: pd.Series,
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame:
    series, times = np.full(len(about), "", dtype=object), np.full(len(about), np.nan)
    if options.time is not None or about["has_series"].any():
        used = codes >= 0
        names = np.array([[_name(target, stimulus) for stimulus in (False, True)] for target in targets], dtype=object)
        perturbations = names[codes[used], stimulated.to_numpy(dtype=int)[used]]
        series[used], times[used] = read_courses(about[used], perturbations, options, notes)
    return pd.DataFrame({"series": series, "time": times, "stimulated": stimulated})


def _name(targets: tuple[Target, ...], stimulated: bool) -> str:
    words = [f"{gene} {mode}" if mode else gene for gene, mode in targets]
    return "+".join(words + [STIMULUS] * stimulated) or CONTROL_COURSE


def _plain_reading(label: str) -> set[str]:
    """The genes that anyone would see in a label. A reading that differs from this deserves a note."""
    without_genotypes = re.sub(r"\([-+]/-\)", "", label)
    return set(re.split(r"\s*[+,]\s*", without_genotypes)) - {"ctrl"}


def _with_modes(parsed: tuple[Target, ...], label: str, cell: str, default: Mode | None) -> tuple[Target, ...]:
    """The mode column decides, then the label, then the option. A cell holds one mode, or one for each gene."""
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


def replicate_groups(codes: np.ndarray, batches: np.ndarray, course: pd.DataFrame) -> np.ndarray:
    """[samples] equal for those of one perturbation, batch, course and time. No two stimuli are known to be alike."""
    stimulus = np.where(course["stimulated"], np.arange(len(codes)), -1)
    keys = course.assign(code=codes, batch=batches, stimulated=stimulus)
    return keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def sample_names(about: pd.DataFrame) -> np.ndarray:
    """[samples] each one's name, or else its number in the study and its label."""
    numbered = "no. " + (about.index + 1).astype(str) + " (" + about["label"] + ")"
    return about["name"].where((about["name"] != "") & ~about["name"].duplicated(keep=False), numbered).to_numpy()


def batch_names(cells: pd.Series, notes: list[str]) -> np.ndarray:
    """[samples] the batches. Samples without one form a batch of their own."""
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

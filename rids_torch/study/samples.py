"""The samples of a study: what each perturbs, its batch, and whether it is used."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.formats import headings
from rids_torch.formats.matrix import Matrix
from rids_torch.formats.numbers import is_missing
from rids_torch.formats.options import ReadOptions
from rids_torch.formats.table import Table
from rids_torch.study.dataset import Mode
from rids_torch.study.design import holds_control, join_design, note_unused, read_annotations
from rids_torch.study.labels import MODES, LabelParser, Target, is_control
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
    """

    targets: list[tuple[Target, ...]]
    codes: np.ndarray
    about: pd.DataFrame


def describe_samples(
    matrices: list[Matrix], design: Table | None, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """A row per sample. A design overrides the annotations that come with the values."""
    frames = []
    for number, matrix in enumerate(matrices):
        table = matrix.about_samples
        if design is None:
            frame = read_annotations(table, options, notes)
            if "label" not in frame and _named_by_labels(matrix, options):
                frame["label"] = matrix.samples
            if "label" not in frame:
                there = f"its annotations are {examples(table.header, 12)}" if any(table.header) else "it has none"
                raise InputError(
                    f"{matrix.name} does not say what was perturbed: add a column 'perturbation', give --design, "
                    f"or name a column of labels with --column ({there})"
                )
        else:
            frame = _annotations_beside_design(table, options, notes)
        frames.append(frame.assign(file=number, name=matrix.samples))
    about = pd.concat(frames, ignore_index=True)
    if design is not None:
        batch_is_settled = options.batch and "batch" in about and not headings.named(design.header, options.batch)
        design_options = replace(options, batch="none") if batch_is_settled else options
        joined = join_design(design, about["name"].to_numpy(), design_options, notes)
        about = about.assign(**{name: joined[name] for name in joined})
    if (options.batch or "").casefold() == "file" and "batch" not in about:
        about["batch"] = np.array([f"{n + 1}:{matrix.name}" for n, matrix in enumerate(matrices)])[about["file"]]
    for name in ("mode", "batch", "replicate"):
        about[name] = about[name].where(about[name].notna(), "") if name in about else ""
    return about


def _annotations_beside_design(table: Table, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """The modes and batches that come with the values. The labels are the design's to give."""
    wanted = [*headings.MODE, *headings.BATCH, *headings.CELL_BATCH, headings.key(options.batch or "batch")]
    places = headings.find(table.header, wanted)
    note_unused(table, places, notes)
    table = replace(table, header=[table.header[place] for place in places], body=table.body.iloc[:, places])
    batch = options.batch
    if batch and not headings.named(table.header, batch):
        batch = "none"  # the named column may yet be in the design
    return read_annotations(table, ReadOptions(batch=batch), [])


def _named_by_labels(matrix: Matrix, options: ReadOptions) -> bool:
    """Whether the names of the samples say what was perturbed: one is a control, or some name a measured gene."""
    parser, genes = LabelParser(matrix.genes), set(matrix.genes)
    names = [name for name in matrix.samples[:_NAMES_TRIED] if not name.isdigit()]
    some = {gene for name in names for gene, _ in parser.parse(name) or ()}
    return holds_control(matrix.samples, options) or bool(some & genes)


def interpret_samples(about: pd.DataFrame, genes: list[str], options: ReadOptions, notes: list[str]) -> Samples:
    """Parse each distinct label once."""
    labels = list(about["label"].unique())
    if options.control is not None and not holds_control(labels, options):
        raise InputError(
            f"--control {options.control}: no sample has that label; the labels are {examples(labels, 12)}"
        )
    parser = LabelParser(genes, labels, options.control)
    pairs = about.groupby(["label", "mode"], sort=False).ngroup().to_numpy()
    places: dict[tuple[Target, ...], int] = {}
    codes, controls, reworded = [], [], []
    for label, modes in about[["label", "mode"]].drop_duplicates().itertuples(index=False):
        if (parsed := parser.parse(label)) is None:
            codes.append(-1)
            continue
        targets = _with_modes(parsed, label, modes, options.mode)
        codes.append(places.setdefault(targets, len(places)))
        names = [gene for gene, _ in parsed]
        if not parsed:
            controls.append(label)
        elif _plain_reading(label) != set(names):
            reworded.append(f"{label} → {'+'.join(names)}")
    found = np.array(codes)[pairs]
    if (unlabelled := found < 0).all():
        raise InputError(f"no sample has a label that names a gene or a control ({examples(labels)}); check --column")
    if unlabelled.any():
        notes.append(
            f"Left out {count(int(unlabelled.sum()), 'sample')} whose label is missing or names nothing "
            f"({examples(about['label'][unlabelled])}); if these are controls, give --control."
        )
    if "timed" in about and (timed := about["timed"].to_numpy(dtype=bool)).any():
        if timed.all():
            raise InputError("every chip has a Time, so none is a steady state; set Time to NA for those that are")
        found[timed] = -1
        notes.append(
            f"Kept the {(~timed).sum()} steady-state chips (Time = NA) and left out {timed.sum()} with a time."
        )
    if set(map(str.casefold, controls)) - {"control"} and options.control is None:
        notes.append(f"Controls are labelled {examples(controls)}; --control names another label.")
    if reworded:
        notes.append(f"Labels read as: {examples(reworded)}.")
    return Samples(list(places), found, about)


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

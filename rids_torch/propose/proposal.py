"""Propose the sample sheet: what each sample perturbs, its context, batch and time, and whether it is used.

A proposal takes every cell that the input states, and fills in the others. Its reasons are ``Decision`` notes. What it
cannot fill in is a ``Question``, and then the user gets the proposal to finish.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.notes import Decision, first_question
from rids_torch.propose.doses import sample_doses
from rids_torch.propose.factors import MAX_BULK_ROWS, read_factors, reference_context
from rids_torch.propose.labels import Labels, read_labels, with_roles
from rids_torch.propose.names.controls import controls_decision
from rids_torch.propose.time_courses import read_courses
from rids_torch.propose.units import named_units
from rids_torch.sheet.conditions import CONTROL, STIMULUS, Condition
from rids_torch.sheet.grammar import LabelParser, Target
from rids_torch.sheet.schema import ONE_BATCH, SPIKE_INS, TIMING, SampleSheet, TimeUnit
from rids_torch.sheet.stated import doses_of, with_modes
from rids_torch.sheet.vocabulary import control_kind, mode_of
from rids_torch.wording import count, examples


@dataclass(frozen=True)
class Proposal:
    """The samples of all files, in order. A mode that the input does not state is still None.

    Attributes:
        metadata: a row per sample, with its ``file``, ``name``, ``label`` and ``batch``.
        labels: what the labels say. While a question is open, the rest is empty.
        targets, doses: the distinct perturbations, and the dose of each of their genes.
        codes: [samples] an index into those, or −1 for a sample that is left out.
        timing: a row per sample, with its ``series``, ``time`` and whether it is ``stimulated``.
        time_unit: "minutes" if the times had units, and otherwise None.
        factors: a row per sample that is not left out, with its ``context``, its ``unit``, the kind of ``control``
            that it is, and the input's other columns.
        covariates: the columns of ``factors`` to adjust for.
    """

    metadata: pd.DataFrame
    labels: Labels
    targets: list[tuple[Target, ...]]
    doses: list[tuple[str, ...]]
    codes: np.ndarray
    timing: pd.DataFrame
    factors: pd.DataFrame
    time_unit: TimeUnit | None = None
    covariates: tuple[str, ...] = ()

    def sheet(
        self, rows: np.ndarray, table: pd.DataFrame, conditions: Sequence[Condition], notes: list[str]
    ) -> SampleSheet:
        """Return the strict sheet of some rows, from their ``table`` and their conditions with all modes filled in."""
        sheet = SampleSheet.of(self.dosed(conditions, self.codes[rows]), table).with_timing(self.timing.iloc[rows])
        covariates = tuple(name for name in self.covariates if name in table)
        reference = reference_context(table["context"], notes)
        return replace(sheet, covariates=covariates, time_unit=self.time_unit, reference_context=reference)

    def dosed(self, conditions: Sequence[Condition], codes: Sequence[int] | np.ndarray) -> list[Condition]:
        """Add to each condition the doses of its code."""
        return [
            tuple(each.at_dose(dose) for each, dose in zip(condition, self.doses[code], strict=True))
            for condition, code in zip(conditions, codes, strict=True)
        ]

    def table(self, rows: np.ndarray, names: np.ndarray, batches: np.ndarray) -> pd.DataFrame:
        """Return the columns of text and the annotations of some rows, under the given names and batches."""
        metadata = self.metadata.iloc[rows]
        table = self.factors.loc[rows].assign(sample=names, label=metadata["label"], batch=batches)
        return table.join(metadata.filter([SPIKE_INS])).reset_index(drop=True)

    @property
    def paired_in_order(self) -> bool:
        """Whether a design was joined to the samples by the order of its rows, and not by name."""
        return bool(self.metadata["paired_in_order"].any())


def propose_sheet(
    metadata: pd.DataFrame, genes: list[str], ids: dict[str, str] | None, options: ReadOptions, notes: list[str]
) -> Proposal:
    """Propose the sheet of the samples that ``annotate_samples`` describes."""
    labels = read_labels(metadata, LabelParser(genes, control=options.control, ids=ids), options, notes)
    if first_question(notes):
        return Proposal(metadata, labels, [], [], np.empty(0, int), pd.DataFrame(), pd.DataFrame())
    metadata = with_roles(metadata, labels, options, notes)
    groups = metadata["label"].map({label: "+".join(sorted(dict(each))) for label, each in labels.targets.items()})
    if len(metadata) <= MAX_BULK_ROWS and not options.unit and not metadata["unit"].any():
        named = groups.fillna("").replace("", CONTROL)
        metadata = metadata.assign(unit=named_units(metadata, named, notes))
    metadata = metadata.assign(dose=sample_doses(metadata, groups, notes))
    targets, doses, codes = _perturbations(metadata, labels, options, notes)
    used = codes >= 0
    factors, covariates = read_factors(metadata[used], options, lambda: sample_names(metadata)[used])
    kinds = {label: control_kind(labels.parser.stripped(label)) for label, each in labels.targets.items() if not each}
    is_control = np.array([not each for each in targets])[codes[used]]
    factors["control"] = metadata["label"][used].map(kinds).fillna("").where(is_control, "").astype(object)
    proposal = Proposal(metadata, labels, targets, doses, codes, pd.DataFrame(), factors, covariates=covariates)
    return _with_timing(proposal, options, notes)


def _perturbations(
    metadata: pd.DataFrame, labels: Labels, options: ReadOptions, notes: list[str]
) -> tuple[list[tuple[Target, ...]], list[tuple[str, ...]], np.ndarray]:
    """Return the distinct perturbations, their doses, and each sample's code. A mode column overrules the label."""
    cells = metadata[["label", "mode", "dose"]]
    rows = list(cells.drop_duplicates().itertuples(index=False, name=None))
    no_controls = _controls_with_a_mode(rows, labels, options, notes)
    code_of: dict[tuple[tuple[Target, str], ...], int] = {}
    codes = []
    for label, mode, dose in rows:
        targets = ((label, None),) if (label, mode) in no_controls else labels.targets.get(label)
        if targets is None:
            codes.append(-1)
            continue
        targets = tuple((gene, stated or options.mode) for gene, stated in with_modes(targets, label, mode))
        dosed = sorted(zip(targets, doses_of(targets, dose), strict=True), key=lambda pair: pair[0][0])
        codes.append(code_of.setdefault(tuple(dosed), len(code_of)))
    return (
        [tuple(target for target, _ in dosed) for dosed in code_of],
        [tuple(dose for _, dose in dosed) for dosed in code_of],
        np.array(codes)[cells.groupby(list(cells), sort=False).ngroup().to_numpy()],
    )


def _controls_with_a_mode(
    rows: list[tuple[str, str, str]], labels: Labels, options: ReadOptions, notes: list[str]
) -> set[tuple[str, str]]:
    """Return the labels and modes that are perturbations, though named like controls: GFP that is overexpressed.

    Where every control has a mode, that mode only describes the control's reagent. The notes get both kinds of label.
    """
    parser = labels.parser
    controls = {
        (label, mode) for label, mode, _ in rows if labels.targets.get(label) == () and not parser.is_stimulus(label)
    }
    sure = {(label, mode) for label, mode in controls if parser.is_called_control(label) or not mode_of(mode)}
    perturbations = controls - sure if sure else set()
    if controls and options.control is None:
        kept = [label for label, mode, _ in rows if (label, mode) in controls - perturbations]
        notes.append(controls_decision(list(dict.fromkeys(kept)), parser))
    if perturbations:
        choice = f"Took {examples(sorted(label for label, _ in perturbations))} for a perturbation"
        notes.append(Decision("controls", choice, "a mode is stated for it", "an empty mode"))
    return perturbations


def _with_timing(proposal: Proposal, options: ReadOptions, notes: list[str]) -> Proposal:
    metadata, used = proposal.metadata.assign(context=proposal.factors["context"]), proposal.codes >= 0
    stimuli = list(filter(proposal.labels.parser.is_stimulus, metadata["label"].unique()))
    stimulated = metadata["label"].isin(stimuli) | metadata["stimulated"]
    series, times, unit = np.full(len(metadata), "", dtype=object), np.full(len(metadata), np.nan), None
    if options.time is not None or metadata["has_series"].any():
        pairs = zip(proposal.targets, proposal.doses, strict=True)
        names = np.array(
            [[_course_name(*pair, stimulus) for stimulus in (False, True)] for pair in pairs], dtype=object
        )
        perturbations = names[proposal.codes[used], stimulated.to_numpy(dtype=int)[used]]
        series[used], times[used], unit = read_courses(metadata[used], perturbations, options, notes)
    timing = pd.DataFrame(dict(zip(TIMING, (series, times, stimulated), strict=True)))
    return replace(proposal, timing=timing, time_unit=unit)


def _course_name(targets: tuple[Target, ...], doses: tuple[str, ...], stimulated: bool) -> str:
    words = [" ".join(filter(None, (*target, dose))) for target, dose in zip(targets, doses, strict=True)]
    if stimulated:
        words.append(STIMULUS)
    return "+".join(words) or CONTROL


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

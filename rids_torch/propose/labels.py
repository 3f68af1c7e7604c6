"""Read each distinct label once: a filled sheet's as it stands, and any other beside the rest of the study's."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats.options import ReadOptions
from rids_torch.notes import Decision, Question
from rids_torch.propose.names.controls import holds_control
from rids_torch.propose.names.fields import Fields
from rids_torch.propose.non_genes import ParsedLabels, non_gene_questions, note_uncertain_partners, treatment_labels
from rids_torch.sheet.conditions import STIMULUS
from rids_torch.sheet.grammar import LabelParser
from rids_torch.sheet.stated import read_perturbations
from rids_torch.sheet.vocabulary import control_alias, control_kind, is_symbol, is_untreated, mode_of
from rids_torch.wording import count, examples

_NO_GENE = re.compile(r"[A-Z]{1,3}\d{3,}[A-Z]?|FALSE")  # BY4741 or HEK293T is likelier the control than a gene
_FEW_GROUPS = 12  # a rule of thumb: a larger compendium may well lack both a control and some of its genes
_MAX_EMPTY_ROWS = 1000  # a sheet with more rows lists cells, of which some always lack a guide


@dataclass(frozen=True)
class Labels:
    """What the labels say.

    Attributes:
        targets: the genes of each label that names something; none for a control.
        roles: for "context", "batch", "time" and "unit", the value that each label gives.
        unsure: the labels whose perturbation is in doubt.
        filled: whether they are the cells of a filled sheet.
    """

    parser: LabelParser
    targets: ParsedLabels
    roles: dict[str, dict[str, str]] = field(default_factory=dict)
    unsure: frozenset[str] = frozenset()
    filled: bool = False


def read_labels(metadata: pd.DataFrame, parser: LabelParser, options: ReadOptions, notes: list[str]) -> Labels:
    """Read the labels. What was chosen goes into the ``notes``, and so does any ``Question``."""
    written = list(metadata["label"].unique())
    if options.control is not None and parser.is_stimulus(options.control):
        raise InputError(f"--control {options.control}: a stimulus is never a control; relabel those samples")
    if options.control is not None and not holds_control(written, options):
        cause = f"--control {options.control}: no sample has that label; the labels are {examples(written, 12)}"
        notes.append(Question(cause))
    read = _read_filled_sheet if _is_filled_sheet(metadata, parser, options) else _read_names
    labels = read(metadata, parser, options, notes)
    if not labels.targets:
        cause = f"no sample has a label that names a gene or a control ({examples(written)}); check --column"
        notes.append(Question(cause))
    says_none = metadata["listed"] & metadata["label"].isin([cell for cell in written if cell.casefold() == "none"])
    if says_none.any() and len(metadata) < _MAX_EMPTY_ROWS and all(labels.targets.values()):
        notes.append(Question("no label is a control, unless it is 'none'; --control none says so"))
    notes.extend(_rewording_notes(labels.targets))
    notes.extend(note_uncertain_partners(labels.targets, parser))
    return labels


def _is_filled_sheet(metadata: pd.DataFrame, parser: LabelParser, options: ReadOptions) -> bool:
    """Whether the labels are a design's column ``perturbation``, and no sample names such as liver_WT or WT_1."""
    listed = metadata[metadata["listed"]]
    if listed.empty or not (listed["label_column"] == "perturbation").all():
        return False
    cells = list(listed["label"].unique())
    has_plain_control = any(parser.is_control(cell) and control_kind(cell) == cell.casefold() for cell in cells)
    return has_plain_control or any(map(parser.is_named_control, cells)) or not holds_control(cells, options)


def _read_filled_sheet(metadata: pd.DataFrame, parser: LabelParser, options: ReadOptions, notes: list[str]) -> Labels:
    cells = metadata["label"]
    targets = read_perturbations(list(cells.unique()), parser)
    empty = metadata["listed"] & (cells == "")
    if empty.any() and not any(targets.values()):
        notes.append(Question(f"the sheet's perturbation is still empty for {examples(metadata['name'][empty])}"))
    elif empty.any():
        choice = f"Left out {examples(metadata['name'][empty])}"
        notes.append(Decision("labels", choice, "the sheet's perturbation is empty", "", len(cells) < _MAX_EMPTY_ROWS))
    stated = set(_labels_with_a_mode(metadata))
    if aliases := [cell for cell in targets if targets[cell] and control_alias(cell) and not parser.find(cell)]:
        choice, evidence = f"Took {examples(aliases)} for a perturbation", "the sheet calls other samples the control"
        notes.append(Decision("controls", choice, evidence, "--control", doubtful=not stated.issuperset(aliases)))
    notes.extend(non_gene_questions(targets, [], parser))
    notes.extend(_unread_notes(cells, targets))
    return Labels(parser, targets, filled=True)


def _read_names(metadata: pd.DataFrame, parser: LabelParser, options: ReadOptions, notes: list[str]) -> Labels:
    names = metadata["label"]
    given = {role for role in ("context", "unit", "batch", "time") if metadata[role].any()}
    if given - {"time"}:  # then the user has thought about the design, and the other words are taken for names
        given |= {"batch", "unit"}
    fields = Fields(names.value_counts(sort=False).to_dict(), parser, given=given)
    if fields.question:
        notes.append(Question(fields.question))
    if fields.dropped:
        choice, evidence = f"Took {examples(fields.dropped)} for no gene", "it is neither measured nor spelt like one"
        notes.append(Decision("labels", choice, evidence, "a --design", doubtful=True))
    parser.learn(list(names.unique()), fields.labels, fields.literal)
    targets = {name: parsed for name in names.unique() if (parsed := parser.parse(name)) is not None}
    if targets and _lacks_its_control(metadata, targets, parser, options):
        cause = f"no label says which samples are the controls ({examples(targets)}); --control names them"
        notes.append(Question(cause))
    stated = set(_labels_with_a_mode(metadata))
    treatments = [label for label in treatment_labels(targets, parser) if label not in stated]
    notes.extend(non_gene_questions(targets, treatments, parser))
    notes.extend(_unread_notes(names, targets))
    if treatments:
        choice = f"Left out {count(int(names.isin(treatments).sum()), 'sample')} labelled {examples(treatments)}"
        override = f"the label '{STIMULUS}', a filled mode column or --control"
        evidence = "these look like drugs or treatments and not like genes"
        notes.append(Decision("labels", choice, evidence, override, doubtful=True))
    kept = {label: genes for label, genes in targets.items() if label not in treatments}
    roles = dict(fields.roles)
    if "batch" in given:
        roles.pop("batch", None)
    return Labels(parser, kept, roles, frozenset(fields.unsure))


def with_roles(metadata: pd.DataFrame, labels: Labels, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    """Fill in the context and the batch from the labels, where no column and no option gives them."""
    for role in ("context", "batch"):
        if (values := labels.roles.get(role)) and getattr(options, role) is None and not metadata[role].any():
            metadata = metadata.assign(**{role: metadata["label"].map(values).fillna("none")})
            doubtful = role == "context" and not any(map(is_untreated, values.values()))
            choice = f"The labels give the {role} too ({examples(values.values())})"
            notes.append(Decision("labels", choice, "controls and mutants share those words", "a --design", doubtful))
    return metadata


def _labels_with_a_mode(metadata: pd.DataFrame) -> pd.Series:
    return metadata["label"][metadata["mode"].isin(list(filter(mode_of, metadata["mode"].unique())))]


def _lacks_its_control(metadata: pd.DataFrame, parsed: ParsedLabels, parser: LabelParser, options: ReadOptions) -> bool:
    """Whether no label is a control, and not all are genes. Then one of them is likely the control.

    So is Kras beside Kras+Trp53, where all labels have one gene.
    """
    from_names = (metadata["label"] == metadata["name"]).all()
    stated = not from_names and (metadata["label_column"] == "perturbation").any()
    if stated or options.scale == "logfc" or options.label or metadata["chip"].any() or not all(parsed.values()):
        return False
    genes = {gene for targets in parsed.values() for gene, _ in targets}
    measured = set(filter(parser.find, genes))
    symbols = {gene for gene in genes if is_symbol(gene) and not _NO_GENE.fullmatch(gene)}
    in_all = set.intersection(*({gene for gene, _ in targets} for targets in parsed.values()))
    are_numbered = len({gene.rstrip("0123456789") for gene in genes}) <= (len(genes) + 1) / 2  # WTLPS1 to KOLPS3
    are_genes = len(measured) > len(genes) / 2 or (genes == symbols | measured and not are_numbered)
    is_reagent_alone = len(genes) <= _FEW_GROUPS and len(genes - measured - symbols) == 1  # pLKO beside shA and shB
    return not are_genes or is_reagent_alone or bool(in_all and len(set(parsed.values())) > 1)


def _unread_notes(labels: pd.Series, parsed: ParsedLabels) -> Iterator[str]:
    if len(unread := labels[~labels.isin(list(parsed))]):
        yield (
            f"Left out {count(len(unread), 'sample')} whose label is missing or names nothing "
            f"({examples(unread)}); if these are controls, give --control."
        )


def _rewording_notes(parsed: ParsedLabels) -> Iterator[str]:
    names = {label: [gene for gene, _ in targets] for label, targets in parsed.items() if targets}
    reworded = [label for label in names if _literal_genes(label) - {STIMULUS} != set(names[label]) - {STIMULUS}]
    if reworded:
        shown = (f"{label} → {'+'.join(names[label])}" for label in reworded)
        yield f"Labels read as: {examples(shown)}."


def _literal_genes(label: str) -> set[str]:
    """Return the genes that a label names at face value. Any other parse deserves a note."""
    without_genotypes = re.sub(r"\([-+]/-\)", "", label)
    return set(re.split(r"\s*[+,]\s*", without_genotypes)) - {"ctrl"}

"""Detect which labels mark the controls."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rids_torch.io.formats.options import ReadOptions
from rids_torch.notes import Decision
from rids_torch.propose.names.fields import Fields
from rids_torch.sheet.grammar import LabelParser
from rids_torch.sheet.vocabulary import MAX_BULK_LABELS, control_alias, is_control
from rids_torch.wording import examples

_FEW = 8  # samples without replicates, as in CTRL beside a few knockouts
_MAX_PARSED = 1000  # a control shows among so many labels; more names are mostly barcodes or genes


def control_label(options: ReadOptions) -> str:
    """Return a label that is read as a control."""
    return options.control or "control"


def holds_control(labels: np.ndarray | list[str], options: ReadOptions, few: int = _FEW) -> bool:
    """Whether any of the labels marks a control.

    They may as well be genes, so a bare lacZ or GFP does not count. Nor does a single CTRL among more than ``few``
    names: that is a protease.
    """
    counts = Counter(labels)
    distinct = [name for name in counts if name not in ("CTRL", "Ctrl") or counts[name] > 1 or len(counts) <= few]
    parser = LabelParser((), control=options.control)
    if any(map(is_control if options.control is None else parser.is_named_control, distinct)):
        return True
    fields = Fields({name: counts[name] for name in distinct[:_MAX_PARSED]}, parser)
    reduced = {name: fields.labels.get(name, name) for name in distinct[:_MAX_PARSED] if not parser.is_stimulus(name)}
    if len(distinct) > MAX_BULK_LABELS and options.control is None:  # among so many, some gene is named like any alias
        return any(is_control(label) for name, label in reduced.items() if name in fields.controls)
    plain = (parser.parse(label) == () and not _may_be_feature(name) for name, label in reduced.items())
    return bool(fields.question and fields.controls) or any(plain)


def _may_be_feature(label: str) -> bool:
    """Whether a label may be a feature's name: a bare lacZ may be a gene, and _empty a summary row of DEXSeq."""
    name = label.strip("_")
    return control_alias(name) == name


def controls_decision(controls: Sequence[str], parser: LabelParser) -> Decision:
    """Record which labels were taken for controls.

    A reporter's name is doubtful where the study has other controls, since it may be a gene that is not measured.
    """
    names = {label: control_alias(parser.stripped(label)) for label in controls}
    guessed = sorted({name for name in names.values() if name})
    if not guessed:
        obvious = set(map(str.casefold, controls)) == {"control"}
        choice = f"Controls are labelled {examples(controls)}"
        return Decision("controls", choice, "these are usual words for one", "--control", obvious=obvious)
    choice = f"Controls are labelled {examples(sorted(controls, key=lambda label: not names[label]))}"
    evidence = f"no measured gene is called {examples(guessed)}, and controls often are"
    return Decision("controls", choice, evidence, "--control", doubtful=not all(names.values()))

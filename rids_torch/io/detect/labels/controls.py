"""Detect which labels mark the controls."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rids_torch.data.notes import Decision
from rids_torch.io.detect.labels.parser import LabelParser, strip_labels
from rids_torch.io.detect.labels.vocabulary import control_alias, is_control
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import examples

_MAX_PARSED = 2000  # a control shows among so many labels; more names are mostly barcodes or genes


def control_label(options: ReadOptions) -> str:
    """Return a label that is read as a control."""
    return options.control or "control"


def holds_control(labels: np.ndarray | list[str], options: ReadOptions) -> bool:
    """Whether any of the labels marks a control. They may as well be genes, so a bare lacZ or GFP does not count."""
    distinct = list(dict.fromkeys(labels))
    parser = LabelParser((), control=options.control)
    if any(map(is_control if options.control is None else parser.is_named_control, distinct)):
        return True
    stripped = strip_labels(distinct[:_MAX_PARSED])
    return any(
        parser.parse(label) == () for label in stripped if not (_may_be_feature(label) or parser.is_stimulus(label))
    )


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

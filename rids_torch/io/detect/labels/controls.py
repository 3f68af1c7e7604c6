"""Which labels mark the controls."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rids_torch.data.notes import Decision
from rids_torch.io.detect.labels.parser import LabelParser, bare_labels
from rids_torch.io.detect.labels.vocabulary import is_control, stand_in
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import examples

_MOST_PARSED = 2000  # a control shows among so many labels; more names are mostly barcodes or genes


def control_label(options: ReadOptions) -> str:
    """A label that is read as a control."""
    return options.control or "control"


def holds_control(labels: np.ndarray | list[str], options: ReadOptions) -> bool:
    """Whether any of the labels marks a control. They may as well be genes, so a bare lacZ or GFP does not count."""
    distinct = list(dict.fromkeys(labels))
    parser = LabelParser((), control=options.control)
    if any(map(is_control if options.control is None else parser.is_named_control, distinct)):
        return True
    bare = bare_labels(distinct[:_MOST_PARSED])
    return any(parser.parse(label) == () for label in bare if not (_may_be_feature(label) or parser.is_stimulus(label)))


def _may_be_feature(label: str) -> bool:
    """A bare lacZ may be a gene, and _empty is a tally of DEXSeq."""
    name = label.strip("_")
    return stand_in(name) == name


def controls_decision(controls: Sequence[str], parser: LabelParser) -> Decision:
    """A reporter's name is a guess where the study has other controls, since it may be a gene that is not measured."""
    names = {label: stand_in(parser.bare(label)) for label in controls}
    guessed = sorted({name for name in names.values() if name})
    if not guessed:
        obvious = set(map(str.casefold, controls)) == {"control"}
        choice = f"Controls are labelled {examples(controls)}"
        return Decision("controls", choice, "these are usual words for one", "--control", obvious=obvious)
    choice = f"Controls are labelled {examples(sorted(controls, key=lambda label: not names[label]))}"
    evidence = f"no measured gene is called {examples(guessed)}, and controls often are"
    return Decision("controls", choice, evidence, "--control", doubtful=not all(names.values()))

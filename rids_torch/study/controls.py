"""Which labels mark the controls."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from rids_torch.formats.options import ReadOptions
from rids_torch.study.decisions import Decision
from rids_torch.study.label_words import is_control, stand_in
from rids_torch.study.labels import LabelParser, bare_labels
from rids_torch.wording import examples

_REPLICATE_LETTER = re.compile(r"_[A-Za-z]$")


def control_label(options: ReadOptions) -> str:
    """A label that is read as a control."""
    return options.control or "control"


def holds_control(labels: np.ndarray | list[str], options: ReadOptions) -> bool:
    """Whether any of the labels marks a control. They may as well be genes, so a bare lacZ or GFP does not count."""
    distinct = list(set(labels))
    if options.control is not None:
        wanted = {name.strip().casefold() for name in [options.control, *options.control.split(",")]}
        likely = [label for label in distinct if any(name in label.casefold() for name in wanted)]
        parser = LabelParser((), control=options.control)
        return any(parser.parse(label) == () for label in [*likely, *_bare_among(distinct, likely)])
    if any(map(is_control, distinct)):
        return True
    bare = [_REPLICATE_LETTER.sub("", label) for label in bare_labels(distinct)]
    return any(is_control(label) or stand_in(label) not in (None, label) for label in bare)


def _bare_among(labels: list[str], some: list[str]) -> list[str]:
    if not some:
        return []
    bare = dict(zip(labels, bare_labels(labels), strict=True))
    return [bare[label] for label in some]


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

"""What was done to a sample: the perturbed genes, each with its mode and its dose."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

Mode = Literal["knockout", "knockdown", "overexpression", "activation", "inhibition"]
PROTEIN_MODES = ("activation", "inhibition")  # of a ligand, a drug or a degron, which leave the gene's mRNA as it is
RAISING_MODES = ("overexpression", "activation")
STIMULUS = "stimulus"  # the label of something applied whose target genes are not known
CONTROL = "control"
_SUFFIXES = {"knockout": "KO", "knockdown": "KD", "overexpression": "OE"}
_LEADING_NUMBER = re.compile(r"\d*\.?\d+")


class Perturbation(NamedTuple):
    """One perturbed gene and its mode. It need not be among the measured genes."""

    gene: str
    mode: Mode

    @property
    def dose(self) -> str:
        """The dose as the sheet gives it, such as "10nM", or "" if it gives none."""
        return ""

    def at_dose(self, dose: str) -> Perturbation:
        """Return the same perturbation at this dose. It is equal to no other dose."""
        return _Dosed(self.gene, self.mode, dose) if dose else Perturbation(self.gene, self.mode)


class _Dosed(Perturbation):
    """A perturbation with a dose. It still unpacks as ``(gene, mode)``, on which users' programs rely."""

    _dose: str

    def __new__(cls, gene: str, mode: Mode, dose: str) -> _Dosed:
        dosed = super().__new__(cls, gene, mode)
        dosed._dose = dose
        return dosed

    @property
    def dose(self) -> str:
        return self._dose

    def __getnewargs__(self) -> tuple[str, str, str]:
        return self.gene, self.mode, self.dose

    def __repr__(self) -> str:
        return f"Perturbation(gene={self.gene!r}, mode={self.mode!r}, dose={self.dose!r})"

    def __hash__(self) -> int:
        return hash((*self, self.dose))

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and self.dose == getattr(other, "dose", "")

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __lt__(self, other: Any) -> bool:
        return _sort_key(self) < _sort_key(other)

    def __gt__(self, other: Any) -> bool:
        return _sort_key(self) > _sort_key(other)


def _sort_key(perturbation: Perturbation) -> tuple[str, str, float, str]:
    """Sort by gene, mode and dose, with 2nM before 10nM."""
    number = _LEADING_NUMBER.match(perturbation.dose)
    return *perturbation, float(number[0]) if number else 0.0, perturbation.dose


Condition = tuple[Perturbation, ...]
"""What was done to one sample, sorted by gene. Empty for a control."""


def condition_label(condition: Condition) -> str:
    """Write a condition as a label that says all of it: ``control``, ``A_KO+B_OE``, ``A_inhibition@10nM``."""
    parts = []
    for perturbation in condition:
        gene, mode = perturbation
        suffix = _SUFFIXES.get(mode, mode)
        name = gene if gene == suffix else f"{gene}_{suffix}"  # a study that names no gene calls it KO
        parts.append(f"{name}@{perturbation.dose}" if perturbation.dose else name)
    return "+".join(parts) or CONTROL


def mrna_targets(condition: Condition) -> Condition:
    """Return the perturbations that should show in their gene's own mRNA."""
    return tuple(perturbation for perturbation in condition if perturbation.mode not in PROTEIN_MODES)


def perturbed_mask(conditions: Sequence[Condition], genes: Sequence[str]) -> np.ndarray:
    """Return a [conditions, genes] mask that is true where the condition perturbs the gene."""
    index = {gene: column for column, gene in enumerate(genes)}
    mask = np.zeros((len(conditions), len(genes)), bool)
    for row, condition in enumerate(conditions):
        mask[row, [index[gene] for gene, _ in condition if gene in index]] = True
    return mask

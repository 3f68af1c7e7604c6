"""Detect labels that parse as genes but are not: treatments, factor codes and contrasts."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping

from rids_torch.notes import Decision, Question
from rids_torch.sheet.affixes import split_contrast
from rids_torch.sheet.conditions import STIMULUS
from rids_torch.sheet.grammar import LabelParser, Target
from rids_torch.sheet.vocabulary import is_solvent, mode_of, treatments_in
from rids_torch.wording import examples

ParsedLabels = Mapping[str, tuple[Target, ...]]
"""The genes of each label that names something."""

_MAX_SYMBOL = 6  # small letters in a row, as in Pdgfrb or Nfkbiz; words such as imatinib have more
_SMALL_LETTERS = re.compile(r"[a-z]+")


def treatment_labels(parsed_labels: ParsedLabels, parser: LabelParser) -> list[str]:
    """Return the labels that name a drug, a stress or a dose, or a word that is unlike any gene of the study."""
    genes = parser.genes
    names_measured = _names_measured_gene(parsed_labels, genes)
    longest = max(_longest_word(genes), _MAX_SYMBOL)
    controls = [label for label, targets in parsed_labels.items() if not targets and not parser.is_stimulus(label)]
    has_plain_control = not all(is_solvent(parser.stripped(label)) for label in controls)

    def is_treatment(label: str) -> bool:
        stripped, targets = parser.stripped(label), parsed_labels[label]
        if stripped in genes or parser.is_stimulus(label) or parser.is_named_control(label):
            return False
        if is_solvent(stripped):  # the control of the drugs, where the mutants have their own
            return has_plain_control
        if any(word not in genes for word in treatments_in(stripped)):
            return True
        unknown = [gene for gene, mode in targets if gene not in genes and not (mode or mode_of(gene))]
        return names_measured and _longest_word(unknown) > longest

    return list(filter(is_treatment, parsed_labels))


def _longest_word(names: Iterable[str]) -> int:
    return max(map(len, _SMALL_LETTERS.findall(" ".join(names))), default=0)


def non_gene_questions(parsed_labels: ParsedLabels, treatments: list[str], parser: LabelParser) -> Iterator[Question]:
    """Ask about labels that, as parsed, would give the network nodes that are not genes."""
    kept = {label: targets for label, targets in parsed_labels.items() if label not in treatments}
    if treatments and not any(targets or parser.is_stimulus(label) for label, targets in kept.items()):
        yield Question(
            f"the labels name drugs or other treatments ({examples(treatments)}) and no gene; name the column of "
            f"perturbed genes with --column, or label these samples '{STIMULUS}' if their targets are not known"
        )
    # Converters from R keep the codes of a factor, and lose its levels.
    are_numbers = all(label.lstrip("-").isdigit() and targets for label, targets in kept.items())
    if are_numbers and len(kept) > 1 and not _names_measured_gene(kept, parser.genes):
        yield Question(
            f"the labels are integer codes ({examples(kept)}) that name no gene and no control; save the "
            "column as text (in R, as.character), or name another with --column; if the numbers are meant, "
            "say which is the control with --control"
        )
    if contrasts := [label for label in kept if split_contrast(parser.stripped(label))]:  # 'vs control' is gone
        yield Question(
            f"these labels compare with something other than a control: {examples(contrasts)}; give each as "
            "'gene vs control', with the signs turned if need be, or name the reference with --control"
        )


def note_uncertain_partners(parsed_labels: ParsedLabels, parser: LabelParser) -> Iterator[Decision]:
    """Yield a doubtful decision if a second gene in a label may be a mere suffix, as in STAT1_HEK293.

    A true second gene is usually measured, or also perturbed alone.
    """
    alone = {targets[0][0] for targets in parsed_labels.values() if len(targets) == 1}
    partners = {
        gene: label
        for label, targets in parsed_labels.items()
        if len(targets) > 1 and "+" not in parser.stripped(label)
        for gene, _ in targets
        if gene not in parser.genes and gene not in alone
    }
    if partners:
        choice = f"Took {examples(partners)} for perturbed genes, though never measured or perturbed alone"
        evidence = f"they stand beside a gene in labels like {examples(partners.values(), 2)}"
        yield Decision("labels", choice, evidence, "a --design with the genes alone", doubtful=True)


def _names_measured_gene(parsed_labels: ParsedLabels, genes: Collection[str]) -> bool:
    return any(gene in genes for targets in parsed_labels.values() for gene, _ in targets)

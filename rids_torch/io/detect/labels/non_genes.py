"""Labels that parse as genes and are none: treatments, a factor's codes, tissues and times, and contrasts."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping

from rids_torch.data.dataset import STIMULUS
from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.affixes import sides_of_contrast
from rids_torch.io.detect.labels.parser import LabelParser, Target
from rids_torch.io.detect.labels.vocabulary import VEHICLES, is_control, mode_of, treatments_in
from rids_torch.wording import examples

Readings = Mapping[str, tuple[Target, ...]]
"""The genes of each label that names something."""

_LONGEST_SYMBOL = 6  # small letters in a row, as in Pdgfrb or Nfkbiz; words such as imatinib have more
_SMALL_LETTERS = re.compile(r"[a-z]+")
_VEHICLE = re.compile(rf"(?:{VEHICLES})(?:[-_. ]?(?:rep|r)?\d+)*", re.IGNORECASE)
_TIME = re.compile(r"\d+(?:\.\d+)?(?:h|hrs?|hours?|min|d|days?|hpi|dpi)|day\d+", re.IGNORECASE)


def treatment_labels(readings: Readings, parser: LabelParser, genes: Collection[str]) -> list[str]:
    """The labels that name a drug, a stress or a dose, or a word that is unlike any gene of the study."""
    found_some = _name_some(readings, genes)
    longest = max(_longest_word(genes), _LONGEST_SYMBOL)
    controls = [label for label, targets in readings.items() if not targets and not parser.is_stimulus(label)]
    has_plain_control = not all(_VEHICLE.fullmatch(parser.bare(label)) for label in controls)

    def is_treatment(label: str) -> bool:
        bare, targets = parser.bare(label), readings[label]
        if bare in genes or parser.is_stimulus(label) or parser.is_named_control(label):
            return False
        if _VEHICLE.fullmatch(bare):  # the control of the drugs, where the mutants have their own
            return has_plain_control
        if any(word not in genes for word in treatments_in(bare)):
            return True
        unknown = [gene for gene, mode in targets if gene not in genes and not (mode or mode_of(gene))]
        return found_some and _longest_word(unknown) > longest

    return list(filter(is_treatment, readings))


def _longest_word(names: Iterable[str]) -> int:
    return max(map(len, _SMALL_LETTERS.findall(" ".join(names))), default=0)


def refuse_misreadings(readings: Readings, treatments: list[str], parser: LabelParser, genes: Collection[str]) -> None:
    """Stop where the labels, as they were parsed, would give the network nodes that are not genes."""
    _refuse_only_treatments(treatments, readings, parser)
    kept = {label: targets for label, targets in readings.items() if label not in treatments}
    _refuse_codes(kept, genes)
    _refuse_contrasts(kept, parser)
    _refuse_qualifiers(kept, parser, genes)


def doubtful_partners(readings: Readings, parser: LabelParser, genes: Collection[str]) -> Iterator[Decision]:
    """In STAT1_floxed the last word parses as a second gene. A true one is mostly measured, or perturbed alone too."""
    alone = {targets[0][0] for targets in readings.values() if len(targets) == 1}
    partners = {
        gene: label
        for label, targets in readings.items()
        if len(targets) > 1 and "+" not in parser.bare(label)
        for gene, _ in targets
        if gene not in genes and gene not in alone
    }
    if partners:
        choice = f"Took {examples(partners)} for perturbed genes, though never measured or perturbed alone"
        evidence = f"they stand beside a gene in labels like {examples(partners.values(), 2)}"
        yield Decision("labels", choice, evidence, "a --design with the genes alone", doubtful=True)


def _refuse_only_treatments(treatments: list[str], readings: Readings, parser: LabelParser) -> None:
    others = [label for label in readings if label not in treatments]
    if treatments and not any(readings[label] or parser.is_stimulus(label) for label in others):
        raise InputError(
            f"the labels name drugs or other treatments ({examples(treatments)}) and no gene; name the column of "
            f"perturbed genes with --column, or label these samples '{STIMULUS}' if their targets are not known"
        )


def _refuse_codes(readings: Readings, genes: Collection[str]) -> None:
    """Converters from R keep the numbers of a factor and lose its levels."""
    numbers = all(label.lstrip("-").isdigit() and targets for label, targets in readings.items())
    if numbers and len(readings) > 1 and not _name_some(readings, genes):
        raise InputError(
            f"the labels are integer codes ({examples(readings)}) that name no gene and no control; save the "
            "column as text (in R, as.character), or name another with --column; if the numbers are meant, "
            "say which is the control with --control"
        )


def _name_some(readings: Readings, genes: Collection[str]) -> bool:
    return any(gene in genes for targets in readings.values() for gene, _ in targets)


def _refuse_contrasts(readings: Readings, parser: LabelParser) -> None:
    """The parser has taken off 'vs control'. What is left compares the other way round, or two mutants."""
    if left := [label for label in readings if sides_of_contrast(parser.bare(label))]:
        raise InputError(
            f"these labels compare with something other than a control: {examples(left)}; give each as "
            "'gene vs control', with the signs turned if need be, or name the reference with --control"
        )


def _refuse_qualifiers(readings: Readings, parser: LabelParser, genes: Collection[str]) -> None:
    """In WT_liver and STAT1_liver, or in STAT1_24h, the last word is no second gene."""
    beside_control, beside_gene = set(), set()
    for label, targets in readings.items():
        unknown = {gene for gene, _ in targets if gene not in genes}
        bare = parser.bare(label)
        if len(targets) > 1:
            beside_gene |= unknown
        elif "+" not in bare and any(map(is_control, re.split(r"[_\s]+", bare))):
            beside_control |= unknown
    times = set(filter(_TIME.fullmatch, beside_gene | beside_control))
    has_control = not all(readings.values())
    if words := sorted(times or (set() if has_control else beside_control & beside_gene)):
        some = [label for label, targets in readings.items() if words[0] in dict(targets)]
        raise InputError(
            f"labels such as {examples(some, 3)} hold words that are no genes ({examples(words)}); give the genes "
            "alone in a --design, with these words in a column for --batch or --time"
        )

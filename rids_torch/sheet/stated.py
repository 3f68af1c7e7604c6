"""Read the cells of a filled sheet as they stand: ``perturbation``, ``mode`` and ``dose``."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_missing
from rids_torch.sheet.conditions import CONTROL
from rids_torch.sheet.grammar import LabelParser, Target
from rids_torch.sheet.vocabulary import (
    BETWEEN_DOSES,
    MAX_BULK_LABELS,
    MODES,
    OTHER_ALLELES,
    control_alias,
    counts_replicates,
    is_control,
    is_symbol,
    is_tag,
    is_wild_type,
    mode_of,
    split_dose,
)
from rids_torch.wording import examples

_JOINERS, _WORDS = re.compile(r"\s*[+,;|&/]\s*"), re.compile(r"[_\s+,;|&/]+")
_NUMBER = re.compile(r"(?<=[-_\s+,;|&/])\d+(?![^\W_])")  # a word of digits after the first word
_NORMAL_ALLELES = re.compile(r"[^_]+_WT")  # as the grammar writes TP53+/+
_AMOUNT = re.compile(r"(\d*[.,]?\d+(?:[eE][-+]?\d\d?)?)\s*(\D*)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}(?!\d)")  # 1,000 may be one or a thousand, so it stays as it is
_MUTANT = ("mut", "mutant")  # which counts as a knockout, but is another allele than a KO beside it


def read_perturbations(cells: Sequence[str], parser: LabelParser) -> dict[str, tuple[Target, ...]]:
    """Return the genes of each distinct cell that names something.

    A cell names genes if the grammar of a label accounts for all its words. Any other cell is one perturbation, under
    the name that it has.
    """
    texts = {cell: split_dose(cell)[0] for cell in cells}
    parser.learn(list(texts.values()), {}, ())
    says_control = CONTROL in map(str.casefold, cells) and parser.is_control(CONTROL)
    read = {}
    for cell, text in texts.items():
        targets = parser.parse(text)
        if "/" in text and _NORMAL_ALLELES.fullmatch(parser.unwrapped(text)):
            targets = ()
        elif targets is None and mode_of(text):  # null is a genotype here, and no gap
            targets = ((text, mode_of(text)),)
        elif targets == () and says_control and control_alias(text) and not parser.is_named_control(text):
            targets = ((text, None),)  # GFP is a control only for want of one that is called so
        elif targets is not None and not _is_accounted_for(text, targets, parser, texts.values()):
            targets = ((text, None),)
        if targets is not None:
            read[cell] = targets
    return read | _told_apart(read, parser) if len(read) <= MAX_BULK_LABELS else read


def _is_accounted_for(text: str, targets: tuple[Target, ...], parser: LabelParser, others: Collection[str]) -> bool:
    """Whether each word of a cell is a gene, a mode, or a tag or a padding of a gene."""
    if parser.is_control(text) or parser.is_stimulus(text) or parser.find(text):
        return True
    label = parser.unwrapped(text)
    words = _WORDS.split(label)
    genes = [gene for word in words if (gene := parser.find(parser.parse_gene(word)[0]))]
    if any(map(is_wild_type, words)) and (genes or targets):
        return False  # the wild type of a gene that was put in, or put back
    modes = [word for word in words if parser.parse_gene(word)[1]]
    if len(set(genes)) < len(genes) and 0 < len(modes) < len(genes):
        return False  # a rescue, such as TP53_KO+TP53
    stated = {parser.parse_gene(word)[1] for word in modes}
    if "overexpression" in stated and len(stated) > len(targets):
        return False  # another rescue, such as TP53_KO_OE
    for part in _JOINERS.split(label):
        names = [gene for gene, _ in parser.parse(part) or ()]
        unknown = [name for name in names if not parser.find(name) and name != part]
        plain = [word for word in _WORDS.split(part) if not mode_of(word) or word in others]
        if len(names) > 1 and not any(parser.find(name) or name in others for name in names):
            return False
        if any(not (is_symbol(name) or plain == [name] or (len(names) > 1 and name in others)) for name in unknown):
            return False
    return True


def _told_apart(read: dict[str, tuple[Target, ...]], parser: LabelParser) -> dict[str, tuple[Target, ...]]:
    """Keep cells whole that name the same genes, but differ in more than the number of a guide or a replicate."""
    alike: dict[tuple[Target, ...], dict[str, str]] = defaultdict(dict)
    for cell, targets in read.items():
        if targets:
            genotype = tuple((gene, mode or "knockout") for gene, mode in targets)
            alike[genotype][cell] = parser.unwrapped(split_dose(cell)[0])
    whole: dict[str, tuple[Target, ...]] = {}
    for labels in alike.values():
        numbers = {number for label in labels.values() for number in _NUMBER.findall(label)}
        rests = {cell: _telling_words(label, counts_replicates(numbers)) for cell, label in labels.items()}
        if len(set(rests.values())) > 1:
            whole |= {cell: ((split_dose(cell)[0], None),) for cell, rest in rests.items() if rest}
    return whole


def _telling_words(label: str, numbers_count: bool) -> tuple[str, ...]:
    """Return what sets a label apart from others of its genes: a reporter, an allele, or a number that is no count."""
    words = _WORDS.split(label.casefold())
    telling = [word for word in words if word in _MUTANT or (control_alias(word) and not is_tag(word))]
    telling += [alleles[0] for alleles in OTHER_ALLELES.finditer(label)]
    return tuple(telling if numbers_count else telling + _NUMBER.findall(label))


def with_modes(targets: tuple[Target, ...], label: str, cell: str) -> tuple[Target, ...]:
    """Give the targets the modes in a cell of ``mode``, which has one for all, or one for each, or none."""
    if not targets or is_missing(cell) or is_control(cell):
        return targets
    words = [headings.key(word) for word in re.split(r"[+,;|]", cell)]
    if any(word not in MODES for word in words) or len(words) not in (1, len(targets)):
        raise InputError(
            f"the mode of {examples([label])} is '{examples([cell])}'; write knockout, knockdown, overexpression, "
            "activation or inhibition, once or once for each gene, or rename the column if it means something else"
        )
    if len(words) == 1:
        words *= len(targets)
    return tuple((gene, MODES[word]) for (gene, _), word in zip(targets, words, strict=True))


def doses_of(targets: tuple[Target, ...], cell: str) -> list[str]:
    """Return each target's dose from a cell of ``dose``, which has one for all, or one for each, or none."""
    doses = [tidy_dose(dose) for dose in BETWEEN_DOSES.split(cell)]
    if len(doses) == len(targets):
        return doses
    return [tidy_dose(cell) for _ in targets]


def tidy_dose(cell: str) -> str:
    """Give a dose one spelling, so that 10.0 nM and 10nM are replicates. A gap becomes empty."""
    if is_missing(cell):
        return ""
    if (amount := _AMOUNT.fullmatch(cell.strip())) and not _THOUSANDS.match(amount[1]):
        unit = amount[2].replace(" ", "").replace("µ", "u").replace("μ", "u")
        return f"{float(amount[1].replace(',', '.')):.10g}{unit}"
    return cell.strip()


def is_no_dose(cell: str) -> bool:
    """Whether a cell of ``dose`` is empty or zero, as a control's is."""
    return not tidy_dose(cell) or bool(re.fullmatch(r"0\D*", tidy_dose(cell)))

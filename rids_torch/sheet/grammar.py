"""Parse perturbation labels into genes: ``control``, ``A+B``, ``A_B``, ``A+ctrl``, ``SPI1_pDS255``, ``G1(-/-)``."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from rids_torch.errors import InputError
from rids_torch.gene_names import STABLE_ID, NameIndex
from rids_torch.io.formats.names import gene_name, is_date, tidy
from rids_torch.io.formats.numbers import is_missing
from rids_torch.sheet.affixes import file_stem, split_contrast, without_coordinates
from rids_torch.sheet.conditions import CONTROL, STIMULUS, Mode
from rids_torch.sheet.vocabulary import (
    control_alias,
    counts_guides,
    is_control,
    is_failed_call,
    is_prefix_tag,
    is_symbol,
    is_tag,
    mode_of,
    normalise_phrases,
)

Target = tuple[str, Mode | None]
"""A perturbed gene, with its mode where the label gives one."""

# The word, perhaps numbered, with what joins it to the rest of a label.
_STIMULUS = re.compile(
    rf"(?:^|\s*[+,;|&/_ ]\s*)({STIMULUS}(?:[-_.: ]?(?:rep|r)?\d++)*)(?=$|[\s+,;|&/_])", re.IGNORECASE
)
_NO_STIMULUS = re.compile(rf"(?:no|non|pre|without)[-_ ]{STIMULUS}", re.IGNORECASE)
_JOINERS = re.compile(r"(\s*[+,;|&/]\s*)")
_WORDS = re.compile(r"([_\s]+)")
_ALLELES = {
    "+": "WT",
    "w": "WT",
    "wt": "WT",
    "-": "KO",
    "−": "KO",
    "ko": "KO",
    "δ": "KO",
    "f": "flox",
    "fl": "flox",
    "flox": "flox",
    "y": "",  # a male has one allele of a gene on X
}
_GENOTYPE = re.compile(
    r"\s*\(?([-+−Δ]|(?<![a-z])(?:wt?|ko|fl?|flox))/([-+−Δ]|(?:wt?|ko|fl?|flox|y)(?![a-z]))\)?(?![A-Z])", re.I
)
_AFTER_ALLELES = re.compile(r"(?<=[-+−]/[-+−])(?=[A-Za-z])")  # where the next gene follows without a separator
_GENE_WITH_ALLELE = re.compile(r"(?<![^\W_])([^\W_][^\s_+,;|&/]*?)[-_ ]?(WT|wt|KO|ko|KD|flox)(?![^\W_])[\s_+,;|&/]*")
_MAX_REPLICATE_DIGITS = 3  # beside other words, so short a number counts replicates or animals, and is no Entrez id
_ID = rf"(?P<id>{STABLE_ID.pattern})"
_SYMBOL = r"(?P<symbol>(?!ENS|FBgn|WBGene|AT.G\d)[A-Za-z][A-Za-z\d.-]*)"
_SYMBOL_WITH_ID = [
    re.compile(rf"(?<![^\s_+,;]){pattern}(?![^\s_+,;|])")
    for pattern in (rf"{_SYMBOL}[_|:]{_ID}", rf"{_SYMBOL} ?\({_ID}\)", rf"{_ID}[_|:]{_SYMBOL}")
]
_NUMBER = re.compile(r"\d\d?")
_NUMBERED = re.compile(r"(.+)[-.]\d\d?")
_REAGENT = re.compile(r"(?:sg|sh|si)-?[A-Z]")
_REAGENT_AND_GENE = re.compile(r"(?:sg|sh|si)-?([A-Z][A-Za-z\d].*)|([A-Z][A-Z\d-]+)g\d\d?")
# Too common in names to be cut off, unless a measured gene is left.
_AFFIXED = re.compile(
    r"(?:(?P<before>(?i:ko|kd|oe|del|delta))[-.]?|(?i:sg|sh|si|g)[-.]?)(?P<after_it>.+)"
    r"|(?P<gene>.+?)(?:(?P<after>(?i:ko|kd|oe))\d?|(?:sg|g|rep)\d\d?|::\w+)"
)
_MIN_NUMBERED = 3  # labels that all end in a number before that is a convention, and not NKX2-1 beside NKX2-5
_COMPOUND_FRACTION = (
    0.05  # a rule of thumb: with more names of several words or one letter, that is the study's convention
)
_MAX_NAME_WORDS = 8  # the most words in one gene name


class LabelParser:
    """A parser of labels that knows the gene names, so that it never splits a name at a ``-`` or ``_`` within it.

    Args:
        genes: the measured genes.
        labels: all labels of the study, for ``learn``.
        control: the labels of the controls, separated by commas, in place of the usual words.
        ids: the genes' ids, by which labels may name them too.
    """

    def __init__(
        self,
        genes: Iterable[str],
        labels: Sequence[str] = (),
        control: str | None = None,
        ids: Mapping[str, str] | None = None,
    ) -> None:
        self._genes = self._known = NameIndex(genes, ids)
        self.genes = names = self._genes.names
        self._controls = None if control is None else {tidy(c).casefold() for c in [control, *control.split(",")]}
        # Where measured names read gene_1 or NKX2-1, the end of gene_7 or NKX2-5 is part of the name too.
        self._families = {match[1] for name in names if (match := re.fullmatch(r"(.+[-._ ])\d+", name))}
        self._has_compound_names = sum(bool(_WORDS.search(name)) for name in names) > _COMPOUND_FRACTION * len(names)
        self.has_one_letter_genes = sum(len(name) == 1 for name in names) > _COMPOUND_FRACTION * len(names)
        self._genes_first, self._numbered = True, False
        self._stripped: dict[str, str] = {}
        self._with_mode: set[str] = set()
        self._literal: Collection[str] = ()
        if len(labels):
            self.learn(labels, {}, ())

    def learn(self, labels: Sequence[str], stripped: Mapping[str, str], literal: Collection[str]) -> None:
        """Learn what only all labels together show: numbered guides, and the genes that are perturbed alone.

        Args:
            stripped: what to parse in place of a label.
            literal: what is one perturbation as it stands, though it names no gene.
        """
        self._stripped, self._literal = dict(stripped), literal
        self.learn_controls(labels)
        named = [label for label in labels if not (is_missing(label) or is_failed_call(label))]
        parts = {part for label in named for part in self._split(self.stripped(label), _JOINERS)}
        guides = [part for part in parts if not self.is_control(part)]
        all_numbered = all(_NUMBERED.fullmatch(guide) and not self.find(guide) for guide in guides)
        self._numbered = all_numbered and len(guides) >= _MIN_NUMBERED
        targets = {target for label in labels for target in self.parse(label) or ()}
        self._with_mode = {gene for gene, mode in targets if mode}
        names = {gene for gene, _ in targets if not (_WORDS.search(gene) or gene in literal or mode_of(gene))}
        if alone := names - self._genes.names:
            self._known = self._genes.with_names(alone)

    def learn_controls(self, labels: Iterable[str]) -> None:
        """CTRL is a human gene, but it is the control where nothing else is."""
        self._genes_first = any(self.is_control(label) and label not in self._genes.names for label in labels)

    def find(self, name: str) -> str | None:
        """Return the measured gene that a name stands for, or None."""
        return self._genes.find(name)

    def is_gene_first(self, word: str) -> bool:
        """Whether a word is a measured gene, even if it is also a word for a control or a mode."""
        return word in self._genes.names and (self._genes_first or not self.is_control(word))

    def has_fields(self, label: str) -> bool:
        """Whether a label is made of words, and is not a gap, a failed guide call, a date or a contrast."""
        is_gap = is_missing(label) and not mode_of(label) and label not in self._genes.names
        return not (is_gap or is_failed_call(label) or counts_guides(label) or is_date(label) or split_contrast(label))

    def stripped(self, label: str) -> str:
        """Return what is parsed in place of a label."""
        return self._stripped.get(label) or self.unwrapped(label)

    def unwrapped(self, label: str) -> str:
        """Strip a label's path, coordinates and 'vs control', reduce symbol_id to one, and write alleles as words."""
        label = gene_name(tidy(label))
        if self._genes.find(label):
            return label
        label = normalise_phrases(without_coordinates(file_stem(label)))
        if (sides := split_contrast(label)) and self._parse_part(sides[1]) == []:
            label = sides[0]
        for pattern in _SYMBOL_WITH_ID:
            label = pattern.sub(self._symbol_or_id, label)
        if "/" in label:
            label = _GENOTYPE.sub(_genotype_as_word, _AFTER_ALLELES.sub("_", label)).removeprefix("_")
        return self._without_normal_alleles(label) if "WT" in label or "wt" in label else label

    def _without_normal_alleles(self, label: str) -> str:
        """Where a label gives several genes their alleles, drop the wild-type ones: A_WT B_KO is B_KO."""
        alleles = [match for match in _GENE_WITH_ALLELE.finditer(label) if self.find(match[1]) or is_symbol(match[1])]
        if len({match[1] for match in alleles}) < 2:
            return label
        normal = [match for match in alleles if match[2].upper() == "WT"]
        for match in reversed(normal):
            stays = "WT_" if len(normal) == len(alleles) and match is normal[0] else ""
            label = label[: match.start()] + stays + label[match.end() :]
        return label.rstrip(" _+,;|&/")

    def _symbol_or_id(self, both: re.Match[str]) -> str:
        """Return whichever is measured, or else the symbol."""
        symbol = both["symbol"]
        if is_tag(symbol) or is_prefix_tag(symbol) or self.is_control(symbol):
            return both[0]
        return self._genes.find(symbol) or self._genes.find(both["id"]) or symbol

    def parse(self, label: str) -> tuple[Target, ...] | None:
        """Return the perturbed genes: () for a control or a stimulus alone, and None for a label that names nothing."""
        if self.is_named_control(label):
            return ()
        label = self.stripped(label)
        if label in self._literal:
            return ((label, mode_of(label)),)
        if self.is_stimulus(label):
            label = _STIMULUS.sub("", label).strip("+,;|&/_ ")
            if not label:
                return ()
        label = _NO_STIMULUS.sub("control", label)
        if self.is_named_control(label):
            return ()
        if label not in self._genes.names and (is_missing(label) or counts_guides(label)):
            return None
        if is_date(label):
            return ((label, None),)
        parts = [self._parse_part(part) for part in self._split(label, _JOINERS) if part]
        if len(parts) > 1:  # ctrl pads A+ctrl even where the controls go by another name
            parts = [part for part in parts if not self._is_padding(part)] or parts
        if not parts or None in parts:
            return None
        return tuple(dict(target for part in parts for target in part or ()).items())

    def is_named_control(self, label: str) -> bool:
        """Whether the user gave this label as a control."""
        return self._controls is not None and tidy(label).casefold() in self._controls

    def is_called_control(self, label: str) -> bool:
        """Whether a label is the word control itself, or one that the user gave in its place."""
        return self.is_named_control(label) or label.casefold() == CONTROL

    def is_stimulus(self, label: str) -> bool:
        """Whether a label holds the word stimulus, and no measured gene has that name."""
        match = _STIMULUS.search(label)
        if match is None or _NO_STIMULUS.search(label):
            return False
        return not {label, match[1]} & self._genes.names

    def _is_padding(self, part: list[Target] | None) -> bool:
        if not part:
            return False
        name, _ = part[0]
        return is_control(name) and name not in self._genes.names

    def is_control(self, text: str) -> bool:
        """Whether a word or a phrase marks a control: as the user named them, or else by the usual words."""
        if self._controls is not None:
            return text.casefold() in self._controls
        name = control_alias(text)
        return is_control(text) or (name is not None and not (self._genes.find(name) or self._genes.find(text)))

    def _split(self, text: str, separators: re.Pattern[str]) -> list[str]:
        """Split at the separators that are not inside a known name, longest name first."""
        pieces, parts, start = separators.split(text), [], 0
        while start < len(pieces):
            ends = range(min(len(pieces), start + 2 * _MAX_NAME_WORDS - 1), start + 1, -2)
            end = next((end for end in ends if self._known.find("".join(pieces[start:end]))), start + 1)
            parts.append("".join(pieces[start:end]))
            start = end + 1
        return parts

    def _parse_part(self, text: str) -> list[Target] | None:
        """Parse the text between two plus signs: genes, control words and tags, joined by ``_`` or spaces."""
        if self.is_gene_first(text):
            return [(text, None)]
        if self.is_control(text):
            return []
        if is_missing(text) or is_failed_call(text):
            return None
        if (gene := self._known.find(text)) or is_control(text):
            return [(gene or text, None)]
        words, mode = self._without_tags([word for word in self._split(text, _WORDS) if word])
        if self.is_control("_".join(words)):
            return []
        words = self._with_numbers_rejoined(words)
        if self._is_one_name(words, text):
            start = text.index(words[0])
            end = text.rindex(words[-1]) + len(words[-1])
            return [(text[start:end], mode)]
        return self._parse_words(words, mode)

    def _without_tags(self, words: list[str]) -> tuple[list[str], Mode | None]:
        """Strip a leading mode or number and any trailing tags. Return the rest, and the mode that those give."""
        mode = None
        while len(words) > 1 and not self.names_a_gene(words[-1]) and self._is_tag(words[-1], words[-2] + "_"):
            mode, words = mode_of(words[-1]) or mode, words[:-1]
        while len(words) > 1 and not self.names_a_gene(words[0]) and self._is_prefix(words[0], words[1]):
            mode, words = mode or mode_of(words[0]), words[1:]
        return words, mode

    def names_a_gene(self, word: str) -> bool:
        """Whether one of several words is a known gene."""
        return bool(self._known.find(word)) and not (word.isdecimal() and len(word) <= _MAX_REPLICATE_DIGITS)

    def _is_prefix(self, word: str, following: str) -> bool:
        return bool(mode_of(word)) or (is_prefix_tag(word) and not following[0].isdigit())

    def _with_numbers_rejoined(self, words: list[str]) -> list[str]:
        """Rejoin 'gene' and '7' into one name, where the measured names run gene_1, gene_2."""
        words = list(words)
        for index in range(len(words) - 1, 0, -1):
            if words[index].isdigit() and words[index - 1] + "_" in self._families:
                words[index - 1 : index + 1] = [f"{words[index - 1]}_{words[index]}"]
        return words

    def _is_one_name(self, words: list[str], text: str) -> bool:
        """Whether several words are one name that is not measured, such as PA_0001 or heat shock."""
        if len(words) < 2:
            return False
        if words[-1].isdigit():
            return True
        if any(map(self._known.find, words)) or all(map(is_control, words)):
            return False
        return self._has_compound_names or "_" not in text

    def _parse_words(self, words: list[str], mode: Mode | None) -> list[Target] | None:
        """Parse each word as a gene. A tag belongs to the gene before it, and ``mode`` to genes without one."""
        targets: list[Target] = []
        says_control = False
        for word in words:
            measured = word in self._genes.names
            if (targets or says_control) and not self.names_a_gene(word) and self._is_tag(word, ""):
                targets[-1:] = [(gene, mode_of(word) or gene_mode) for gene, gene_mode in targets[-1:]]
            elif is_missing(word) and not measured:
                return None
            elif measured or not (self.is_control(word) or is_control(word)):
                target = self.parse_gene(word)
                if self.is_control(target[0]) and target[0] not in self._genes.names:
                    says_control = True
                else:
                    targets.append(target)
            else:
                says_control = True
        if not targets and self._controls and not any(self.is_control(self.parse_gene(word)[0]) for word in words):
            return None  # only the usual words for a control, which the named labels replace
        targets = [(gene, gene_mode or mode) for gene, gene_mode in targets]
        if says_control and all(gene_mode is None and gene in self._with_mode for gene, gene_mode in targets):
            return []  # TP53_WT beside TP53_KO
        return targets

    def _is_tag(self, word: str, stem: str) -> bool:
        """Whether a word is a tag, or the number or letter of a replicate or guide. ``stem`` is the text before it."""
        if word.isdigit():
            follows_a_gene = self._genes.find(stem[:-1]) is not None
            return stem not in self._families and (follows_a_gene or bool(_NUMBER.fullmatch(word)))
        if len(word) == 1 and word.isalpha():  # YDR079C-A is a gene
            return stem.endswith("_") and not self.has_one_letter_genes
        return is_tag(word)

    def parse_gene(self, word: str) -> Target:
        """Parse one gene, stripping what is attached to its name: ΔlacI, sgSTAT1, STAT1g2, STAT1-KO, G1.2."""
        if gene := self._known.find(word):
            return gene, None
        if (stripped := word.strip("Δ∆")) and stripped != word:
            return self.parse_gene(stripped)[0], "knockout"
        if match := _REAGENT_AND_GENE.fullmatch(word):
            return self.parse_gene(match[1] or match[2])
        if (match := re.fullmatch(r"(.+)([-.:#])([^-.:#]+)", word)) and self._is_tag(match[3], match[1] + match[2]):
            gene, mode = self.parse_gene(match[1])
            if gene in self._known.names or mode or match[2] == "#" or not match[3].isdigit():
                return gene, mode_of(match[3]) or mode
        if (match := _AFFIXED.fullmatch(word)) and (gene := self._genes.find(match["gene"] or match["after_it"])):
            return gene, mode_of(match["before"] or match["after"] or "")
        if self._numbered and (match := _NUMBERED.fullmatch(word)) and not self._is_family(match):
            return gene_name(match[1]), None
        return gene_name(word), mode_of(word)  # a bare KD names no gene, but keeps its mode

    def has_reagent(self, word: str) -> bool:
        """Whether a word starts with the kind of its reagent, as siCtrl and sgSTAT1 do."""
        return bool(_REAGENT.match(word)) and not self._genes.find(word)

    def _is_family(self, numbered: re.Match[str]) -> bool:
        return numbered[0][: len(numbered[1]) + 1] in self._families


def _genotype_as_word(genotype: re.Match[str]) -> str:
    """Write a pair of alleles as a word: KO, KD for a heterozygote, WT, or flox, which only other labels explain."""
    alleles = {_ALLELES[allele.casefold()] for allele in genotype.groups()} - {""}
    return "_" + (
        alleles.pop() if len(alleles) == 1 else "KD" if alleles == {"WT", "KO"} else "_".join(sorted(alleles))
    )


def split_label(label: str, genes: Iterable[str]) -> tuple[str, ...]:
    """Return the genes that a label perturbs, in order; () for a control. An unknown name is kept as written."""
    return tuple(gene for gene, _ in parse_label(label, genes))


def parse_label(label: str, genes: Iterable[str]) -> tuple[Target, ...]:
    """Return the genes that a label perturbs, each with its mode where the label gives one, as in ``G1_KD``."""
    parser = LabelParser(genes)
    if parser.is_stimulus(label):
        raise InputError(f"the label {label!r} holds a stimulus, whose targets are not known; name genes only")
    targets = parser.parse(label)
    if targets is None:
        raise InputError(f"the label {label!r} names no gene; write it like G1, G1+G7 or control")
    return targets

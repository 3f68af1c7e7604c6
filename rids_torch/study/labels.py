"""Perturbation labels into genes: ``control``, ``A+B``, ``A_B``, ``A+ctrl``, ``SPI1_pDS255``, ``G1(-/-)``."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from rids_torch.errors import InputError
from rids_torch.formats.headings import key
from rids_torch.formats.names import gene_name, is_date, tidy
from rids_torch.formats.numbers import is_missing
from rids_torch.study.dataset import STIMULUS, Mode
from rids_torch.study.names import NameIndex

Target = tuple[str, Mode | None]
"""A perturbed gene, with its mode where the label gives one."""

_MODE_WORDS: dict[Mode, str] = {
    "knockout": "knockout ko deletion deleted del null crisprko",
    "knockdown": "knockdown kd crispri rnai sirna shrna heterozygous het",
    "overexpression": "overexpression overexpressed oe ox crispra activation",
}
MODES = {word: mode for mode, words in _MODE_WORDS.items() for word in words.split()}
_UNASSIGNED = {"unassigned", "unknown", "undetermined", "ambiguous", "multiplet", "doublet", "noguide", "negative", ""}
# WT1 and NTG1 are genes, so the short words take a number only after a separator.
_CONTROL = re.compile(
    r"(?:sg|sh|si)?(?:(?:(?:neg(?:ative)?|non?[\W_]?target(?:ing)?)[\W_]?)?(?:controls?|ctrls?)|wild[\W_]?type"
    r"|non?[\W_]?target(?:ing)?(?:[\W_]?guide)?|ntc|scrambled?|safe[\W_]?(?:targeting|harbou?r)|unperturbed"
    r"|untreated|mock|(?:wt|nt)(?!\d|(?-i:[GR])))(?:[-_.: ]?(?:rep|sg|g|r)?\d++)*\.?",
    re.IGNORECASE,
)
# The word, perhaps numbered, with what joins it to the rest of a label.
_STIMULUS = re.compile(
    rf"(?:^|\s*[+,;|&/_ ]\s*)({STIMULUS}(?:[-_.: ]?(?:rep|r)?\d++)*)(?=$|[\s+,;|&/_])", re.IGNORECASE
)
_NO_STIMULUS = re.compile(rf"(?:no|non|pre|without)[-_ ]{STIMULUS}", re.IGNORECASE)
_JOINERS = re.compile(r"(\s*[+,;|&/]\s*)")
_WORDS = re.compile(r"([_\s]+)")
_GENOTYPE = re.compile(r"\s*\(?([-+−])/[-−]\)?")
_TAG = re.compile(r"(?i:rep(?:licate)?|sg(?:rna)?|guide|grna|sh|si|clone)[-.]?\d+|[gr]\d\d?|p[A-Z]{2,3}\d+|[ACGT]{17,}")
_NUMBER = re.compile(r"\d\d?")
_COMPOUND_SHARE = 0.05  # a rule of thumb: with more names of several words, such names are the study's habit
_LONGEST = 8  # the most words in one gene name


def is_control(label: str) -> bool:
    """Whether a label is one of the usual words for a control, perhaps numbered."""
    return bool(_CONTROL.fullmatch(label))


class LabelParser:
    """Reads labels against the gene names, so that a name is never cut at its own ``-`` or ``_``.

    Args:
        genes: the measured genes.
        labels: all labels of the study. A gene that is perturbed alone is then known inside ``A_B``.
        control: the labels of the controls, separated by commas, in place of the usual words.
    """

    def __init__(self, genes: Iterable[str], labels: Sequence[str] = (), control: str | None = None) -> None:
        self._genes = self._known = NameIndex(genes)
        names = self._genes.names
        self._controls = None if control is None else {tidy(c).casefold() for c in [control, *control.split(",")]}
        # Where measured names read gene_1 or NKX2-1, the end of gene_7 or NKX2-5 is part of the name too.
        self._families = {found[1] for name in names if (found := re.fullmatch(r"(.+[-._ ])\d+", name))}
        self._compound = sum(bool(_WORDS.search(name)) for name in names) > _COMPOUND_SHARE * len(names)
        # CTRL is a human gene, but it is the control where nothing else is.
        self._genes_first = not labels or any(self._is_control(label) and label not in names for label in labels)
        alone = {gene for label in labels for gene, _ in self.parse(label) or () if not _WORDS.search(gene)}
        self._known = NameIndex(names | alone)

    def parse(self, label: str) -> tuple[Target, ...] | None:
        """The perturbed genes: none for a control or a stimulus alone, and None for a label that names nothing."""
        label = gene_name(tidy(label))
        if self.is_stimulus(label):
            label = _STIMULUS.sub("", label).strip("+,;|&/_ ")
            if not label:
                return ()
        label = _NO_STIMULUS.sub("control", label)
        if self._controls and label.casefold() in self._controls:
            return ()
        if label not in self._genes.names:
            if is_missing(label):
                return None
            label = _GENOTYPE.sub(lambda found: "_KD" if found[1] == "+" else "_KO", label)
        if is_date(label):
            return ((label, None),)
        parts = [self._part(part) for part in self._cut(label, _JOINERS) if part]
        if len(parts) > 1:  # ctrl pads A+ctrl even where the controls go by another name
            parts = [part for part in parts if not self._is_padding(part)] or parts
        if not parts or None in parts:
            return None
        return tuple(dict(target for part in parts for target in part or ()).items())

    def is_stimulus(self, label: str) -> bool:
        """Whether a label holds the word stimulus, and no measured gene has that name."""
        found = _STIMULUS.search(label)
        if found is None or _NO_STIMULUS.search(label):
            return False
        return not {label, found[1]} & self._genes.names

    def _is_padding(self, part: list[Target] | None) -> bool:
        if not part:
            return False
        name, _ = part[0]
        return is_control(name) and name not in self._genes.names

    def _is_control(self, text: str) -> bool:
        return is_control(text) if self._controls is None else text.casefold() in self._controls

    def _cut(self, text: str, separators: re.Pattern[str]) -> list[str]:
        """Cut at the separators that are not inside a known name, longest name first."""
        pieces, parts, start = separators.split(text), [], 0
        while start < len(pieces):
            ends = range(min(len(pieces), start + 2 * _LONGEST - 1), start + 1, -2)
            end = next((end for end in ends if self._known.find("".join(pieces[start:end]))), start + 1)
            parts.append("".join(pieces[start:end]))
            start = end + 1
        return parts

    def _part(self, text: str) -> list[Target] | None:
        """What stands between two plus signs: genes, control words and tags, joined by ``_`` or spaces."""
        if text in self._genes.names and (self._genes_first or not self._is_control(text)):
            return [(text, None)]
        if self._is_control(text):
            return []
        if is_missing(text) or key(text) in _UNASSIGNED:
            return None
        if (gene := self._known.find(text)) or is_control(text):
            return [(gene or text, None)]
        words, mode = self._without_tags([word for word in self._cut(text, _WORDS) if word])
        if self._is_control("_".join(words)):
            return []
        words = self._with_numbers_rejoined(words)
        if self._is_one_name(words, text):
            start = text.index(words[0])
            end = text.rindex(words[-1]) + len(words[-1])
            return [(text[start:end], mode)]
        return self._targets(words, mode)

    def _without_tags(self, words: list[str]) -> tuple[list[str], Mode | None]:
        """The words less a mode before them and any tags after them, and the mode that those give."""
        mode = None
        if len(words) > 1 and not self._known.find(words[0]) and key(words[0]) in MODES:
            mode, words = MODES[key(words[0])], words[1:]
        while len(words) > 1 and not self._known.find(words[-1]) and self._is_tag(words[-1], words[-2] + "_"):
            mode, words = MODES.get(key(words[-1]), mode), words[:-1]
        return words, mode

    def _with_numbers_rejoined(self, words: list[str]) -> list[str]:
        """gene and 7 are one name again, where the measured names run gene_1, gene_2."""
        words = list(words)
        for place in range(len(words) - 1, 0, -1):
            if words[place].isdigit() and words[place - 1] + "_" in self._families:
                words[place - 1 : place + 1] = [f"{words[place - 1]}_{words[place]}"]
        return words

    def _is_one_name(self, words: list[str], text: str) -> bool:
        """Whether several words are one name that is not measured, such as PA_0001 or heat shock."""
        if len(words) < 2:
            return False
        if words[-1].isdigit():
            return True
        if any(map(self._known.find, words)) or all(map(is_control, words)):
            return False
        return self._compound or "_" not in text

    def _targets(self, words: list[str], mode: Mode | None) -> list[Target] | None:
        """A gene a word. A tag belongs to the gene before it, and ``mode`` to the genes without one of their own."""
        targets: list[Target] = []
        for word in words:
            measured = word in self._genes.names
            if targets and not self._known.find(word) and self._is_tag(word, ""):
                gene, own = targets[-1]
                targets[-1] = (gene, MODES.get(key(word), own))
            elif is_missing(word) and not measured:
                return None
            elif measured or not (self._is_control(word) or is_control(word)):
                targets.append(self._gene(word))
        if not targets and self._controls:  # only the usual words for a control, which the named labels replace
            return None
        return [(gene, own or mode) for gene, own in targets]

    def _is_tag(self, word: str, stem: str) -> bool:
        """A mode, a replicate, a guide or a plasmid."""
        numbered = bool(_NUMBER.fullmatch(word)) and stem not in self._families
        return numbered or key(word) in MODES or bool(_TAG.fullmatch(word))

    def _gene(self, word: str) -> Target:
        """One gene, less what is written onto its name: ΔlacI, sgSTAT1, STAT1g2, STAT1-KO, G1.2."""
        if gene := self._known.find(word):
            return gene, None
        if (bare := word.strip("Δ∆")) and bare != word:
            return self._gene(bare)[0], "knockout"
        if found := re.fullmatch(r"(?:sg|sh|si)-?([A-Z][A-Z\d].*)|([A-Z][A-Z\d-]+)g\d\d?", word):
            return self._gene(found[1] or found[2])
        if (found := re.fullmatch(r"(.+)([-.:])([^-.:]+)", word)) and self._is_tag(found[3], found[1] + found[2]):
            gene, mode = self._gene(found[1])
            if gene in self._known.names or not found[3].isdigit():
                return gene, MODES.get(key(found[3]), mode)
        return gene_name(word), None


def split_label(label: str, genes: Iterable[str]) -> tuple[str, ...]:
    """The genes that a label perturbs, in its order; none for a control. A name not in ``genes`` is kept as written."""
    return tuple(gene for gene, _ in parse_label(label, genes))


def parse_label(label: str, genes: Iterable[str]) -> tuple[Target, ...]:
    """As ``split_label``, with the mode of each gene where the label gives one, as in ``G1_KD``."""
    parser = LabelParser(genes)
    if parser.is_stimulus(label):
        raise InputError(f"the label {label!r} holds a stimulus, whose targets are not known; name genes only")
    targets = parser.parse(label)
    if targets is None:
        raise InputError(f"the label {label!r} names no gene; write it like G1, G1+G7 or control")
    return targets

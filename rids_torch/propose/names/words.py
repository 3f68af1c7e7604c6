"""Split sample names into words, and say what kind each word is on its own."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from rids_torch.sheet.grammar import LabelParser
from rids_torch.sheet.vocabulary import is_tag, mode_of, treatments_in

Kind = Literal["gene", "control", "mode", "replicate", "time", "other"]
_SEPARATOR = re.compile(r"([-_.\s+,;|&/\\]+)")
_TIME = re.compile(r"\d+(?:\.\d+)?(?:h|hrs?|hours?|min|d|days?|hpi|dpi)|day\d+", re.IGNORECASE)
_REPLICATE = re.compile(r"\d+|[A-Za-z]|GSM\d+|[SED]R[RX]\d+")
_NUMBERED = re.compile(r"(.*[A-Za-z])(\d+)")
_SIGN_BEFORE = re.compile(r"[_ ]?(?P<sign>[-+])(?P<word>[A-Za-z][^\W_]*)")  # +Dox
_SIGN_AFTER = re.compile(r"[_ ]?(?P<word>[A-Za-z][^\W_]*)(?P<sign>[-+])(?![^\W_])")  # Cre+
_DECIMAL = re.compile(r"[A-Za-z]*\d+\.\d+[^\W\d_]*")
_AFTER_POINT = re.compile(r"\d\.(\d+)(?![^\W_])")
_MAX_PHRASE = 8  # words in one name of a gene or a control


@dataclass
class Word:
    """One word of a name, with the separator before it."""

    text: str
    before: str
    kind: Kind

    @property
    def key(self) -> str:
        return self.text.casefold()


def spelt_out(names: Mapping[str, str]) -> dict[str, str]:
    """Respell what only all names together show: +Dox beside -Dox as Dox and noDox, and the commas of GEO's titles.

    Returns:
        The new spelling of each name that has one.
    """
    forms = {text.rstrip("0123456789") for text in names.values()}
    twins = [form for form in forms if "+" in form and form.replace("+", "-") in forms]
    signed = (match for sign in (_SIGN_BEFORE, _SIGN_AFTER) for form in twins for match in sign.finditer(form))
    switches = {match["word"] for match in signed if match["sign"] == "+"}
    are_titles = all(", " in text for text in names.values())

    def as_word(match: re.Match[str]) -> str:
        return f"_{'no' * (match['sign'] == '-')}{match['word']}" if match["word"] in switches else match[0]

    def respelt(text: str) -> str:
        return _SIGN_AFTER.sub(as_word, _SIGN_BEFORE.sub(as_word, text.replace(", ", "_") if are_titles else text))

    return {name: new for name, text in names.items() if (new := respelt(text)) != text}


def split_names(names: Mapping[str, str], parser: LabelParser) -> dict[str, list[Word]]:
    """Split each name's text into words.

    A point between digits is a decimal point, as in E13.5, unless the digits after it count replicates from 1.
    """
    has_decimals = not {"1", "2"} <= {digits for text in names.values() for digits in _AFTER_POINT.findall(text)}
    return {name: _split_words(text, parser, has_decimals) for name, text in names.items()}


def _split_words(name: str, parser: LabelParser, has_decimals: bool) -> list[Word]:
    """Split a name at every separator that is not within the name of a gene or a control, such as wild-type."""
    pieces, start = ["", *_SEPARATOR.split(name)], 1
    words: list[Word] = []
    while start < len(pieces):
        for end in range(min(len(pieces), start + 2 * _MAX_PHRASE - 1), start, -2):
            text = "".join(pieces[start:end])
            has_unit = text[-1:].isalpha()
            if (has_decimals or has_unit) and _DECIMAL.fullmatch(text) and not parser.names_a_gene(pieces[start]):
                break
            if parser.find(text) or (parser.is_control(text) and _kind(pieces[end - 1], parser) != "replicate"):
                break
        if text:
            is_letter = len(text) == 1 and words and not parser.has_one_letter_genes  # the mouse has a gene called a
            is_count = text.isdecimal() and len(pieces) > 2 and not parser.names_a_gene(text)
            words.append(Word(text, pieces[start - 1], "replicate" if is_letter or is_count else _kind(text, parser)))
        start = end + 1
    return words


def _kind(word: str, parser: LabelParser) -> Kind:
    if parser.is_control(word) and not parser.is_gene_first(word):
        return "control"
    if mode_of(word) and not parser.is_gene_first(word):
        return "mode"
    if parser.find(parser.parse_gene(word)[0]):
        return "gene"
    if _TIME.fullmatch(word):
        return "time"
    return "replicate" if (is_tag(word) and not treatments_in(word)) or _REPLICATE.fullmatch(word) else "other"


def split_numbered(names: Mapping[str, list[Word]], samples: Mapping[str, int], parser: LabelParser) -> None:
    """Take the replicate's number off WT1, WT2, KO1 and KO2, in place. STAT1 and STAT2 stay genes.

    A word for a control counts as numbered if it comes with several numbers. Where the controls are numbered so, other
    words are too, unless each has replicates of its own or is a measured gene.
    """
    families: dict[str, list[tuple[str, Word]]] = defaultdict(list)
    for name, words in names.items():
        for word in words:
            if word.kind != "control" and (match := _NUMBERED.fullmatch(word.text)):
                families[match[1]].append((name, word))
    families = {stem: members for stem, members in families.items() if len({word.key for _, word in members}) > 1}
    controls = [stem for stem in families if parser.is_control(stem)]
    numbered_controls = controls or any(_numbered_controls(names))
    has_control = any(word.kind == "control" for words in names.values() for word in words)
    for stem, members in families.items():
        one_each = sum(samples[name] for name, _ in members) == len({word.key for _, word in members})
        # C1, C2 and C3 are no genes, though the last two are measured. KO1_LPS and KO1_PBS are one animal.
        is_letter = len(stem) == 1 and not parser.find(stem + "1")
        last = all(word is names[name][-1] and (word.kind == "other" or is_letter) for name, word in members)
        if controls and mode_of(stem):
            one_each |= all(
                samples[name] == 1 and all(word.kind != "replicate" for word in names[name]) for name, _ in members
            )
        is_code = not has_control and len(stem) < 3 and len(families) > 1  # M1, M2, N1, N2
        if stem in controls or (one_each and (mode_of(stem) or (last and (numbered_controls or is_code)))):
            for _, word in members:
                word.text, word.kind = stem, "other" if len(stem) == 1 and stem not in controls else _kind(stem, parser)


def _numbered_controls(names: Mapping[str, list[Word]]) -> Iterator[bool]:
    return (
        words[-1].kind == "control" and bool(_NUMBERED.fullmatch(words[-1].text)) for words in names.values() if words
    )


def joined(words: list[Word]) -> str:
    """Write words as a name again."""
    return "".join((word.before if position else "") + word.text for position, word in enumerate(words))

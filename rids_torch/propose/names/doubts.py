"""Names that can be read, but mean different things in different labs. Each kind is asked about."""

from __future__ import annotations

import re
import string
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise

from rids_torch.propose.names.words import Word, joined
from rids_torch.sheet.vocabulary import counts_replicates, is_symbol, is_vehicle, is_wild_type
from rids_torch.wording import examples

POINT_MUTATION = re.compile(r"[A-Z]\d+[A-Z]")
_DEGRADER = re.compile(r"dtag(?:v?-?\d+)?|(?:5?ph)?iaa|auxin|m?aid|degron|protac|dbet\d*|mz1|fkbp\w*", re.IGNORECASE)
_REAGENT = re.compile(r"(?:si|sh|sg)(?:rna)?\d*", re.IGNORECASE)
_VECTOR = re.compile(r"ev|empty.*|vec(?:tor)?|e?gfp|lacz", re.IGNORECASE)
_MUTANT = re.compile(rf"{POINT_MUTATION.pattern}|(?i:mut(?:ant)?\d?)")
_WELL = re.compile(r"(?<![^\W_])\d?[A-H]\d\d?(?![^\W_])")  # of a 96-well plate, after which clones are named
_MAX_REPLICATES = 10  # more rows with one label are cells, and the number is then that of their guide
_ABOUT_DEGRADERS = (
    "a degrader acts on the protein, and only where it was added ({}); give those samples the mode inhibition, and "
    "call those with the vehicle the control"
)
_ABOUT_REAGENTS = "the names give a reagent and no gene ({}), and its numbers may count replicates or reagents"
_ABOUT_CONSTRUCTS = "the wild type of a gene ({}) may be a control, or a construct that was put in"
_ABOUT_NUMBERS = "some replicates share a number that may be a dose, a time or a clone ({})"
_ABOUT_LETTERS = "some replicates share a letter that may name a gene, an allele or a rescue ({})"
_ABOUT_WELLS = "a word after the mode may be a gene, or the well that a clone came from ({})"

Genotypes = Mapping[str, list[Word]]


def open_genotypes(
    genotypes: Genotypes, controls: Collection[str], samples: Mapping[str, int]
) -> Iterator[tuple[str, list[str]]]:
    """Yield each question with the names that it is about. ``samples`` says how many samples have each name."""
    for question, names in (
        (_ABOUT_DEGRADERS, _degraders(genotypes, controls)),
        (_ABOUT_REAGENTS, _reagents(genotypes)),
        (_ABOUT_CONSTRUCTS, _constructs(genotypes, controls)),
        (_ABOUT_NUMBERS, _numbers(genotypes, controls, samples)),
        (_ABOUT_LETTERS, _letters(genotypes, controls, samples)),
        (_ABOUT_WELLS, _wells(genotypes)),
    ):
        if names:
            yield question.format(examples(joined(genotypes[name]) or name for name in names)), names


def _degraders(genotypes: Genotypes, controls: Collection[str]) -> list[str]:
    def has_degrader(words: list[Word]) -> bool:
        return any(word.kind != "gene" and _DEGRADER.fullmatch(word.text) for word in words)

    if not any(has_degrader(words) for name, words in genotypes.items() if name not in controls):
        return []
    untreated = [name for name, words in genotypes.items() if len(words) > 1 and is_vehicle(words[-1].text)]
    return [name for name, words in genotypes.items() if has_degrader(words) or name in set(untreated) - set(controls)]


def _reagents(genotypes: Genotypes) -> list[str]:
    """Return the names such as si1 and sh_2, of which only the reagent is left."""
    return [
        name
        for name, words in genotypes.items()
        if any(_REAGENT.fullmatch(word.text) for word in words)
        and all(word.kind == "replicate" or (word.kind == "other" and _REAGENT.fullmatch(word.text)) for word in words)
    ]


def _constructs(genotypes: Genotypes, controls: Collection[str]) -> list[str]:
    """Return the names such as TP53_WT beside another control, or WT beside an empty vector, alone or with a mutant."""

    def names_gene(words: list[Word]) -> bool:
        return any(word.kind == "gene" or (word.kind == "other" and is_symbol(word.text)) for word in words)

    wild = [name for name, words in genotypes.items() if any(is_wild_type(word.text) for word in words)]
    wild = [name for name in wild if "/" not in name]  # alleles, as in TP53+/+, are never a construct
    plain = [words for name, words in genotypes.items() if name in controls and not names_gene(words)]
    mutated = {words[0].key for words in genotypes.values() if any(word.kind == "mode" for word in words)}
    with_gene = [
        name
        for name in wild
        if genotypes[name][0].kind == "gene" and not any(word.kind == "mode" for word in genotypes[name])
        if plain or genotypes[name][0].key not in mutated  # TP53_WT is the control of TP53_KO, for want of another
    ]
    if with_gene:
        return with_gene
    vectors = [words for words in plain if any(_VECTOR.fullmatch(word.text) for word in words)]
    if vectors and len(controls) == len(genotypes):  # KO_EV beside KO_WT
        return wild
    has_mutation = any(_MUTANT.fullmatch(word.text) for words in genotypes.values() for word in words)
    return wild if has_mutation and any(len(words) == 1 for words in vectors) else []


def _wells(genotypes: Genotypes) -> list[str]:
    """Return the names such as KO_C3 and KO_D12, whose last word would pass for a gene."""
    if len({well for name in genotypes for well in _WELL.findall(name)}) < 2:
        return []
    return [
        name
        for name, words in genotypes.items()
        for mode, word in pairwise(words)
        if mode.kind == "mode" and _WELL.fullmatch(word.text)
        if word.kind == "gene" or (mode is words[0] and len(word.text) > 2)
    ]


def _letters(genotypes: Genotypes, controls: Collection[str], samples: Mapping[str, int]) -> list[str]:
    """Return the names such as A_KO beside B_KO, mut_A beside mut_B, and KO_R beside KO, each of a few samples."""
    alike: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    mutants_only = set(string.ascii_lowercase) - {word.key for name in controls for word in genotypes[name]}
    for name, words in genotypes.items():
        if name not in controls and any(word.kind == "mode" for word in words):
            letters = [word.key for word in _counters(words) if word.key in mutants_only]
            alike[tuple(word.key for word in words if word.kind != "replicate")][name] = "".join(letters)
    found: list[str] = []
    for core, letter_of in alike.items():
        # After the mode or beside a measured gene, letters that all groups have count clones or guides.
        placed = (genotypes[name][-1].kind == "replicate" or genotypes[name][0].kind == "gene" for name in letter_of)
        may_count = "mut" not in core and all(letter_of.values()) and all(placed)
        if _are_groups(letter_of, samples) and not may_count:
            found += [name for name, letter in letter_of.items() if letter]
    return found


def _counters(words: list[Word]) -> list[Word]:
    """Return the letters and numbers of a name, but for those within the gene before a mode: c-Myc_KO, miR-21_KO."""
    within_gene = [
        part
        for first, second, after in zip(words, words[1:], words[2:], strict=False)
        if second.before == "-" and after.kind == "mode" and (first.kind == "other" or second.kind != "replicate")
        for part in (first, second)
    ]
    return [word for word in words if word.kind == "replicate" and all(word is not part for part in within_gene)]


def _are_groups(word_of: Mapping[str, str], samples: Mapping[str, int]) -> bool:
    """Whether a word splits the samples of these names into several groups, each of a few replicates."""
    sizes: Counter[str] = Counter()
    for name, word in word_of.items():
        sizes[word] += samples[name]
    return len(sizes) > 1 and all(1 < size <= _MAX_REPLICATES for size in sizes.values())


def _numbers(genotypes: Genotypes, controls: Collection[str], samples: Mapping[str, int]) -> list[str]:
    """Return the names such as KD_10 and KD_50, each of a few samples, whose numbers do not just count."""
    numbered: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for name, words in genotypes.items():
        numbers = [word.key for word in _counters(words) if word.key.isdecimal() and word is not words[0]]
        if numbers and name not in controls:
            numbered[tuple(word.key for word in words if word.kind != "replicate")][name] = numbers[0]
    found: list[str] = []
    for number_of in numbered.values():
        if _are_groups(number_of, samples) and not counts_replicates(set(number_of.values())):
            found += number_of
    return found

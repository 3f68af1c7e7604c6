"""Names that can be read, but mean different things in different labs. Each kind is asked about."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping

from rids_torch.propose.names.words import Word, joined
from rids_torch.sheet.vocabulary import counts_replicates, is_symbol, is_vehicle, is_wild_type
from rids_torch.wording import examples

POINT_MUTATION = re.compile(r"[A-Z]\d+[A-Z]")
_DEGRADER = re.compile(r"dtag(?:v?-?\d+)?|(?:5?ph)?iaa|auxin|m?aid|degron|protac|dbet\d*|mz1|fkbp\w*", re.IGNORECASE)
_REAGENT = re.compile(r"(?:si|sh|sg)(?:rna)?\d*", re.IGNORECASE)
_VECTOR = re.compile(r"ev|empty.*|vec(?:tor)?|e?gfp|lacz", re.IGNORECASE)
_MAX_REPLICATES = 10  # more rows with one label are cells, and the number is then that of their guide
_ABOUT_DEGRADERS = (
    "a degrader acts on the protein, and only where it was added ({}); give those samples the mode inhibition, and "
    "call those with the vehicle the control"
)
_ABOUT_REAGENTS = "the names give a reagent and no gene ({}), and its numbers may count replicates or reagents"
_ABOUT_CONSTRUCTS = "the wild type of a gene ({}) may be a control, or a construct that was put in"
_ABOUT_NUMBERS = "some replicates share a number that may be a dose, a time or a clone ({})"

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
        if any(_REAGENT.fullmatch(word.text) for word in words) and all(word.kind == "replicate" for word in words)
    ]


def _constructs(genotypes: Genotypes, controls: Collection[str]) -> list[str]:
    """Return the names such as TP53_WT beside another control, or WT beside an empty vector and a point mutation."""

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
    has_vector = any(len(words) == 1 and _VECTOR.fullmatch(words[0].text) for words in plain)
    has_mutation = any(POINT_MUTATION.fullmatch(word.text) for words in genotypes.values() for word in words)
    return wild if has_vector and has_mutation else []


def _numbers(genotypes: Genotypes, controls: Collection[str], samples: Mapping[str, int]) -> list[str]:
    """Return the names such as KD_10 and KD_50, each of a few samples, whose numbers do not just count."""
    numbered: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for name, words in genotypes.items():
        numbers = [word.key for word in words[1:] if word.key.isdecimal() and word.kind == "replicate"]
        if numbers and name not in controls:
            numbered[tuple(word.key for word in words if word.kind != "replicate")][name] = numbers[0]
    found: list[str] = []
    for number_of in numbered.values():
        sizes: Counter[str] = Counter()
        for name, number in number_of.items():
            sizes[number] += samples[name]
        if (
            len(sizes) > 1
            and all(1 < size <= _MAX_REPLICATES for size in sizes.values())
            and not counts_replicates(sizes)
        ):
            found += number_of
    return found

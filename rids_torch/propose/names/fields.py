"""Read all sample names together, and tell from how each word varies what it stands for.

A word that every name has is constant, and says nothing. One that controls and other samples share is a context, a
batch or a time. One that a single sample has, where controls have such words too, is that sample's own. What is left
is the genotype. Where that is in doubt, the result holds a question and a proposal, and nothing is guessed.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from itertools import pairwise
from statistics import median

from rids_torch.propose.names.doubts import POINT_MUTATION, open_genotypes
from rids_torch.propose.names.words import Word, joined, spelt_out, split_names, split_numbered
from rids_torch.sheet.conditions import PROTEIN_MODES, STIMULUS
from rids_torch.sheet.grammar import LabelParser
from rids_torch.sheet.vocabulary import (
    MAX_BULK_LABELS,
    OTHER_ALLELES,
    counts_replicates,
    is_symbol,
    is_tag,
    is_untreated,
    is_vehicle,
    is_wild_type,
    mode_of,
    treatments_in,
)
from rids_torch.wording import examples

_BATCH = re.compile(r"b(?:atch)?\d+|single|paired|[sp]e", re.IGNORECASE)
_NTH = re.compile(r"N\d\d?")
_CRE = re.compile(r"(?:cre|.*(?-i:Cre|CRE))(?:ert?2?)?", re.IGNORECASE)
_ATTACHED_MODE = re.compile(r"(?<=\w)K[OD]$")
_JOINER = re.compile(r"[+,;|&/]")


class Fields:
    """What the names of a study say.

    Args:
        samples: how many samples have each name.
        given: the roles, such as "time", that the sheet has a column for.

    Attributes:
        labels: each name, reduced to its perturbation.
        literal: the labels that name no gene, and are perturbations all the same.
        roles: for "context", "batch", "time" and "unit", the value that each name gives.
        unsure: the names whose perturbation is in doubt.
        question: why the names cannot be read without a sheet, or None.
    """

    def __init__(self, samples: Mapping[str, int], parser: LabelParser, *, given: Collection[str] = ()) -> None:
        self._samples, self._given = samples, given
        parser.learn_controls(samples)
        texts = {name: parser.unwrapped(name) for name in samples if parser.has_fields(name)}
        few = len(texts) <= MAX_BULK_LABELS
        respelt = spelt_out(texts) if few else {}
        self._names = split_names(texts | respelt, parser)
        self.literal: set[str] = set()
        self.roles: dict[str, dict[str, str]] = defaultdict(dict)
        self.unsure: set[str] = set()
        self.question: str | None = None
        self.dropped: list[str] = []
        untouched = {name: texts[name] if name in respelt else joined(words) for name, words in self._names.items()}
        if few:
            split_numbered(self._names, samples, parser)
            self._question_floxed()
            self._question_alleles(texts)
        self._drop_constant()
        self._genotypes = _genotypes(self._names)
        self._demote_protein_modes()
        self._demote_vehicles()
        self.controls = set(self._find_controls(self._demote_cytokines(parser)))
        if few:
            self._read_times()
            self._drop_replicate_numbers()
            self._read_shared_words()
            self._drop_identifiers()
            for question, names in open_genotypes(self._genotypes, self.controls, samples):
                self._ask(question, names)
        self._reduce_controls(few)
        self._reduce_perturbations(few)
        self.labels = {name: joined(words) for name, words in self._names.items() if joined(words) != untouched[name]}

    def _ask(self, question: str, names: Collection[str] = (), role: str | None = None) -> None:
        if role not in self._given:
            self.question = self.question or question
            self.unsure.update(names)

    def _take(self, chosen: Callable[[Word], bool], role: str | None = None) -> None:
        """Take the chosen words out of every genotype, and record them under a role."""
        for name, words in self._genotypes.items():
            if role and (taken := [word.text for word in words if chosen(word)]):
                self.roles[role][name] = "_".join(taken)
            words[:] = [word for word in words if not chosen(word)]

    def _count(self, names: Collection[str]) -> Counter[str]:
        """Count the samples, among those with these names, that have each word."""
        counts: Counter[str] = Counter()
        for name in names:
            counts.update(dict.fromkeys((word.key for word in self._names[name]), self._samples[name]))
        return counts

    def _question_floxed(self) -> None:
        """Ask about floxed animals without Cre beside some with it: they are controls, though they name the gene."""
        with_cre = {name for name, words in self._names.items() if any(_CRE.fullmatch(word.text) for word in words)}
        floxed = {name for name, words in self._names.items() if any(word.key == "flox" for word in words)}
        unexplained = {name for name in floxed - with_cre if not _of_kind(self._names[name], "control", "mode")}
        if with_cre and unexplained:
            self._ask(
                "the names hold floxed alleles with and without Cre, and no word for a control", floxed | with_cre
            )

    def _question_alleles(self, texts: Mapping[str, str]) -> None:
        """Ask about the carriers of an allele that is no null, as db/+ is. They may be controls or mutants."""
        alleles = {name: found[0] for name, text in texts.items() if (found := OTHER_ALLELES.search(text))}
        if len(alleles) > 1 and {"/+", "/-"} & set(alleles.values()):
            self._ask(f"the names hold alleles whose carriers may be controls ({examples(alleles)})", alleles)

    def _drop_constant(self) -> None:
        """Drop the words that all names have. A mode stays, and so does a gene that is the only one named."""
        names = list(self._names.values())
        self._constant = set.intersection(*({word.key for word in words} for words in names)) if names[1:] else set()
        named = any(
            word.kind in ("gene", "other") and word.key not in self._constant for words in names for word in words
        )
        for first, second in (pair for words in names for pair in pairwise(words)):
            if second.key == "flox" and first.key in self._constant:  # what has alleles is a gene, measured or not
                first.kind, named = "gene", False
        for kinds in ({"other", "replicate", "time", "control", *["gene"] * named}, {"other", "replicate", "time"}):
            shorter = [[w for w in words if w.key not in self._constant or w.kind not in kinds] for words in names]
            if all(any(word.kind not in ("replicate", "time") for word in words) for words in shorter):
                for words, rest in zip(names, shorter, strict=True):
                    words[:] = rest
                return

    def _demote_protein_modes(self) -> None:
        """Take activation or inhibition for a treatment, where the wild type had it too."""
        names = self._genotypes.values()
        treated = {word.key for words in names if any(is_wild_type(word.text) for word in words) for word in words}
        for word in (word for words in names for word in words if word.key in treated and word.key in PROTEIN_MODES):
            word.kind = "other"

    def _demote_vehicles(self) -> None:
        """Take a word for a control for a treatment, where mutants have it too: KO_DMSO, or KO_ctrl beside WT_ctrl."""
        beside: dict[str, set[str]] = defaultdict(set)
        for words in self._genotypes.values():
            varying = [word for word in words if word.key not in self._constant or word.kind == "mode"]
            genotype = "wild type" if any(is_wild_type(word.text) for word in words) else "plain"
            if genotype == "plain" and _of_kind(varying, "mode", "gene"):
                genotype = "mutant"
            for word in _of_kind(words, "control"):
                beside[word.key].add(genotype)
        for words in self._genotypes.values():
            for word in _of_kind(words, "control"):
                with_mutants = "mutant" in beside[word.key] and is_vehicle(word.text)
                with_both = "wild type" in beside[word.key] and len(beside[word.key]) > 1
                if (with_mutants or with_both) and not is_wild_type(word.text):
                    word.kind = "other"

    def _demote_cytokines(self, parser: LabelParser) -> set[str]:
        """Take a gene for a treatment where only some controls have it, as in WT_IL4 beside WT_PBS and KO_PBS.

        A word for a control may also pad a gene, but not beside a bare KO, nor where the perturbed genes name their
        reagent: siCtrl_TNF beside siSTAT3_TNF. Return those treatments.
        """
        names = self._genotypes.values()
        bare_mutant = any(_of_kind(words, "mode") and not _of_kind(words, "gene") for words in names)
        reagents = {
            word.key for words in names for word in _of_kind(words, "gene", "other") if parser.has_reagent(word.text)
        }
        mutants = [words for words in names if words and not _of_kind(words, "control")]
        targets = {parser.parse_gene(words[0].text)[0].casefold() for words in mutants}
        added = {word.key for words in mutants for word in words[1:]} - reagents - targets
        wild_types = [words for words in names if any(is_wild_type(word.text) for word in words)]
        treatments: set[str] = set()
        if not all(_of_kind(words, "gene") for words in wild_types):
            treated = (words for words in wild_types if bare_mutant or is_wild_type(words[0].text))  # unlike TP53_WT
            treatments = {word.key for words in treated for word in _of_kind(words, "gene")}
        if bare_mutant or reagents:
            treated = (words for words in names if words and words[0].kind == "control")
            treatments |= {word.key for words in treated for word in _of_kind(words, "gene")} & added
        for word in (word for words in names for word in words if word.key in treatments):
            word.kind = "other"
        return treatments

    def _find_controls(self, treatments: set[str]) -> list[str]:
        """Return the names with a word for a control, unless it only pads a gene, as in JAK2_NegCtrl."""
        names = self._genotypes
        has_plain = any(_of_kind(words, "control") and not _of_kind(words, "gene", "other") for words in names.values())
        has_bare_mode = any({word.kind for word in words} - {"replicate"} == {"mode"} for words in names.values())
        reagents = {w.key for words in names.values() if _of_kind(words, "gene", "other") for w in words}

        def is_control(words: list[Word]) -> bool:
            pads = has_plain and not any(is_wild_type(word.text) for word in words)
            symbols = {word.key for word in _of_kind(words, "other") if is_symbol(word.text)} - treatments
            if _of_kind(words, "gene") or (pads and symbols) or (has_bare_mode and _put_back(words)):
                return False
            return all(word.key in reagents | self._constant for word in _of_kind(words, "mode"))  # as in scr_KD

        return [name for name, words in names.items() if _of_kind(words, "control") and is_control(words)]

    def _read_times(self) -> None:
        """Find times: words with a unit, or numbers that replicates share and that do not just count from 1."""
        in_controls, in_others = self._count(self.controls), self._count(self._genotypes.keys() - self.controls)
        # The numbers at one place from the end of the names belong together: WT_24_1 has a time and a replicate.
        by_place: dict[int, list[Word]] = defaultdict(list)
        for words in self._genotypes.values():
            for place, word in enumerate(reversed(words)):
                if word.key.isdecimal() and in_controls[word.key] > 1 and in_others[word.key]:
                    by_place[place].append(word)
        for numbers in by_place.values():
            if not counts_replicates({word.key for word in numbers}):
                for word in numbers:
                    word.kind = "time"
        dosed = {word.key for words in self._genotypes.values() if treatments_in(joined(words)) for word in words}
        self._take(lambda word: word.kind == "time" and word.key not in dosed - set(in_controls), "time")
        if times := self.roles.get("time"):
            found = f"the names hold times or doses, which are no genes ({examples(times.values())})"
            self._ask(f"{found}, for --time or --context", role="time")

    def _drop_replicate_numbers(self) -> None:
        """Drop the last word where it counts the controls too. A shared letter before it, as M or F, is a word."""
        in_controls = self._count(self.controls)
        last = {self._names[name][-1].key for name in self.controls}
        for words in self._genotypes.values():
            if (
                len(words) > 1
                and words[-1].key in last
                and (words[-1].kind == "replicate" or _NTH.fullmatch(words[-1].text))
            ):
                if words[-1].text.isalpha() and in_controls[words[-1].key] > 1:
                    continue
                words.pop()
                for word in _of_kind(words[1:], "replicate"):
                    word.kind = "other" if word.text.isalpha() and in_controls[word.key] > 1 else word.kind

    def _read_shared_words(self) -> None:
        """Find the words that controls and other samples share: batches, and contexts if they have replicates."""
        mutants = {name for name, words in self._genotypes.items() if _of_kind(words, "mode", "gene")} - self.controls
        reference = self.controls or self._genotypes.keys() - mutants
        in_reference, in_others = self._count(reference), self._count(self._genotypes.keys() - reference)
        shared = {w.key for ws in self._genotypes.values() for w in _of_kind(ws, "other")} & set(
            in_reference & in_others
        )
        self._take(lambda word: word.key in shared and bool(_BATCH.fullmatch(word.text)), "batch")
        self._take(lambda word: word.key in shared, "context")
        if not (contexts := self.roles.get("context")):
            return
        for name in self._genotypes.keys() - contexts.keys():  # C beside NC, or nothing beside IR
            letters = [
                w for w in self._genotypes[name] if w.text.isalpha() and len(w.text) == 1 and in_reference[w.key] > 1
            ]
            contexts[name] = "_".join(word.text for word in letters) or "none"
            self._genotypes[name][:] = [word for word in self._genotypes[name] if word not in letters]
        sizes = Counter(contexts[name] for name in reference for _ in range(self._samples[name]))
        if median(sizes.values()) < 2:
            self.roles["batch"] = self.roles.pop("context")
            words = f"the names hold words that are no genes ({examples(sorted(contexts.values()))})"
            self._ask(f"{words}, for --batch, --unit or --context", role="batch")
        elif self.controls and (alone := [name for name in self._genotypes if contexts[name] not in sizes]):
            self._ask(f"no control has the further words of {examples(alone)}", alone, "context")

    def _drop_identifiers(self) -> None:
        """Drop what names an animal or a tube: a word of one sample a context, where controls have such words."""
        counts, n_contexts = self._count(self._genotypes), len(set(self.roles.get("context", {"": ""}).values()))

        def is_own(word: Word) -> bool:
            is_number = any(map(str.isdigit, word.text))
            return counts[word.key] <= (n_contexts if is_number else 1) and word.kind in ("other", "replicate")

        places = {at for name in self.controls for at, word in enumerate(self._names[name]) if is_own(word)}
        own = {
            word.key
            for name, words in self._genotypes.items()
            for at, word in enumerate(words)
            if at in places
            and is_own(word)
            and _of_kind(words[:at] + words[at + 1 :], "control", "mode", "gene", "other")
            if name in self.controls or word.kind == "other" or at < len(words) - 1 or len(word.text) > 2
        }
        if len(self.controls) > 1:
            self._take(lambda word: word.key in own and not is_untreated(word.text) and not treatments_in(word.text))

    def _reduce_controls(self, few: bool) -> None:
        """Reduce each control to its word for one. Further words may mark a clone, or a treatment of some controls."""
        extras: dict[str, set[str]] = defaultdict(set)
        for name in self.controls:
            words = self._names[name]
            extras[_of_kind(words, "control")[0].key].add(joined(_of_kind(words, "other", "time")).casefold())
        for name in sorted(self.controls):
            words = self._names[name]
            control, others = _of_kind(words, "control")[0], _of_kind(words, "other", "time")
            if len(extras[control.key]) == 1 or (others and all(is_vehicle(word.text) for word in others)):
                words[:] = [control]
            elif others and few and not treatments_in(joined(words)):
                self._unexplained(name, others, f"some controls have further words ({{}}) beside {control.text}")

    def _reduce_perturbations(self, few: bool) -> None:
        """Reduce each other name to its genes and modes, so that no further word is taken for a gene."""
        names = {name: words for name, words in self._genotypes.items() if name not in self.controls}
        for words in names.values():
            _join_hyphenated(words)
        alone = {found[0].key for words in names.values() if len(found := _of_kind(words, "gene", "other")) == 1}
        has_gene = any(_of_kind(words, "gene") for words in self._names.values())
        bare = any(_of_kind(words, "mode") and not _of_kind(words, "gene", "other") for words in names.values())
        further = {name: _further_words(words, alone, bare) if few else [] for name, words in names.items()}
        variants: dict[frozenset[str], set[str]] = defaultdict(set)
        cores = {
            name: [w for w in words if w.kind != "replicate" and all(w is not other for other in further[name])]
            for name, words in names.items()
        }
        for name, core in cores.items():
            variants[_genotype(core)].add(joined(further[name]).casefold())
        for name, words in names.items():
            core = cores[name]
            if treatments_in(joined(words)):
                continue
            if further[name] and core and len(variants[_genotype(core)]) > 1:
                self._unexplained(name, further[name], f"some samples of {joined(core)} have further words ({{}})")
            elif further[name] and (
                not core or _put_back(words) or any(POINT_MUTATION.fullmatch(word.text) for word in further[name])
            ):
                self._keep_whole(name)
            elif further[name] or not _of_kind(core, "gene", "other"):
                self.dropped += [
                    word.text
                    for word in further[name]
                    if word.kind == "other" and not (is_vehicle(word.text) or is_tag(word.text))
                ]
                words[:] = core or words
                if (
                    core
                    and not _of_kind(core, "gene", "other")
                    and not (has_gene and joined(core).casefold() == "null")
                ):
                    words[:] = _of_kind(core, "mode") or core
                    self.literal.add(joined(words))

    def _unexplained(self, name: str, further: list[Word], question: str) -> None:
        """Handle words that set some samples of a genotype apart."""
        self.roles["unit"][name] = joined([word for word in self._names[name] if word.kind != "replicate"])
        is_clone = all(re.fullmatch(r"[A-Za-z]{0,5}\d+", word.text) for word in further)
        is_clone = is_clone and not _put_back(self._names[name])
        what = "clones or animals, for --unit" if is_clone else "a treatment, for --context, or another genotype"
        self._ask(
            f"{question.format(joined(further))}, which may be {what}", [name] * (not is_clone), "unit" * is_clone
        )
        if not is_clone:
            del self.roles["unit"][name]
            return self._keep_whole(name)
        self._names[name][:] = [word for word in self._names[name] if word not in further]

    def _keep_whole(self, name: str) -> None:
        words = self._names[name]
        while words[-1].kind == "replicate":
            words.pop()
        self.literal.add(joined(words))


def _of_kind(words: list[Word], *kinds: str) -> list[Word]:
    return [word for word in words if word.kind in kinds]


def _genotype(words: list[Word]) -> frozenset[str]:
    """Return the genes that words name, or else their modes."""
    return frozenset(word.key for word in _of_kind(words, "gene", "other") or words)


def _genotypes(names: Mapping[str, list[Word]]) -> dict[str, list[Word]]:
    """Return the names that are no combinations. A treatment that controls and mutants share makes none: WT+LPS."""
    given: dict[bool, set[str]] = {True: set(), False: set()}
    for name, words in names.items():
        given[bool(_of_kind(words, "control"))].update(treatments_in(name))
    shared = given[True] & given[False]
    return {
        name: words
        for name, words in names.items()
        if STIMULUS not in name.casefold() and (not _joins_genes(words) or shared.intersection(treatments_in(name)))
    }


def _joins_genes(words: list[Word]) -> bool:
    """Whether a name joins genes, as A+B does and KO+LPS or TP53_KO+WT do not. The parser reads those as they are."""
    if not any(_JOINER.search(word.before) for word in words[1:]):
        return False
    return not ((words[0].kind == "mode" and _JOINER.search(words[1].before)) or _put_back(words))


def _put_back(words: list[Word]) -> list[Word]:
    """Return the words that rescue a knockout or a knockdown: a later WT or OE, or its gene again without a mode."""
    modes = [at for at, word in enumerate(words) if word.kind == "mode" or _ATTACHED_MODE.search(word.text)]
    if not modes or mode_of(words[modes[0]].text) == "overexpression":
        return []
    lost = {_ATTACHED_MODE.sub("", word.text).casefold() for word in _of_kind(words[: modes[0] + 1], "gene", "other")}
    if len(modes) > 1:
        *between, last = words[modes[0] + 1 : modes[-1] + 1]
        is_rescue = mode_of(last.text) == "overexpression" and all(word.key in lost for word in between)
        is_rescue &= not _of_kind(words[modes[-1] :], "gene", "other")  # unlike TP53_KO_OE_MYC
        return [*between, last] if is_rescue else []
    return [word for word in words[modes[0] + 1 :] if word.key in lost or is_wild_type(word.text)]


def _join_hyphenated(words: list[Word]) -> None:
    """Make one word again, in place, of a name such as MT-CO1 or BRCA1-AS1 that is not measured."""
    for at in range(len(words) - 1, 0, -1):
        first, second = words[at - 1 : at + 1]
        if second.before in ("-", ".") and second.kind == "other" and first.kind in ("other", "gene"):
            words[at - 1 : at + 1] = [Word(joined([first, second]), first.before, "other")]


def _further_words(words: list[Word], alone: set[str], bare_mode: bool) -> list[Word]:
    """Return the words that stand beside a genotype and are no gene: not measured, not perturbed alone, no symbol.

    With ``bare_mode``, some name is just a mode, so that KO_rescue is that genotype and a further word.
    """
    named = _of_kind(words, "gene", "other")
    return _put_back(words) or [
        word
        for word in _of_kind(words, "other", "time", "control")
        if (word.kind == "control" and not named and _of_kind(words, "mode"))
        or (word.kind != "control" and len(named + _of_kind(words, "mode")) > 1 and is_vehicle(word.text))
        or (word.kind == "time" and word is not words[0])
        or (word.kind == "other" and len(named) > 1 and word.key not in alone and not is_symbol(word.text))
        or (word.kind == "other" and words[0].kind == "mode" and (len(word.text) < 3 or bare_mode))
    ]

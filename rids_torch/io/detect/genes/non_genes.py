"""What stands among the genes without being one: guides, a counter's tallies, and measurements of the samples."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from rids_torch.data.notes import Decision
from rids_torch.io.detect.labels.vocabulary import is_control
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.wording import count, examples

_OTHER_FEATURES = re.compile(r"crispr|guide|sgrna|grna|gdo|antibod|antigen|multiplex|peak|custom|^(?:adt|hto)$", re.I)
_TALLY_WORDS = (
    r"no_?feature|ambiguous|(?:too_?)?low_?aqual|not_?aligned|alignment_?not_?unique|empty|unmapped|multimapping"
)
# HTSeq, STAR, DEXSeq, featureCounts and samtools. R puts an X before a leading underscore.
_TALLY = re.compile(
    rf"X?__\w+|(?:X?_|N_)(?:{_TALLY_WORDS})\w*|(?!empty)(?:{_TALLY_WORDS})|unassigned(?:_\w+)?|\*", re.IGNORECASE
)
_NUMBERED = re.compile(r"(.+)[-_.]g?\d\d?")
_SPIKE_IN = re.compile(r"ERCC[-_.]\d{5}")
_GUIDE_OR_TAG = re.compile(
    r"(?i:.+[-_.](?:sg|sgrna|grna|guide)[-_.]?\d+|(?:sgrna|grna)[-_.].+|non[-_.]?targeting.*|.+[-_.]totalseq[abc]?"
    r"|(?:hto|hashtag)[-_.]?\d+)|sg[A-Z][A-Z\d-]+(?:[-_.]\d+)?"
)


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A heading made of these words alone describes a sample, if one of them is a quantity.
_QUANTITIES = _vocabulary(
    "reads counts count umi umis total percent pct percentage fraction frac ratio rate depth size mapped aligned "
    "alignment mapping duplication duplicates score quality integrity concentration conc yield viability confluence "
    "confluency density purity efficiency temperature weight volume factor factors detected features ncount nfeature "
    "numi ngene ngenes cells hours hour hrs minutes days weeks time dose passage replicate batch lane plate moi titer "
    "libsize sizefactor coverage harvest"
)
_FILLERS = _vocabulary(
    "n num number no nr of per in by at top log rna dna cdna mrna rrna mt mito mitochondrial ribo ribosomal hb gene "
    "genes feature cell read library lib seq sequencing uniquely unique raw mean median avg norm gc content sample id "
    "ng ul µl ug ml um nm mm h hr min m million millions c s g rin qc od doublet cycle growth insert sct age"
)
# Each of these is also a gene of some species, or looks like one.
_SHORT_NOTE = re.compile(
    r"rin[e^]?|rqn|rqi|dv200|tin|od\d*|a?260\D*2[38]0|q[23]0|age|ph|temp|sex|bmi|pmi|moi|[hd]pi|sum|tot|umis?|days?"
    r"|(?:pc|umap|tsne)_\d|run|spots|avgspotlen|m?bases|m?bytes",
    re.IGNORECASE,
)
_WORDS = re.compile(r"[A-Z]?[a-zµ]+|[A-Z]+(?![a-z])")
_PLAIN_WORD = re.compile(r"(?<![A-Za-z\d])[A-Za-z][a-z]{4,}(?![A-Za-z\d])|[%#]")
_REPORTER = re.compile(
    r"luc|renilla|firefly|mycin|cidin|cherry|tomato|venus|citrine|cerulean|transgene|[gyrcb]fp|lacz|^(?:puro|neo|cre)",
    re.IGNORECASE,
)
_ENOUGH_GENES = 8  # fewer do not show how the table names its genes, or that it holds counts

_ABOUT_GENES = re.compile(
    r"(?:gene|probe|transcript|tx|exon|exonic|cds|eff|effective|feature|chrom|chromosome|seq|percent|percentage|pct)*"
    r"(?:length|len|width|size|start|end|stop|strand|gc|gccontent|chr|chrom|chromosome)(?:position|pos|bp|kb|percent)?"
    r"|(?:entrez|ncbi|hgnc|mgi|tax|probe|probeset|transcript|arrayaddress)(?:gene)?(?:id|ids)"
    r"|entrez(?:gene)?|gi|tss|avelogcpm"
    r"|(?:row)?(?:mean|means|sum|sums|total|average|median|variance)(?:counts?|reads|expression)?"
)
_NUMBER_OF = re.compile(r"(?:n|num)[_. ][a-z]{4,}$")


def describes_genes(heading: str) -> bool:
    """Whether a column beside a list of genes says something of the genes, and is no sample."""
    key = headings.key(heading)
    return (
        key in headings.GENE
        or key in headings.ABOUT_GENES
        or bool(_ABOUT_GENES.fullmatch(key) or _NUMBER_OF.match(heading))
    )


def only_genes(matrix: Matrix, notes: list[str]) -> Matrix:
    """The rest goes before anything is summed, so that it counts towards no sample's depth either."""
    tests: list[tuple[Callable[[Matrix], np.ndarray], str, str]] = [
        (_of_another_type, "feature", "the type is not gene expression"),
        (_named(_TALLY), "line", "each is a read counter's tally"),
        (_named(_SPIKE_IN), "feature", "each is a spike-in"),
        (_like_guides, "feature", "each is named like a guide or a tag"),
    ]
    for test, noun, evidence in tests:
        matrix = _without(matrix, test(matrix), noun, evidence, notes)
    if matrix.annotated:
        return matrix
    sure = np.array([_is_wordy(name) and _is_sure_note(name) for name in matrix.genes], dtype=bool)
    matrix = _without(matrix, sure, "measurement", "each is named like a property of the samples", notes)
    likely = _likely_notes(matrix)
    return _without(matrix, likely, "measurement", "each is unlike the genes beside it", notes, doubtful=True)


def _without(
    matrix: Matrix, drop: np.ndarray, noun: str, evidence: str, notes: list[str], *, doubtful: bool = False
) -> Matrix:
    """What holds for every name tells none of them apart."""
    if drop.all() or not drop.any():
        return matrix
    shown = examples(np.array(matrix.genes, dtype=object)[drop])
    choice = f"Left out {count(int(drop.sum()), noun)} ({shown})"
    notes.append(Decision("genes", choice, evidence, "moving it between two genes" if doubtful else "", doubtful))
    return matrix.with_genes(~drop)


def _named(pattern: re.Pattern[str]) -> Callable[[Matrix], np.ndarray]:
    return lambda matrix: np.array([bool(pattern.fullmatch(name)) for name in matrix.genes], dtype=bool)


def _like_guides(matrix: Matrix) -> np.ndarray:
    """STAT1-2 may be a gene. It is a guide where STAT1 is measured, and numbered controls stand among the features."""
    guides, names = _named(_GUIDE_OR_TAG)(matrix), set(matrix.genes)
    stems = [found[1] if (found := _NUMBERED.fullmatch(name)) else "" for name in matrix.genes]
    controls = np.array([bool(stem) and is_control(stem) for stem in stems])
    targeting = np.array([bool(stem) and stem in names for stem in stems])
    return guides | controls | targeting if controls.any() and targeting.any() else guides


def _of_another_type(matrix: Matrix) -> np.ndarray:
    """Cell Ranger types its features. Elsewhere the same heading may hold biotypes, all of which are genes."""
    titles = list(matrix.about_genes)
    other = np.zeros(len(matrix.genes), dtype=bool)
    for place in headings.find(titles, ("featuretype", "featuretypes", "modality", "assay", "librarytype", "type")):
        types = matrix.about_genes[titles[place]]
        other |= np.isin(types, [kind for kind in set(types) if _OTHER_FEATURES.search(kind) and "_RNA" not in kind])
    return other


def _words(name: str) -> set[str]:
    return {word.casefold() for word in _WORDS.findall(name)}


def _is_wordy(name: str) -> bool:
    """Genes have short names, or one word and a number."""
    return len(name) > 4 and not re.fullmatch(r"[^\W\d_]+[\W_]?\d+", name)


def _is_sure_note(name: str) -> bool:
    words = _words(name)
    return words <= _QUANTITIES | _FILLERS and (bool(words & _QUANTITIES) or "%" in name or _is_count_of_genes(words))


def _is_count_of_genes(words: set[str]) -> bool:
    return bool(words & {"n", "num", "number"} and words & {"gene", "genes", "feature"})


def _likely_notes(matrix: Matrix) -> np.ndarray:
    """Notes stand before or after the genes. There, a hint in the name or the values is enough."""
    names, likely = matrix.genes, np.zeros(len(matrix.genes), dtype=bool)
    block = next(matrix.blocks())[2]
    fractional = (np.isfinite(block) & (block != np.rint(block))).mean(axis=0)
    middle = slice(len(names) // 4, len(names) - len(names) // 4)
    telling = len(names[middle]) >= _ENOUGH_GENES
    counts = telling and not fractional[middle].any()
    symbols = telling and not any(map(_PLAIN_WORD.search, names[middle]))
    capitals = telling and all(name.isupper() for name in names[middle])
    habits = set().union(*map(_words, names[middle])) if telling else _shared_words(names)
    lower_case = any(name.islower() for name in names[middle] if not _SHORT_NOTE.fullmatch(name))
    targets = _label_words(matrix)

    def is_note(place: int) -> bool:
        name = names[place]
        if name in targets or _REPORTER.search(name):
            return False
        short = bool(_SHORT_NOTE.fullmatch(name)) and not (name.islower() and lower_case)
        words = _words(name) - habits
        quantity = _is_wordy(name) and bool(words & _QUANTITIES or (len(words) > 1 and words & {"rin", "od", "ng"}))
        unlike = (counts and fractional[place] > 1 / 2) or (symbols and bool(_PLAIN_WORD.search(name)))
        small_among_capitals = capitals and name.islower() and not re.search(r"\d", name)
        return short or quantity or unlike or small_among_capitals

    def is_among_notes(places: range) -> bool:
        """A name without a number is a note too if the next one is."""
        name = names[places[0]]
        may_be = telling and name not in targets and not re.search(r"\d", name) and not _REPORTER.search(name)
        return is_note(places[0]) or (may_be and len(places) > 1 and is_note(places[1]))

    for places in (range(len(names)), range(len(names) - 1, -1, -1)):
        while places and is_among_notes(places):
            likely[places[0]], places = True, places[1:]
    return likely


def _shared_words(names: list[str]) -> set[str]:
    return set.intersection(*map(_words, names))


def _label_words(matrix: Matrix) -> set[str]:
    """What is perturbed is a gene, whatever its name."""
    about = matrix.about_samples
    cells = {cell for place in headings.find(about.header, headings.LABEL) for cell in about.text(place)}
    return cells | {word for cell in cells for word in re.split(r"[+_, ]", cell)}

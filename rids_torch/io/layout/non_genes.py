"""Detect features that are not genes: guides, spike-ins, a read counter's summary rows, and sample covariates."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.notes import Decision
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import count, examples

_OTHER_FEATURES = re.compile(r"crispr|guide|sgrna|grna|gdo|antibod|antigen|multiplex|peak|custom|^(?:adt|hto)$", re.I)
_SUMMARY_WORDS = (
    r"no_?feature|ambiguous|(?:too_?)?low_?aqual|not_?aligned|alignment_?not_?unique|empty|unmapped|multimapping"
)
# HTSeq, STAR, DEXSeq, featureCounts and samtools. R puts an X before a leading underscore.
_SUMMARY_ROW = re.compile(
    rf"X?__\w+|(?:X?_|N_)(?:{_SUMMARY_WORDS})\w*|(?!empty)(?:{_SUMMARY_WORDS})|unassigned(?:_\w+)?|\*", re.IGNORECASE
)
_NUMBERED = re.compile(r"(.+)[-_.]g?\d\d?")
_SPIKE_IN = re.compile(r"ERCC[-_.]\d{5}")
_GUIDE_OR_TAG = re.compile(
    r"(?i:.+[-_.](?:sg|sgrna|grna|guide)[-_.]?\d+|(?:sgrna|grna)[-_.].+|non[-_.]?targeting.*|.+[-_.]totalseq[abc]?"
    r"|(?:hto|hashtag)[-_.]?\d+)|sg[A-Z][A-Z\d-]+(?:[-_.]\d+)?"
)


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


# A column name made of these words alone describes a sample, if one of them is a quantity.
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
_SHORT_COVARIATE = re.compile(
    r"rin[e^]?|rqn|rqi|dv200|tin|od\d*|a?260\D*2[38]0|q[23]0|age|ph|temp|sex|bmi|pmi|moi|[hd]pi|sum|tot|umis?|days?"
    r"|(?:pc|umap|tsne)_\d|run|spots|avgspotlen|m?bases|m?bytes",
    re.IGNORECASE,
)
_WORDS = re.compile(r"[A-Z]?[a-zµ]+|[A-Z]+(?![a-z])")
_PLAIN_WORD = re.compile(r"(?<![A-Za-z\d])[A-Za-z][a-z]{4,}(?![A-Za-z\d])|[%#]")
_MOUSE_SYMBOL = re.compile(r"[A-Z][a-z]+\d*[a-z]?\d*")
_REPORTER = re.compile(
    r"luc|renilla|firefly|mycin|cidin|cherry|tomato|venus|citrine|cerulean|transgene|[gyrcb]fp|lacz|^(?:puro|neo|cre)",
    re.IGNORECASE,
)
_MIN_GENES = 8  # fewer do not show how the table names its genes, or that it holds counts

_GENE_ANNOTATION = re.compile(
    r"(?:gene|probe|transcript|tx|exon|exonic|cds|eff|effective|feature|chrom|chromosome|seq|percent|percentage|pct)*"
    r"(?:length|len|width|size|start|end|stop|strand|gc|gccontent|chr|chrom|chromosome)(?:position|pos|bp|kb|percent)?"
    r"|(?:entrez|ncbi|hgnc|mgi|tax|probe|probeset|transcript|arrayaddress)(?:gene)?(?:id|ids)"
    r"|entrez(?:gene)?|gi|tss|avelogcpm"
    r"|(?:row)?(?:mean|means|sum|sums|total|average|median|variance)(?:counts?|reads|expression)?"
)
_NUMBER_OF = re.compile(r"(?:n|num)[_. ][a-z]{4,}$")


def describes_genes(column_name: str) -> bool:
    """Whether a column beside a list of genes is a gene annotation, such as its length, and not a sample."""
    key = headings.key(column_name)
    return (
        key in headings.GENE
        or key in headings.ABOUT_GENES
        or bool(_GENE_ANNOTATION.fullmatch(key) or _NUMBER_OF.match(column_name))
    )


def only_genes(matrix: Matrix, keep: Collection[str], notes: list[str]) -> Matrix:
    """Drop the features that are not genes, but those to ``keep``, so that they add to no library size."""
    drop = partial(_drop, keep={name for names in keep for name in [names, *names.split(",")]})
    tests: list[tuple[Callable[[Matrix], np.ndarray], str, str]] = [
        (_of_another_type, "feature", "the type is not gene expression"),
        (_name_matches(_SUMMARY_ROW), "line", "each is a read counter's tally"),
        (_name_matches(_SPIKE_IN), "feature", "each is a spike-in"),
        (_named_like_guides, "feature", "each is named like a guide or a tag"),
    ]
    if not matrix.from_container and (spike_ins := _name_matches(_SPIKE_IN)(matrix)).any():
        matrix = replace(matrix, spike_ins=np.nansum(matrix.with_genes(spike_ins).dense(), axis=1))
    for test, noun, evidence in tests:
        matrix = drop(matrix, test(matrix), noun, evidence, notes)
    if matrix.from_container:
        return matrix
    certain = np.array([_is_descriptive(name) and _is_covariate_name(name) for name in matrix.genes], dtype=bool)
    matrix = drop(matrix, certain, "measurement", "each is named like a property of the samples", notes)
    likely = _likely_covariates(matrix)
    return drop(matrix, likely, "measurement", "each is unlike the genes beside it", notes, doubtful=True)


def _drop(
    matrix: Matrix,
    drop: np.ndarray,
    noun: str,
    evidence: str,
    notes: list[str],
    *,
    keep: set[str],
    doubtful: bool = False,
) -> Matrix:
    """Drop the masked features and record it. A test that matches every feature is ignored."""
    drop = drop & ~np.isin(matrix.genes, list(keep)) if keep else drop
    if drop.all() or not drop.any():
        return matrix
    shown = examples(np.array(matrix.genes, dtype=object)[drop])
    choice = f"Left out {count(int(drop.sum()), noun)} ({shown})"
    notes.append(Decision("genes", choice, evidence, "--keep" if doubtful else "", doubtful))
    return matrix.with_genes(~drop)


def _name_matches(pattern: re.Pattern[str]) -> Callable[[Matrix], np.ndarray]:
    return lambda matrix: np.array([bool(pattern.fullmatch(name)) for name in matrix.genes], dtype=bool)


def _named_like_guides(matrix: Matrix) -> np.ndarray:
    """Mask the guides and tags. STAT1-2 counts as one only if STAT1 and numbered controls are features too."""
    guides, names = _name_matches(_GUIDE_OR_TAG)(matrix), set(matrix.genes)
    stems = [match[1] if (match := _NUMBERED.fullmatch(name)) else "" for name in matrix.genes]
    controls = np.array([bool(stem) and is_control(stem) for stem in stems])
    targeting = np.array([bool(stem) and stem in names for stem in stems])
    return guides | controls | targeting if controls.any() and targeting.any() else guides


def _of_another_type(matrix: Matrix) -> np.ndarray:
    """Mask the features whose Cell Ranger type is not gene expression. Such a column may also hold biotypes."""
    header = list(matrix.gene_metadata)
    other = np.zeros(len(matrix.genes), dtype=bool)
    for index in headings.find(header, ("featuretype", "featuretypes", "modality", "assay", "librarytype", "type")):
        types = matrix.gene_metadata[header[index]]
        other |= np.isin(types, [kind for kind in set(types) if _OTHER_FEATURES.search(kind) and "_RNA" not in kind])
    return other


def _words(name: str) -> set[str]:
    return {word.casefold() for word in _WORDS.findall(name)}


def _is_descriptive(name: str) -> bool:
    """Whether a name is unlike a gene's, which is short or is one word and a number."""
    return len(name) > 4 and not re.fullmatch(r"[^\W\d_]+[\W_]?\d+", name)


def _is_covariate_name(name: str) -> bool:
    """Whether a name, such as total_reads, consists only of words that describe a sample."""
    words = _words(name)
    return words <= _QUANTITIES | _FILLERS and (bool(words & _QUANTITIES) or "%" in name or _is_count_of_genes(words))


def _is_count_of_genes(words: set[str]) -> bool:
    return bool(words & {"n", "num", "number"} and words & {"gene", "genes", "feature"})


def _likely_covariates(matrix: Matrix) -> np.ndarray:
    """Mask the likely covariates before and after the genes, where a hint in the name or values is enough."""
    names, likely = matrix.genes, np.zeros(len(matrix.genes), dtype=bool)
    block = next(matrix.blocks())[2]
    fractional = (np.isfinite(block) & (block != np.rint(block))).mean(axis=0)
    middle = slice(len(names) // 4, len(names) - len(names) // 4)
    enough_genes = len(names[middle]) >= _MIN_GENES
    counts = enough_genes and not fractional[middle].any()
    # Among a mouse's symbols, Nanog is no plain word.
    symbols = enough_genes and not any(
        _PLAIN_WORD.search(name) or _MOUSE_SYMBOL.fullmatch(name) for name in names[middle]
    )
    capitals = enough_genes and all(name.isupper() for name in names[middle])
    gene_words = set().union(*map(_words, names[middle])) if enough_genes else _shared_words(names)
    lower_case = any(name.islower() for name in names[middle] if not _SHORT_COVARIATE.fullmatch(name))
    targets = _label_words(matrix)

    def is_covariate(index: int) -> bool:
        name = names[index]
        if name in targets or _REPORTER.search(name):
            return False
        short = bool(_SHORT_COVARIATE.fullmatch(name)) and not (name.islower() and lower_case)
        words = _words(name) - gene_words
        quantity = _is_descriptive(name) and bool(
            words & _QUANTITIES or (len(words) > 1 and words & {"rin", "od", "ng"})
        )
        unlike = (counts and fractional[index] > 1 / 2) or (symbols and bool(_PLAIN_WORD.search(name)))
        lower_among_upper = capitals and name.islower() and not re.search(r"\d", name)
        return short or quantity or unlike or lower_among_upper

    def starts_with_covariate(indices: range) -> bool:
        """Whether the first is a covariate. A name without a number is one if the next name is."""
        name = names[indices[0]]
        may_be = enough_genes and name not in targets and not re.search(r"\d", name) and not _REPORTER.search(name)
        return is_covariate(indices[0]) or (may_be and len(indices) > 1 and is_covariate(indices[1]))

    for indices in (range(len(names)), range(len(names) - 1, -1, -1)):
        while indices and starts_with_covariate(indices):
            likely[indices[0]], indices = True, indices[1:]
    return likely


def _shared_words(names: list[str]) -> set[str]:
    return set.intersection(*map(_words, names))


def _label_words(matrix: Matrix) -> set[str]:
    """Return the words in the labels. Whatever is perturbed is a gene, however it is named."""
    table = matrix.sample_metadata
    cells = {cell for index in headings.find(table.header, headings.LABEL) for cell in table.text(index)}
    return cells | {word for cell in cells for word in re.split(r"[+_, ]", cell)}

"""The column headings that the readers know, best first, and how headings are compared."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from rids_torch.errors import InputError
from rids_torch.wording import examples


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


LABEL = _words(
    "perturbation perturbations perturbed perturbedgene perturbedgenes genetarget targetgene targetgenename "
    "perturbationname pert condition genotype genotypevariation strain mutant knockout label"
)
# These head a column of labels in a design, but may as well head the genes of an expression table.
LOOSE_LABEL = _words("target gene genes guidetarget guideidentity guideids guideid guide sgrna grna treatment group")
MODE = _words("mode perturbationmode")
BATCH = _words("batch batches batchid")
CELL_BATCH = _words("replicate rep gemgroup lane")
GUIDE = _words("guide guides guideid guideids guideidentity guidename sgrna sgrnaid grna grnaid featurecall")
SERIES = _words("series")
TIME = _words("time timepoint")
LIKE_TIME = (*TIME, *_words("times timepoints timemin timeh minutes hour hours day days"))
REPEAT = _words("replicate replicates rep repeat")
SAMPLE = _words("sample samples sampleid samplename id name cell cellid barcode cellbarcode index unnamed0 rownames")
ABOUT_SAMPLES = LIKE_TIME + _words(
    "replicate replicates rep repeat dose plate well lane run experiment date donor passage "
    "gemgroup ncounts ngenes ncells totalcounts librarysize notes note comment comments control iscontrol series"
)
SYMBOL = _words("symbol symbols genesymbol genesymbols genename genenames featurename hgncsymbol externalgenename name")
_GENE_ID = _words(
    "gene genes geneid geneids feature featureid ensembl ensemblid ensemblgeneid probe probeid idref orf locustag"
)
GENE = (*_GENE_ID, *SYMBOL)
ABOUT_GENES = _words("chr chromosome start end strand length genelength entrez entrezid gc gweight description")
SOURCE = _words("source regulator regulators tf tfs transcriptionfactor transcriptionfactors from sourcegene")
TARGET = _words("target targets targetgene to tg gene")
KNOWN = frozenset(LABEL + LOOSE_LABEL + MODE + BATCH + SAMPLE + GENE + SOURCE + TARGET)

_PUNCTUATION = re.compile(r"[\W_]+")


def key(heading: str) -> str:
    """A heading without case, spaces or punctuation: 'Gene target' and 'gene_target' are one."""
    return _PUNCTUATION.sub("", heading).casefold()


def find(header: Sequence[str], words: Iterable[str]) -> list[int]:
    """The positions of the headings that are among ``words``, in the order of the words."""
    rank = {word: place for place, word in reversed(list(enumerate(words)))}
    keys = list(map(key, header))
    return sorted((place for place, word in enumerate(keys) if word in rank), key=lambda place: rank[keys[place]])


def named(header: Sequence[str], wanted: str) -> list[int]:
    """The positions of a heading that the user named: as written, or else loosely."""
    return [place for place, heading in enumerate(header) if heading == wanted] or find(header, [key(wanted)])


def require(header: Sequence[str], wanted: str, flag: str, where: str) -> int:
    """The position of the heading that ``flag`` names."""
    if not (found := named(header, wanted)):
        there = examples(filter(None, header), 12) or "none"
        raise InputError(f"{flag} {wanted}: {where} has no such column; its columns of annotation are: {there}")
    return found[0]

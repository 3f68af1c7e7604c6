"""The column names that the readers know, each list in order of preference, and how to look them up in a header."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from rids_torch.errors import InputError
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import examples


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


LABEL = _words(
    "perturbation perturbations perturbed perturbedgene perturbedgenes genetarget targetgene targetgenename "
    "perturbationname pert condition genotype genotypevariation strain mutant knockout label"
)
# These name the column of labels in a design, but may as well name the column of genes in an expression table.
LOOSE_LABEL = _words(
    "target gene genes guidetarget guideidentity guideids guideid guide sgrna grna featurecall treatment group"
)
MODE = _words("mode perturbationmode")
BATCH = _words("batch batches batchid")
CELL_BATCH = _words("replicate rep")
LANE = _words("gemgroup gemwell lane laneid lane10x 10xlane")
GUIDE = _words("guide guides guideid guideids guideidentity guidename sgrna sgrnaid grna grnaid featurecall")
SERIES = _words("series")
TIME = _words("time timepoint")
LIKE_TIME = (*TIME, *_words("times timepoints timemin timeh minutes hour hours day days"))
REPEAT = _words("replicate replicates rep repeat")
SAMPLE = _words("sample samples sampleid samplename id name cell cellid barcode cellbarcode index unnamed0 rownames")
ABOUT_SAMPLES = LIKE_TIME + _words(
    "replicate replicates rep repeat dose plate well lane run experiment date donor passage "
    "gemgroup ncounts ngenes ncells totalcounts librarysize notes note comment comments control iscontrol series "
    "context unit"
)
SYMBOL = _words(
    "symbol symbols genesymbol genesymbols genename genenames featurename hgncsymbol externalgenename name "
    "mgisymbol symbolfromthegenemap"
)
_GENE_ID = _words(
    "gene genes geneid geneids feature featureid ensembl ensemblid ensemblgeneid probe probeid idref orf locustag"
)
GENE = (*_GENE_ID, *SYMBOL)
ABOUT_GENES = _words("chr chromosome start end strand length genelength entrez entrezid gc gweight description")
SOURCE = _words("source regulator regulators tf tfs transcriptionfactor transcriptionfactors from sourcegene")
TARGET = _words("target targets targetgene to tg gene")
KNOWN = frozenset(LABEL + LOOSE_LABEL + MODE + BATCH + SAMPLE + GENE + SOURCE + TARGET)

_PUNCTUATION = re.compile(r"[\W_]+")


def key(column_name: str) -> str:
    """Normalise a column name by dropping case, spaces and punctuation: 'Gene target' and 'gene_target' are equal."""
    return _PUNCTUATION.sub("", column_name).casefold()


def from_options(options: ReadOptions) -> list[str]:
    """Return the normalised names of the columns that the options choose."""
    named = (options.column, options.batch, *(options.batch or "").split(","), options.time)
    return [*map(key, filter(None, named)), *factors_from_options(options)]


def factors_from_options(options: ReadOptions) -> list[str]:
    """Return the normalised names of the columns given as a context, a unit, a further batch or a covariate."""
    named = (options.context, options.unit, *(options.covariate or ()))
    return [key(name) for name in named if name]


def find(header: Sequence[str], words: Iterable[str]) -> list[int]:
    """Return the indices of the columns whose normalised names are among ``words``, in the order of the words."""
    rank = {word: index for index, word in reversed(list(enumerate(words)))}
    keys = list(map(key, header))
    return sorted((index for index, word in enumerate(keys) if word in rank), key=lambda index: rank[keys[index]])


def named(header: Sequence[str], wanted: str) -> list[int]:
    """Return the indices of the columns that the user named: exact matches, or else normalised ones."""
    return [index for index, column_name in enumerate(header) if column_name == wanted] or find(header, [key(wanted)])


def require(header: Sequence[str], wanted: str, flag: str, table_name: str) -> int:
    """Return the index of the column that the option ``flag`` names, or raise an error that lists the columns."""
    if not (found := named(header, wanted)):
        available = examples(filter(None, header), 12) or "none"
        raise InputError(
            f"{flag} {wanted}: {table_name} has no such column; its columns of annotation are: {available}"
        )
    return found[0]

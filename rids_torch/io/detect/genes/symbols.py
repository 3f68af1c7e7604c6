"""The genes of a study: which names they go by, and one column for each."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.genes.names import id_and_symbol, without_version
from rids_torch.io.detect.labels.parser import LabelParser
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.names import gene_name, is_date
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.wording import count, examples

_JOINED_SHARE = 0.25  # StringTie leaves the genes that it assembled without a symbol, and they may be the most
_ENSEMBL = re.compile(r"ENS[A-Z]*G\d+|FBgn\d+|WBGene\d+")


def gene_names(matrix: Matrix, labels: Sequence[str], options: ReadOptions, notes: list[str]) -> list[str]:
    """A name per column, of the kind that the labels use. Empty where a column has none."""
    check_size(matrix.name, len(matrix.genes), "genes", "keep the expressed genes, or check --genes-in")
    written = _symbols(matrix, labels, options, notes) or matrix.genes
    if options.symbols is None:
        written = _halves(written, labels, notes)
    names = [gene_name(name) for name in written]
    if restored := [f"{old} → {new}" for old, new in zip(written, names, strict=True) if old != new and is_date(old)]:
        notes.append(f"Restored gene names that a spreadsheet had turned into dates: {examples(restored)}.")
    if dates := [place for place, name in enumerate(names) if is_date(name)]:
        notes.append(
            f"Gene names that a spreadsheet turned into dates are kept as they are, since each may stand for "
            f"several genes: {examples(names[place] for place in dates)}. Correct them in the file."
        )
        seen: Counter[str] = Counter()
        for place in dates:
            seen[names[place]] += 1
            names[place] += f" ({seen[names[place]]})" if seen[names[place]] > 1 else ""
    if repeated := [name for name, times in Counter(names).items() if name and times > 1]:
        notes.append(
            f"Averaged the copies of {count(len(repeated), 'gene')} named more than once: {examples(repeated)}."
        )
    if "" in names:
        notes.append(f"Left out {count(names.count(''), 'gene')} without a name.")
    return names


def _symbols(matrix: Matrix, labels: Sequence[str], options: ReadOptions, notes: list[str]) -> list[str] | None:
    titles = list(matrix.about_genes)
    if options.symbols is not None:
        if options.symbols.casefold() == "none":
            return None
        title = titles[headings.require(titles, options.symbols, "--symbols", f"the gene table of {matrix.name}")]
    else:
        candidates = [titles[place] for place in headings.find(titles, headings.SYMBOL + headings.GENE)]
        if not candidates:
            return None
        title = max(candidates, key=lambda title: _matches(matrix.about_genes[title], labels))
        gain = _matches(matrix.about_genes[title], labels) - _matches(matrix.genes, labels)
        ids_that_no_label_uses = _ENSEMBL.match(matrix.genes[0]) and not any(map(_ENSEMBL.match, labels))
        better = gain > 0 or (gain == 0 and ids_that_no_label_uses)
        if not better or list(matrix.about_genes[title]) == matrix.genes:
            return None
        notes.append(Decision("genes", f"Genes go by their '{title}'", "the labels do", "--symbols none"))
    return _one_gene_a_symbol(matrix.genes, matrix.about_genes[title])


def _halves(names: list[str], labels: Sequence[str], notes: list[str]) -> list[str]:
    """Of names such as id|symbol, the half that the labels use; the symbol if they use neither."""
    pairs = [id_and_symbol(name) for name in names]
    joined = {name for name, pair in zip(names, pairs, strict=True) if pair}
    if len(joined) < _JOINED_SHARE * len(names) or not joined.isdisjoint(labels):
        return names
    ids, symbols = ([pair[half] if pair else name for name, pair in zip(names, pairs, strict=True)] for half in (0, 1))
    by_id = _matches(ids, labels) > _matches(symbols, labels)
    halves = _one_gene_a_symbol(names, ids) if by_id else _one_gene_a_symbol(ids, symbols)
    old, new = next(pair for pair in zip(names, halves, strict=True) if pair[0] in joined)
    choice = f"Genes go by half of their names ({old} → {new})"
    notes.append(Decision("genes", choice, "each joins an id to a symbol", "--symbols none"))
    return halves


def _one_gene_a_symbol(genes: Sequence[str], symbols: Iterable[str]) -> list[str]:
    """Genes that share a symbol are still different genes: the first takes it, and the others keep their ids."""
    owners: dict[str, str] = {}
    names = []
    for gene, symbol in zip(genes, symbols, strict=True):
        owner = owners.setdefault(symbol, gene)
        names.append(symbol if owner == gene and not is_missing(symbol) else gene)
    return names


def _matches(genes: Sequence[str] | np.ndarray, labels: Sequence[str]) -> int:
    parser = LabelParser(genes)
    return len({gene for label in labels for gene, _ in parser.parse(label) or ()} & set(genes))


def align_genes(names: list[list[str]], files: list[str], notes: list[str]) -> tuple[list[str], list[np.ndarray]]:
    """The genes of all files, and for each file the place of each column among them, −1 for one without a name."""
    if len(names) > 1:  # files from different releases of an annotation differ in the versions of their ids
        spellings: dict[str, str] = {}
        names = [[spellings.setdefault(without_version(name), name) for name in some] for some in names]
    genes = list(dict.fromkeys(name for some in names for name in some if name))
    if not genes:
        raise InputError(f"{files[0]} names no genes; add a header, or check --genes-in")
    shared = set(genes).intersection(*names)
    if not shared:
        starts = "; ".join(f"{file} has {examples(some, 3)}" for file, some in zip(files, names, strict=True))
        raise InputError(f"the files share no gene ({starts}); name the genes alike in all of them")
    if partial := [gene for gene in genes if gene not in shared]:
        notes.append(
            f"Not in every file, and missing in the others: {count(len(partial), 'gene')} ({examples(partial)})."
        )
    places = {gene: place for place, gene in enumerate(genes)}
    return genes, [np.array([places.get(name, -1) for name in some]) for some in names]

"""Choose between gene ids and symbols, and align the genes of several files."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from rids_torch.errors import InputError
from rids_torch.gene_names import id_and_symbol, without_version
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix, zero_filled
from rids_torch.io.formats.names import gene_name, is_date
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.notes import Decision
from rids_torch.sheet.grammar import LabelParser
from rids_torch.wording import count, examples

_JOINED_FRACTION = 0.25  # StringTie leaves the genes that it assembled without a symbol, and they may be the most
_CLEARLY_HIGHER = 10  # times; the earlier gene is then all but silent, and noise has not decided the name
_ENSEMBL = re.compile(r"ENS[A-Z]*G\d+|FBgn\d+|WBGene\d+")


class Abundance:
    """How strongly the genes are expressed over all files of a study. It reads the values only when it is asked."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self._matrices = matrices

    @cached_property
    def of_genes(self) -> dict[str, float]:
        """Each gene's sum over the first block of samples that has it, which for most studies is all of them."""
        total: dict[str, float] = defaultdict(float)
        for matrix in self._matrices:
            sums = np.full(len(matrix.genes), np.nan)
            for _, columns, block in matrix.blocks():
                sums[columns] = np.asarray(abs(zero_filled(block)).sum(axis=0)).ravel()
                if not np.isnan(sums).any():
                    break
            for gene, value in zip(matrix.genes, np.nan_to_num(sums), strict=True):
                total[gene] += value
        return total


def gene_names(
    matrix: Matrix, labels: Sequence[str], abundance: Abundance, options: ReadOptions, notes: list[str]
) -> list[str]:
    """Return a name for each column, of the kind that the labels use; "" where a column has none."""
    check_size(matrix.name, len(matrix.genes), "genes", "keep the expressed genes, or check --genes-in")

    def expression(column: int) -> float:
        return abundance.of_genes[matrix.genes[column]]

    symbols = _symbols(matrix, labels, options, notes)
    written = matrix.genes if symbols is None else _unique_symbols(matrix.genes, list(symbols), expression)
    if options.symbols is None:
        written = _split_joined_names(written, labels, expression, notes)
    names = [gene_name(name) for name in written]
    if restored := [f"{old} → {new}" for old, new in zip(written, names, strict=True) if old != new and is_date(old)]:
        notes.append(f"Restored gene names that a spreadsheet had turned into dates: {examples(restored)}.")
    if dates := [index for index, name in enumerate(names) if is_date(name)]:
        notes.append(
            f"Gene names that a spreadsheet turned into dates are kept as they are, since each may stand for "
            f"several genes: {examples(names[index] for index in dates)}. Correct them in the file."
        )
        seen: Counter[str] = Counter()
        for index in dates:
            seen[names[index]] += 1
            names[index] += f" ({seen[names[index]]})" if seen[names[index]] > 1 else ""
    if repeated := [name for name, copies in Counter(names).items() if name and copies > 1]:
        notes.append(
            f"Averaged the copies of {count(len(repeated), 'gene')} named more than once: {examples(repeated)}."
        )
    if "" in names:
        notes.append(f"Left out {count(names.count(''), 'gene')} without a name.")
    return names


def _symbols(matrix: Matrix, labels: Sequence[str], options: ReadOptions, notes: list[str]) -> np.ndarray | None:
    """Return the names in the symbol column that was given or that fits the labels best; None to keep the ids."""
    header = list(matrix.gene_metadata)
    if options.symbols is not None:
        if options.symbols.casefold() == "none":
            return None
        column = header[headings.require(header, options.symbols, "--symbols", f"the gene table of {matrix.name}")]
    else:
        candidates = [header[index] for index in headings.find(header, headings.SYMBOL + headings.GENE)]
        if not candidates:
            return None
        column = max(candidates, key=lambda column: _count_targets(matrix.gene_metadata[column], labels))
        gain = _count_targets(matrix.gene_metadata[column], labels) - _count_targets(matrix.genes, labels)
        ids_that_no_label_uses = _ENSEMBL.match(matrix.genes[0]) and not any(map(_ENSEMBL.match, labels))
        better = gain > 0 or (gain == 0 and ids_that_no_label_uses)
        if not better or list(matrix.gene_metadata[column]) == matrix.genes:
            return None
        notes.append(Decision("genes", f"Genes go by their '{column}'", "the labels do", "--symbols none"))
    return matrix.gene_metadata[column]


def _split_joined_names(
    names: list[str], labels: Sequence[str], expression: Callable[[int], float], notes: list[str]
) -> list[str]:
    """Reduce names such as id|symbol to the half that the labels use; to the symbol if they use neither."""
    pairs = [id_and_symbol(name) for name in names]
    joined = {name for name, pair in zip(names, pairs, strict=True) if pair}
    if len(joined) < _JOINED_FRACTION * len(names) or not joined.isdisjoint(labels):
        return names
    ids, symbols = ([pair[half] if pair else name for name, pair in zip(names, pairs, strict=True)] for half in (0, 1))
    by_id = _count_targets(ids, labels) > _count_targets(symbols, labels)
    halves = _unique_symbols(names, ids, expression) if by_id else _unique_symbols(ids, symbols, expression)
    old, new = next(pair for pair in zip(names, halves, strict=True) if pair[0] in joined)
    choice = f"Genes go by half of their names ({old} → {new})"
    notes.append(Decision("genes", choice, "each joins an id to a symbol", "--symbols none"))
    return halves


def _unique_symbols(genes: Sequence[str], symbols: Sequence[str], expression: Callable[[int], float]) -> list[str]:
    """Give a symbol to the first gene that has it, unless another is clearly more highly expressed.

    The others are different genes, and keep their ids.
    """
    owners: dict[str, int] = {}
    for column, symbol in enumerate(symbols):
        if not is_missing(symbol):
            rival = owners.setdefault(symbol, column)
            if genes[rival] != genes[column] and expression(column) > _CLEARLY_HIGHER * expression(rival):
                owners[symbol] = column
    owned = {symbol: genes[column] for symbol, column in owners.items()}
    return [symbol if owned.get(symbol) == gene else gene for gene, symbol in zip(genes, symbols, strict=True)]


def _count_targets(genes: Sequence[str] | np.ndarray, labels: Sequence[str]) -> int:
    """Count the genes that some label names."""
    parser = LabelParser(genes)
    return len({gene for label in labels for gene, _ in parser.parse(label) or ()} & set(genes))


def align_genes(names: list[list[str]], files: list[str], notes: list[str]) -> tuple[list[str], list[np.ndarray]]:
    """Return the genes of all files, and for each file its columns' indices among them (−1 without a name)."""
    if len(names) > 1:  # files from different releases of an annotation differ in the versions of their ids
        spellings: dict[str, str] = {}
        names = [[spellings.setdefault(without_version(name), name) for name in file_genes] for file_genes in names]
    genes = list(dict.fromkeys(name for file_genes in names for name in file_genes if name))
    if not genes:
        raise InputError(f"{files[0]} names no genes; add a header, or check --genes-in")
    shared = set(genes).intersection(*names)
    if not shared:
        starts = "; ".join(
            f"{file} has {examples(file_genes, 3)}" for file, file_genes in zip(files, names, strict=True)
        )
        raise InputError(f"the files share no gene ({starts}); name the genes alike in all of them")
    if partial := [gene for gene in genes if gene not in shared]:
        notes.append(
            f"Not in every file, and missing in the others: {count(len(partial), 'gene')} ({examples(partial)})."
        )
    index_of = {gene: index for index, gene in enumerate(genes)}
    return genes, [np.array([index_of.get(name, -1) for name in file_genes]) for file_genes in names]

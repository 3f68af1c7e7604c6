"""Interpret an edge list: which columns name the genes, and what the others say of each edge."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name, tidy
from rids_torch.io.formats.numbers import is_missing, is_number
from rids_torch.io.formats.table import HEAD_ROWS, Table
from rids_torch.wording import count, examples

WEIGHT = ("weight", "prior", "confidence", "probability", "score", "importance", "value", "strength")
SCORE = ("score", "importance", "confidence", "probability", "weight", "value", "strength")
TRUTH = ("edge", "gold", "truth", "true", "label", "interaction", "isedge", "present")
SIGN = ("sign", "effect", "regulation", "mor", "type", "direction", "mode")
NAME = (*headings.SOURCE, *headings.GENE, "id")
_ENTITIES = ("entitya", "entityb", "participanta", "participantb")  # SIGNOR and Pathway Commons
_COLUMN_NAMES = frozenset(
    (*NAME, *headings.TARGET, *WEIGHT, *TRUTH, *SIGN, "gene1", "gene2", "node1", "node2", *_ENTITIES)
)
# Those left out may as well be names of genes, so two of them do not make a header.
_UNAMBIGUOUS_NAMES = _COLUMN_NAMES - {"gene1", "gene2", "node1", "node2", "tg", "tf", "to"}
_VALUE = re.compile(r"[-+]?(?:[01]|\d*\.\d+)?")  # not any whole number, which may be an Entrez id
# What the third column of a gold standard may say: whether there is an edge, and its sign.
EDGE_WORDS = {
    word: edge_and_sign
    for words, edge_and_sign in {
        "true yes y t x wahr vrai ? +- +/- unknown dual": (1, 0),
        "false no n f falsch faux": (0, 0),
        "+ '+ +1 activation activates activator positive up": (1, 1),
        "- '- − – repression represses repressor inhibition inhibits negative down dn": (1, -1),
    }.items()
    for word in words.split()
}


def has_edge_header(rows: list[list[str]]) -> bool:
    """Return whether an edge list has a header: known column names, or a word above a column of numbers or signs."""
    first, below = rows[0], rows[1:]
    if sum(headings.key(cell) in _UNAMBIGUOUS_NAMES for cell in first) > 1:
        return True
    third = first[2] if len(first) > 2 else ""
    values_below = bool(below) and len(below[-1]) > 2 and _is_edge_value(below[-1][2])
    if third and values_below:
        return not (_is_edge_value(third) or is_missing(third))
    recurs_below = any(cell in first[:2] for row in below for cell in row)
    return all(map(_looks_like_column_name, first[:2])) and not recurs_below


def _looks_like_column_name(cell: str) -> bool:
    """Return whether a cell is a known column name or a phrase around one. With a digit, as in gene_7, it is a gene."""
    if headings.key(cell) in _COLUMN_NAMES:
        return True
    words = re.split("[ _]", cell.casefold())
    return not re.search(r"\d", cell) and not _COLUMN_NAMES.isdisjoint(words)


def _is_edge_value(cell: str) -> bool:
    return is_number(cell) or cell.casefold() in EDGE_WORDS


def edge_pairs(table: Table, *, may_be_empty: bool = False) -> tuple[pd.DataFrame, list[int]]:
    """Return the ``source`` and ``target`` of each row, and the indices of the other columns."""
    header = table.header
    if len(header) < 2 or not (len(table) or may_be_empty):
        raise InputError(f"{table.name} lists no edges; give a regulator and a target on each line")
    indices = list(range(len(header)))
    if len(header) > 2 and any(header) and headings.key(header[0]) in ("", "unnamed0", "index", "rank"):
        indices.pop(0)  # row numbers
    sources = headings.find(header, headings.SOURCE)[:1]
    targets = headings.find(header, headings.TARGET)[:1]
    other_columns = [index for index in indices if index not in sources + targets]
    first = sources[0] if sources else other_columns.pop(0)
    second = targets[0] if targets else other_columns.pop(0)
    head = table.head()
    with_values = [index for index in (first, second) if all(map(_VALUE.fullmatch, head.text(index)))]
    square = len(table) > 2 and set(head.text(0)) == set(header[1 : HEAD_ROWS + 1])
    if square or (len(with_values) == 1 and len(table) > 1):
        values = head.text((with_values or [second])[0])
        raise InputError(
            f"{table.name} has values where gene names should be ({examples(values, 3)}); "
            "give a line per edge, in the order regulator, target, value, and not a matrix"
        )
    names = {"source": table.text(first, gene_name), "target": table.text(second, gene_name)}
    if (blank := (names["source"] == "") | (names["target"] == "")).any():
        row = int(blank.argmax())
        seen = examples([names["source"][row] or names["target"][row]])
        raise InputError(f"{table.location(row)} ({seen}) lacks a regulator or a target; complete or remove it")
    return pd.DataFrame(names), other_columns


def count_genes(names: Iterable[str], gene_index: NameIndex) -> int:
    """Count the distinct names that match a gene of the study."""
    return sum(gene_index.find(name) is not None for name in set(names))


def value_column(table: Table, other_columns: list[int], words: tuple[str, ...]) -> int | None:
    """Choose the column that the earliest of ``words`` names, or else the first that holds values."""
    if by_name := [index for index in headings.find(table.header, words) if index in other_columns]:
        return by_name[0]
    head = table.head()
    return next(
        (index for index in other_columns if not table.header[index] or any(map(_is_edge_value, head.text(index)))),
        None,
    )


def holds_edge_words(table: Table, column: int) -> bool:
    """Return whether a column states edges in words or symbols, such as 'yes' or '+', and not only in numbers."""
    cells = table.body.iloc[:, column]
    if cells.dtype.kind in "iuf":
        return False
    return any(tidy(cell).casefold() in EDGE_WORDS for cell in cells.unique()[:HEAD_ROWS])


def finite_values(table: Table, column: int, what: str) -> np.ndarray:
    """Parse a column as numbers, and refuse any that is missing or infinite. ``what`` names them in the message."""
    values = table.numbers([column])[:, 0]
    if not (finite := np.isfinite(values)).all():
        raise InputError(f"{table.location(int(finite.argmin()))} has no finite {what}; give one, or remove the line")
    return values


def parse_edges_and_signs(table: Table, column: int, *, signed: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Parse a column into whether each row is an edge (0 or 1) and its sign (−1, +1, or 0 for unknown).

    Numbers carry a sign only if ``signed`` is set or one of them is negative.
    """
    is_word = np.zeros(len(table), dtype=bool)
    edge, sign = np.zeros((2, len(table)), dtype=np.int64)
    if holds_edge_words(table, column):
        codes, words = pd.factorize(table.text(column, str.casefold))
        is_word = np.array([word in EDGE_WORDS for word in words])[codes]
        edge, sign = np.array([EDGE_WORDS.get(word, (0, 0)) for word in words])[codes].T.copy()
    values = finite_values(table.rows(~is_word), column, "0, 1, + or −")
    edge[~is_word] = values != 0
    if signed or (values < 0).any():
        sign[~is_word] = np.sign(values)
    return edge, sign


def distinct_pairs(pairs: pd.DataFrame, column: str, name: str) -> pd.DataFrame:
    """Drop repeated edges, and refuse a pair that is listed with different values in ``column``."""
    pairs = pairs.drop_duplicates(["source", "target", column], ignore_index=True)
    if (conflicting := pairs.duplicated(["source", "target"])).any():
        some = pairs[conflicting].head(3)
        raise InputError(
            f"{name} lists {count(int(conflicting.sum()), 'pair')} again with another value "
            f"({examples(some['source'] + ' → ' + some['target'])}); keep one line for each pair"
        )
    return pairs

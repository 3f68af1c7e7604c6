"""A table with a row an edge: which columns name the genes, and what the others say of each edge."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name, tidy
from rids_torch.io.formats.numbers import is_missing, is_number
from rids_torch.io.formats.table import Table
from rids_torch.wording import count, examples

WEIGHT = ("weight", "prior", "confidence", "probability", "score", "importance", "value", "strength")
SCORE = ("score", "importance", "confidence", "probability", "weight", "value", "strength")
TRUTH = ("edge", "gold", "truth", "true", "label", "interaction", "isedge", "present")
SIGN = ("sign", "effect", "regulation", "mor", "type", "direction", "mode")
NAME = (*headings.SOURCE, *headings.GENE, "id")
_ENTITIES = ("entitya", "entityb", "participanta", "participantb")  # SIGNOR and Pathway Commons
_HEADINGS = frozenset((*NAME, *headings.TARGET, *WEIGHT, *TRUTH, *SIGN, "gene1", "gene2", "node1", "node2", *_ENTITIES))
# These may as well be names of genes, so two of them do not make a header.
_SURE_HEADINGS = _HEADINGS - {"gene1", "gene2", "node1", "node2", "tg", "tf", "to"}
_FIRST_CELLS = 100  # enough of a column to see what it holds
_VALUE = re.compile(r"[-+]?(?:[01]|\d*\.\d+)?")  # not any whole number, which may be an Entrez id
# What the third column of a gold standard may say: whether there is an edge, and its sign.
VERDICTS = {
    word: verdict
    for words, verdict in {
        "true yes y t x wahr vrai ? +- +/- unknown dual": (1, 0),
        "false no n f falsch faux": (0, 0),
        "+ '+ +1 activation activates activator positive up": (1, 1),
        "- '- − – repression represses repressor inhibition inhibits negative down": (1, -1),
    }.items()
    for word in words.split()
}


def has_edge_header(rows: list[list[str]]) -> bool:
    """Known headings, or a word on top of a column of numbers or signs."""
    first, below = rows[0], rows[1:]
    if sum(headings.key(cell) in _SURE_HEADINGS for cell in first) > 1:
        return True
    third = first[2] if len(first) > 2 else ""
    values_below = bool(below) and len(below[-1]) > 2 and _is_value(below[-1][2])
    if third and values_below:
        return not (_is_value(third) or is_missing(third))
    recurs_below = any(cell in first[:2] for row in below for cell in row)
    return all(map(_like_heading, first[:2])) and not recurs_below


def _like_heading(cell: str) -> bool:
    """A known heading, or a phrase around one. With a digit, as in gene_7, the phrase is a name."""
    if headings.key(cell) in _HEADINGS:
        return True
    words = re.split("[ _]", cell.casefold())
    return not re.search(r"\d", cell) and not _HEADINGS.isdisjoint(words)


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.casefold() in VERDICTS


def edge_pairs(table: Table, *, may_be_empty: bool = False) -> tuple[pd.DataFrame, list[int]]:
    """The two columns of names, and the positions of the other columns."""
    header = table.header
    if len(header) < 2 or not (len(table) or may_be_empty):
        raise InputError(f"{table.name} lists no edges; give a regulator and a target on each line")
    places = list(range(len(header)))
    if len(header) > 2 and any(header) and headings.key(header[0]) in ("", "unnamed0", "index", "rank"):
        places.pop(0)  # row numbers
    sources = headings.find(header, headings.SOURCE)[:1]
    targets = headings.find(header, headings.TARGET)[:1]
    free = [place for place in places if place not in sources + targets]
    first = sources[0] if sources else free.pop(0)
    second = targets[0] if targets else free.pop(0)
    top = _top(table)
    valued = [place for place in (first, second) if all(map(_VALUE.fullmatch, top.text(place)))]
    square = len(table) > 2 and set(top.text(0)) == set(header[1 : _FIRST_CELLS + 1])
    if square or (len(valued) == 1 and len(table) > 1):
        raise InputError(
            f"{table.name} has values where gene names should be ({examples(top.text((valued or [second])[0]), 3)}); "
            "give a line per edge, in the order regulator, target, value, and not a matrix"
        )
    names = {"source": table.text(first, gene_name), "target": table.text(second, gene_name)}
    if (blank := (names["source"] == "") | (names["target"] == "")).any():
        row = int(blank.argmax())
        seen = examples([names["source"][row] or names["target"][row]])
        raise InputError(f"{table.where(row)} ({seen}) lacks a regulator or a target; complete or remove it")
    return pd.DataFrame(names), free


def _top(table: Table) -> Table:
    return table.rows(np.arange(len(table)) < _FIRST_CELLS)


def value_column(table: Table, rest: list[int], words: tuple[str, ...]) -> int | None:
    """The column with the best of the headings, or else the first that holds values."""
    if headed := [place for place in headings.find(table.header, words) if place in rest]:
        return headed[0]
    top = _top(table)
    return next((place for place in rest if not table.header[place] or any(map(_is_value, top.text(place)))), None)


def in_words(table: Table, column: int) -> bool:
    cells = table.body.iloc[:, column]
    if cells.dtype.kind in "iuf":
        return False
    return any(tidy(cell).casefold() in VERDICTS for cell in cells.unique()[:_FIRST_CELLS])


def finite_values(table: Table, column: int, what: str) -> np.ndarray:
    values = table.numbers([column])[:, 0]
    if not (finite := np.isfinite(values)).all():
        raise InputError(f"{table.where(int(finite.argmin()))} has no finite {what}; give one, or remove the line")
    return values


def verdicts(table: Table, column: int, *, signed: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is an edge, and its sign. Numbers carry a sign only in a column that has a negative one."""
    worded = np.zeros(len(table), dtype=bool)
    edge, sign = np.zeros((2, len(table)), dtype=np.int64)
    if in_words(table, column):
        codes, words = pd.factorize(table.text(column, str.casefold))
        worded = np.array([word in VERDICTS for word in words])[codes]
        edge, sign = np.array([VERDICTS.get(word, (0, 0)) for word in words])[codes].T.copy()
    values = finite_values(table.rows(~worded), column, "0, 1, + or −")
    edge[~worded] = values != 0
    if signed or (values < 0).any():
        sign[~worded] = np.sign(values)
    return edge, sign


def distinct_pairs(pairs: pd.DataFrame, column: str, name: str) -> pd.DataFrame:
    pairs = pairs.drop_duplicates(["source", "target", column], ignore_index=True)
    if (clash := pairs.duplicated(["source", "target"])).any():
        some = pairs[clash].head(3)
        raise InputError(
            f"{name} lists {count(int(clash.sum()), 'pair')} again with another value "
            f"({examples(some['source'] + ' → ' + some['target'])}); keep one line for each pair"
        )
    return pairs

"""The lists that go with a study: regulators, prior edges, gold standards and ranked edges."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.formats import headings
from rids_torch.formats.names import gene_name, tidy
from rids_torch.formats.numbers import is_missing, is_number
from rids_torch.formats.table import Table, TableSource, read_table
from rids_torch.study.dataset import Dataset
from rids_torch.study.labels import is_control
from rids_torch.study.names import NameIndex
from rids_torch.wording import count, examples

_WEIGHT = ("weight", "prior", "confidence", "probability", "score", "importance", "value", "strength")
_SCORE = ("score", "importance", "confidence", "probability", "weight", "value", "strength")
_TRUTH = ("edge", "gold", "truth", "true", "label", "interaction", "isedge", "present")
_SIGN = ("sign", "effect", "regulation", "mor", "type", "direction", "mode")
_NAME = (*headings.SOURCE, *headings.GENE, "id")
_HEADINGS = frozenset((*_NAME, *headings.TARGET, *_WEIGHT, *_TRUTH, *_SIGN, "gene1", "gene2", "node1", "node2"))
# These may as well be names of genes, so two of them do not make a header.
_SURE_HEADINGS = _HEADINGS - {"gene1", "gene2", "node1", "node2", "tg", "tf", "to"}
_FIRST_CELLS = 100  # enough of a column to see what it holds
_VALUE = re.compile(r"[-+]?(?:[01]|\d*\.\d+)?")  # not any whole number, which may be an Entrez id
# What the third column of a gold standard may say: whether there is an edge, and its sign.
_VERDICTS = {
    word: verdict
    for words, verdict in {
        "true yes y t x wahr vrai ? +- +/- unknown dual": (1, 0),
        "false no n f falsch faux": (0, 0),
        "+ '+ +1 activation activates activator positive up": (1, 1),
        "- '- − – repression represses repressor inhibition inhibits negative down": (1, -1),
    }.items()
    for word in words.split()
}


def read_regulators(source: TableSource | Iterable[str], dataset: Dataset) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The listed genes that are measured or perturbed, in the list's order, and notes on the rest."""
    index, notes = NameIndex((*dataset.genes, *dataset.unmeasured)), []
    if isinstance(source, str | os.PathLike | pd.DataFrame):

        def has_header(rows: list[list[str]]) -> bool:
            return bool(headings.find(rows[0], _NAME)) and not any(map(index.find, rows[0]))

        table = read_table(source, what="regulator", is_entry=is_control, has_header=has_header)
        name, notes, listed = table.name, list(table.notes), _listed(table, index)
    elif isinstance(source, Iterable):
        given = sorted(source, key=str) if isinstance(source, set | frozenset) else source
        name, listed = "the regulator list", [gene_name(tidy(item)) for item in given]
    else:
        raise InputError(f"the regulators must be a path or a list of names, not {type(source).__name__}")
    matches = {item: index.find(item) for item in listed if item}
    if not matches:
        raise InputError(f"{name} is empty; list one gene a line, or leave out --regulators")
    found = tuple(dict.fromkeys(filter(None, matches.values())))
    if not found:
        raise InputError(
            f"none of the {count(len(matches), 'name')} in {name} ({examples(matches, 3)}) is a gene of the data "
            f"({examples(dataset.genes, 3)}); use the same kind of name in both, or check --symbols"
        )
    if absent := [item for item, match in matches.items() if match is None]:
        notes.append(
            f"{len(matches) - len(absent):,} of {count(len(matches), 'name')} in {name} are in the data; "
            f"left out {examples(absent)}."
        )
    return found, (*notes, *_case_note(matches, name))


def _listed(table: Table, index: NameIndex) -> list[str]:
    """The column headed as regulators, or else the one that names most genes; or all of a single row."""
    columns = [list(table.text(place, gene_name)) for place in range(len(table.header))]
    if len(table) == 1 and not any(table.header):
        return [column[0] for column in columns]
    hits = [sum(index.find(name) is not None for name in set(column)) for column in columns]
    headed = [place for place in headings.find(table.header, headings.SOURCE) if hits[place]]
    if headed:
        return columns[headed[0]]
    columns_of_genes = sum(hit > len(table) / 2 for hit in hits)
    columns_differ = len(set(map(tuple, columns))) > 1
    if columns_of_genes > 1 and columns_differ:
        raise InputError(f"{table.name} has genes in several columns; list one a line, or head one column 'regulator'")
    return columns[int(np.argmax(hits))] if columns else []


def _case_note(matches: dict[str, str | None], name: str) -> list[str]:
    changed = [f"{item} → {match}" for item, match in matches.items() if match not in (None, item)]
    return [f"Matched despite their spelling in {name}: {examples(changed)}."] if changed else []


def read_prior(source: TableSource, dataset: Dataset) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """``source``, ``target`` and ``weight`` of the prior edges that the data can have, and notes on the rest.

    A bare pair has weight 1, and + and − stand for 1 and −1.
    """
    table, pairs, rest = _pairs(source, "prior")
    column = _column(table, rest, (*_WEIGHT, *_TRUTH, *_SIGN))
    if column is None:
        pairs["weight"] = 1.0
    elif _in_words(table, column):
        edge, sign = _verdicts(table, column)
        pairs["weight"] = np.where(sign, sign, edge).astype(float)
    else:
        pairs["weight"] = _finite(table, column, "weight")
    index, notes = NameIndex((*dataset.genes, *dataset.unmeasured)), list(table.notes)
    matches = {name: index.find(name) for name in pd.unique(pairs[["source", "target"]].to_numpy().ravel())}
    named = pairs.assign(source=pairs["source"].map(matches), target=pairs["target"].map(matches))
    known = named["source"].notna() & named["target"].isin(dataset.genes)
    if not known.any():
        raise InputError(
            f"none of the {count(len(pairs), 'edge')} in {table.name} (between {examples(matches, 4)}) joins genes of "
            f"the data ({examples(dataset.genes, 3)}); use the same kind of name in both, or check --symbols"
        )
    if not known.all():
        lost = pairs[~known].head(3)
        notes.append(
            f"{known.sum():,} of {count(len(pairs), 'edge')} in {table.name} join genes of the data; "
            f"left out the others, such as {examples(lost['source'] + ' → ' + lost['target'])}."
        )
    if (loops := known & (named["source"] == named["target"])).any():
        notes.append(f"Left out {count(int(loops.sum()), 'edge')} from a gene to itself in {table.name}.")
    return _distinct(named[known & ~loops], "weight", table.name), (*notes, *_case_note(matches, table.name))


def read_gold(source: TableSource) -> pd.DataFrame:
    """``source``, ``target``, ``edge`` (0 or 1) and ``sign`` (−1, +1, or 0 for unknown), a row per listed pair.

    The third column holds 0 and 1, or + and −, or signed weights. A bare list of pairs holds the true edges.
    """
    table, pairs, rest = _pairs(source, "gold standard")
    column = _column(table, rest, (*_TRUTH, *_SIGN, *_WEIGHT))
    pairs["edge"], pairs["sign"] = (1, 0) if column is None else _verdicts(table, column)
    signs = [place for place in headings.find(table.header, _SIGN) if place in rest]
    if signs and (true := pairs["edge"].to_numpy() == 1).any():
        known = true & (table.text(signs[0], _sign_or_blank) != "")
        pairs.loc[known, "sign"] = _verdicts(table.rows(known), signs[0], signed=True)[1]
    if not (repeated := pairs.duplicated(["source", "target"], keep=False)).any():
        return pairs
    # An edge that is listed with both signs is an edge of unknown sign.
    groups = pairs[repeated].groupby(["source", "target"])["sign"]
    pairs.loc[repeated, "sign"] = np.sign(groups.transform("max") + groups.transform("min"))
    return _distinct(pairs, "edge", table.name)


def _sign_or_blank(text: str) -> str:
    """Elsewhere a dash marks a missing value, but here it is a minus."""
    return "" if text != "-" and is_missing(text) else text


def read_edges(source: TableSource) -> pd.DataFrame:
    """``source``, ``target``, ``score`` and any other columns of numbers, in the file's order.

    Without a column of scores, the size of the weight is the score; without either, the order of the rows.
    """
    table, pairs, rest = _pairs(source, "edge list", may_be_empty=True)
    column = _column(table, rest, _SCORE)
    if column is None or _in_words(table, column):
        pairs["score"] = np.arange(len(pairs), 0, -1.0)
    else:
        score = _finite(table, column, "score")
        pairs["score"] = np.abs(score) if headings.key(table.header[column]) == "weight" else score
    text = table.text_columns() if len(rest) > 1 else []
    for place in rest:
        heading = table.header[place].casefold()
        is_new = heading and heading not in pairs
        became_score = place == column and heading != "weight"  # a weight is kept too, for its sign
        if is_new and place not in text and not became_score:
            pairs[heading] = table.numbers([place])[:, 0]
    return pairs


def _has_header(rows: list[list[str]]) -> bool:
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
    return is_number(cell) or cell.casefold() in _VERDICTS


def _pairs(source: TableSource, what: str, *, may_be_empty: bool = False) -> tuple[Table, pd.DataFrame, list[int]]:
    """The table, its two columns of names, and the positions of its other columns."""
    table = read_table(source, what=what, is_entry=is_control, has_header=_has_header)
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
    return table, pd.DataFrame(names), free


def _top(table: Table) -> Table:
    return table.rows(np.arange(len(table)) < _FIRST_CELLS)


def _column(table: Table, rest: list[int], words: tuple[str, ...]) -> int | None:
    """The column with the best of the headings, or else the first that holds values."""
    if headed := [place for place in headings.find(table.header, words) if place in rest]:
        return headed[0]
    top = _top(table)
    return next((place for place in rest if not table.header[place] or any(map(_is_value, top.text(place)))), None)


def _in_words(table: Table, column: int) -> bool:
    cells = table.body.iloc[:, column]
    if cells.dtype.kind in "iuf":
        return False
    return any(tidy(cell).casefold() in _VERDICTS for cell in cells.unique()[:_FIRST_CELLS])


def _finite(table: Table, column: int, what: str) -> np.ndarray:
    values = table.numbers([column])[:, 0]
    if not (finite := np.isfinite(values)).all():
        raise InputError(f"{table.where(int(finite.argmin()))} has no finite {what}; give one, or remove the line")
    return values


def _verdicts(table: Table, column: int, *, signed: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is an edge, and its sign. Numbers carry a sign only in a column that has a negative one."""
    worded = np.zeros(len(table), dtype=bool)
    edge, sign = np.zeros((2, len(table)), dtype=np.int64)
    if _in_words(table, column):
        codes, words = pd.factorize(table.text(column, str.casefold))
        worded = np.array([word in _VERDICTS for word in words])[codes]
        edge, sign = np.array([_VERDICTS.get(word, (0, 0)) for word in words])[codes].T.copy()
    values = _finite(table.rows(~worded), column, "0, 1, + or −")
    edge[~worded] = values != 0
    if signed or (values < 0).any():
        sign[~worded] = np.sign(values)
    return edge, sign


def _distinct(pairs: pd.DataFrame, column: str, name: str) -> pd.DataFrame:
    pairs = pairs.drop_duplicates(["source", "target", column], ignore_index=True)
    if (clash := pairs.duplicated(["source", "target"])).any():
        some = pairs[clash].head(3)
        raise InputError(
            f"{name} lists {count(int(clash.sum()), 'pair')} again with another value "
            f"({examples(some['source'] + ' → ' + some['target'])}); keep one line for each pair"
        )
    return pairs

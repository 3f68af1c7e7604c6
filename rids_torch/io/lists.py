"""The lists that go with a study: regulators, prior edges, gold standards and ranked edges."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.io.detect.genes.names import NameIndex
from rids_torch.io.detect.labels.vocabulary import is_control
from rids_torch.io.detect.priors.databases import prior_edges
from rids_torch.io.detect.priors.edge_tables import (
    NAME,
    SCORE,
    SIGN,
    TRUTH,
    WEIGHT,
    distinct_pairs,
    edge_pairs,
    finite_values,
    has_edge_header,
    in_words,
    value_column,
    verdicts,
)
from rids_torch.io.detect.priors.signs import one_row_a_pair
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name, tidy
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.table import Table, TableSource, read_table
from rids_torch.wording import count, examples

# A catalogue of factors may also list the genes that were found not to be one, as that of Lambert et al. (2018) does.
_IS_FACTOR = re.compile(r"(?:isa?)?(?:tf|transcriptionfactor|regulator)(?:assessment|status|verdict)?|verdict|")
_ABOUT_FACTORS = re.compile(rf"{_IS_FACTOR.pattern}|.*(?:tf|factor|regulator)|is(?:dna|dbtf).*")
_NO_FACTOR = re.compile(
    r"(?:not?|non|unlikely)[-_ ](?:(?:to|be|a|sequence|specific)[-_ ])*(?:tf|(?:transcription[-_ ])?factor|regulator)",
    re.IGNORECASE,
)
_NO = re.compile(r"no|n|false|f|0|(?:not|non|unlikely)[-_ ].*", re.IGNORECASE)
_YES = re.compile(r"yes|y|true|t|1|x|tf|(?:known|inferred|likely) .*", re.IGNORECASE)


def read_regulators(source: TableSource | Iterable[str], dataset: Dataset) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The listed genes that are measured or perturbed, in the list's order, and notes on the rest."""
    index, notes = NameIndex((*dataset.genes, *dataset.unmeasured)), []
    if isinstance(source, str | os.PathLike | pd.DataFrame):

        def has_header(rows: list[list[str]]) -> bool:
            return bool(headings.find(rows[0], NAME)) and not any(map(index.find, rows[0]))

        table = read_table(source, what="regulator", is_entry=is_control, has_header=has_header)
        table = _without_rejected(table)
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


def _without_rejected(table: Table) -> Table:
    """Without the rows that the best column of verdicts says are no factor."""
    keys = list(map(headings.key, table.header))
    places = sorted(range(len(keys)), key=lambda place: not _IS_FACTOR.fullmatch(keys[place]))
    no = next((found for place in places if (found := _rejected(table, place, keys[place])) is not None), None)
    if no is None or not no.any():
        return table
    if no.all():
        raise InputError(f"{table.name} says of every gene that it is no factor; list the regulators alone")
    table.notes.append(f"Left out {count(int(no.sum()), 'row')} of {table.name} marked as no factor.")
    return table.rows(~no)


def _rejected(table: Table, place: int, key: str) -> np.ndarray | None:
    """[rows] true for what is no factor. None unless the heading or the cells show that the column says so."""
    cells = table.text(place)
    if len(table) < 2 or (not key and place == 0):  # a first column holds the genes, or the rows' numbers
        return None
    no, yes, spelt = (np.array([bool(word.fullmatch(cell)) for cell in cells]) for word in (_NO, _YES, _NO_FACTOR))
    if spelt.any() and not _IS_FACTOR.fullmatch(key):
        return spelt
    holds_verdicts = (no | yes | spelt).sum() > (cells != "").sum() / 2
    if not (holds_verdicts and _ABOUT_FACTORS.fullmatch(key)):
        return None
    only_ticks = bool(key) and not (no | spelt).any()
    return cells == "" if only_ticks else no | spelt


def _listed(table: Table, index: NameIndex) -> list[str]:
    """The column headed as regulators, or else the one that names most genes; or all of a single row."""
    columns = [list(table.text(place, gene_name)) for place in range(len(table.header))]
    if len(table) == 1 and not any(table.header):
        return [column[0] for column in columns]
    hits = [sum(index.find(name) is not None for name in set(column)) for column in columns]
    headed = [place for place in headings.find(table.header, headings.SOURCE) if hits[place]]
    if headed:
        return columns[headed[0]]
    columns_of_genes = [column for column, hit in zip(columns, hits, strict=True) if hit > len(table) / 2]
    columns_differ = len({tuple(map(index.find, column)) for column in columns_of_genes}) > 1
    if columns_differ:
        raise InputError(f"{table.name} has genes in several columns; list one a line, or head one column 'regulator'")
    return columns[int(np.argmax(hits))] if columns else []


def _case_note(matches: dict[str, str | None], name: str) -> list[str]:
    changed = [f"{item} → {match}" for item, match in matches.items() if match not in (None, item)]
    return [f"Matched despite their spelling in {name}: {examples(changed)}."] if changed else []


def read_prior(source: TableSource, dataset: Dataset) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """``source``, ``target``, ``weight`` and ``signed`` of the edges that the data can have, and notes on the rest.

    A bare pair has weight 1, and repression a negative weight. ``signed`` is true where the source states the sign.
    """
    index = NameIndex((*dataset.genes, *dataset.unmeasured))
    table, pairs = prior_edges(source, index, dataset.perturbed)
    notes = list(table.notes)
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
    return one_row_a_pair(named[known & ~loops], table.name), (*notes, *_case_note(matches, table.name))


def read_gold(source: TableSource) -> pd.DataFrame:
    """``source``, ``target``, ``edge`` (0 or 1) and ``sign`` (−1, +1, or 0 for unknown), a row per listed pair.

    The third column holds 0 and 1, or + and −, or signed weights. A bare list of pairs holds the true edges.
    """
    table = read_table(source, what="gold standard", is_entry=is_control, has_header=has_edge_header)
    pairs, rest = edge_pairs(table)
    column = value_column(table, rest, (*TRUTH, *SIGN, *WEIGHT))
    pairs["edge"], pairs["sign"] = (1, 0) if column is None else verdicts(table, column)
    signs = [place for place in headings.find(table.header, SIGN) if place in rest]
    if signs and (true := pairs["edge"].to_numpy() == 1).any():
        known = true & (table.text(signs[0], _sign_or_blank) != "")
        pairs.loc[known, "sign"] = verdicts(table.rows(known), signs[0], signed=True)[1]
    if not (repeated := pairs.duplicated(["source", "target"], keep=False)).any():
        return pairs
    # An edge that is listed with both signs is an edge of unknown sign.
    groups = pairs[repeated].groupby(["source", "target"])["sign"]
    pairs.loc[repeated, "sign"] = np.sign(groups.transform("max") + groups.transform("min"))
    return distinct_pairs(pairs, "edge", table.name)


def _sign_or_blank(text: str) -> str:
    """Elsewhere a dash marks a missing value, but here it is a minus."""
    return "" if text != "-" and is_missing(text) else text


def read_edges(source: TableSource) -> pd.DataFrame:
    """``source``, ``target``, ``score`` and any other columns of numbers, in the file's order.

    Without a column of scores, the size of the weight is the score; without either, the order of the rows.
    """
    table = read_table(source, what="edge list", is_entry=is_control, has_header=has_edge_header)
    pairs, rest = edge_pairs(table, may_be_empty=True)
    column = value_column(table, rest, SCORE)
    if column is None or in_words(table, column):
        pairs["score"] = np.arange(len(pairs), 0, -1.0)
    else:
        score = finite_values(table, column, "score")
        pairs["score"] = np.abs(score) if headings.key(table.header[column]) == "weight" else score
    text = table.text_columns() if len(rest) > 1 else []
    for place in rest:
        heading = table.header[place].casefold()
        is_new = heading and heading not in pairs
        became_score = place == column and heading != "weight"  # a weight is kept too, for its sign
        if is_new and place not in text and not became_score:
            pairs[heading] = table.numbers([place])[:, 0]
    return pairs

"""Read the lists that go with a study: regulators, prior edges, gold standards and ranked edges."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.names import gene_name, tidy
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.table import TableSource, read_table
from rids_torch.io.knowledge.priors.databases import prior_edges
from rids_torch.io.knowledge.priors.edge_tables import (
    SCORE,
    SIGN,
    TRUTH,
    WEIGHT,
    distinct_pairs,
    edge_pairs,
    finite_values,
    has_edge_header,
    holds_edge_words,
    parse_edges_and_signs,
    value_column,
)
from rids_torch.io.knowledge.priors.regulators import drop_non_factors, has_regulator_header, regulator_names
from rids_torch.io.knowledge.priors.signs import merge_repeated_pairs
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import count, examples


def read_regulators(
    source: TableSource | Iterable[str], dataset: Dataset, others: Iterable[str] = ()
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Read a list of regulators, and match it to the genes of a study.

    Returns:
        The listed genes that are measured, perturbed or among the ``others``, in order, and notes on the rest.
    """
    gene_index, notes = dataset._gene_index(*dataset.unmeasured, *others), []
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        table = read_table(
            source, what="regulator", is_label=is_control, has_header=partial(has_regulator_header, gene_index)
        )
        table = drop_non_factors(table)
        name, notes, listed = table.name, list(table.notes), regulator_names(table, gene_index)
    elif isinstance(source, Iterable):
        given = sorted(source, key=str) if isinstance(source, set | frozenset) else source
        name, listed = "the regulator list", [gene_name(tidy(item)) for item in given]
    else:
        raise InputError(f"the regulators must be a path or a list of names, not {type(source).__name__}")
    matches = {item: gene_index.find(item) for item in listed if item}
    if not matches:
        raise InputError(f"{name} is empty; list one gene a line, or leave out --regulators")
    found = tuple(dict.fromkeys(filter(None, matches.values())))
    if not set(found) & {*dataset.genes, *dataset.unmeasured}:
        raise InputError(
            f"none of the {count(len(matches), 'name')} in {name} ({examples(matches, 3)}) is a gene of the data "
            f"({examples(dataset.genes, 3)}); use the same kind of name in both, or give --gene-map"
        )
    if absent := [item for item, match in matches.items() if match is None]:
        notes.append(
            f"{len(matches) - len(absent):,} of {count(len(matches), 'name')} in {name} are in the data; "
            f"left out {examples(absent)}."
        )
    return found, (*notes, *_spelling_note(matches, name))


def _spelling_note(matches: dict[str, str | None], name: str) -> list[str]:
    """Return a note on the names that matched a gene despite their spelling, if any did."""
    changed = [f"{item} → {match}" for item, match in matches.items() if match not in (None, item)]
    return [f"Matched despite their spelling in {name}: {examples(changed)}."] if changed else []


def read_prior(source: TableSource, dataset: Dataset) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Read a prior network, and keep the edges into the genes of a study. Their regulators need not be in it.

    Returns:
        A table of ``source``, ``target``, ``weight`` and ``signed``, and notes on what was left out. A bare pair has
        weight 1, and repression a negative weight. ``signed`` is true where the prior states the sign.
    """
    gene_index = dataset._gene_index(*dataset.unmeasured)
    table, pairs = prior_edges(source, gene_index, dataset.perturbed)
    notes = list(table.notes)
    matches = {name: gene_index.find(name) for name in pd.unique(pairs[["source", "target"]].to_numpy().ravel())}
    named = pairs.assign(source=pairs["source"].map(matches), target=pairs["target"].map(matches))
    known, in_study = named["target"].isin(dataset.genes), named["source"].notna()
    named["source"] = named["source"].where(in_study, pairs["source"])
    if not known.any():
        raise InputError(
            f"none of the {count(len(pairs), 'edge')} in {table.name} (between {examples(matches, 4)}) joins genes of "
            f"the data ({examples(dataset.genes, 3)}); use the same kind of name in both, or give --gene-map"
        )
    found = f"{known.sum():,} of {count(len(pairs), 'edge')} in {table.name} end at genes of the data"
    if not known.all():
        lost = pairs[~known].head(3)
        found += f"; left out the others, such as {examples(lost['source'] + ' → ' + lost['target'])}"
    notes.append(f"{found}. {_as_read(pairs)}")
    if len(absent := pairs["source"][known & ~in_study].unique()):
        notes.append(
            f"{count(len(absent), 'regulator')} of {table.name} neither measured nor perturbed, and so known only by "
            f"their targets: {examples(absent)}."
        )
    if (loops := known & (named["source"] == named["target"])).any():
        notes.append(f"Left out {count(int(loops.sum()), 'edge')} from a gene to itself in {table.name}.")
    return merge_repeated_pairs(named[known & ~loops], table.name), (*notes, *_spelling_note(matches, table.name))


def _as_read(pairs: pd.DataFrame) -> str:
    """Show which columns of a prior were taken for what, by its first edge."""
    source, target, weight = pairs[["source", "target", "weight"]].iloc[0]
    first = f"The first was read as {examples([source])} → {examples([target])} with the weight {weight:g}"
    return f"{first}, and a sign is stated for {pairs['signed'].sum():,}."


def read_gold(source: TableSource) -> pd.DataFrame:
    """Read a gold standard.

    The third column holds 0 and 1, or + and −, or signed weights. A bare list of pairs holds the true edges.

    Returns:
        A row for each listed pair: ``source``, ``target``, ``edge`` (0 or 1) and ``sign`` (−1, +1, or 0 for unknown).
    """
    table = read_table(source, what="gold standard", is_label=is_control, has_header=has_edge_header)
    pairs, other_columns = edge_pairs(table)
    column = value_column(table, other_columns, (*TRUTH, *SIGN, *WEIGHT))
    pairs["edge"], pairs["sign"] = (1, 0) if column is None else parse_edges_and_signs(table, column)
    signs = [index for index in headings.find(table.header, SIGN) if index in other_columns]
    if signs and (true := pairs["edge"].to_numpy() == 1).any():
        known = true & (table.text(signs[0], _sign_or_blank) != "")
        pairs.loc[known, "sign"] = parse_edges_and_signs(table.rows(known), signs[0], signed=True)[1]
    if not (repeated := pairs.duplicated(["source", "target"], keep=False)).any():
        return pairs
    # An edge that is listed with both signs is an edge of unknown sign.
    groups = pairs[repeated].groupby(["source", "target"])["sign"]
    pairs.loc[repeated, "sign"] = np.sign(groups.transform("max") + groups.transform("min"))
    return distinct_pairs(pairs, "edge", table.name)


def with_symbols(edges: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """Replace the gene ids in ``source`` and ``target`` by the names that a gene map gave them."""
    if not dataset.gene_ids:
        return edges
    index = dataset._gene_index()
    names = {name: index.find(name) or name for name in pd.unique(edges[["source", "target"]].to_numpy().ravel())}
    return edges.assign(source=edges["source"].map(names), target=edges["target"].map(names))


def _sign_or_blank(text: str) -> str:
    """Blank a missing value, but keep a dash, which here is a minus."""
    return "" if text != "-" and is_missing(text) else text


def read_edges(source: TableSource) -> pd.DataFrame:
    """Read a ranked edge list.

    Without a column of scores, the size of the weight is the score; without either, the order of the rows.

    Returns:
        ``source``, ``target``, ``score`` and any other columns of numbers, in the file's order.
    """
    table = read_table(source, what="edge list", is_label=is_control, has_header=has_edge_header)
    pairs, other_columns = edge_pairs(table, may_be_empty=True)
    column = value_column(table, other_columns, SCORE)
    if column is None or holds_edge_words(table, column):
        pairs["score"] = np.arange(len(pairs), 0, -1.0)
    else:
        score = finite_values(table, column, "score")
        pairs["score"] = np.abs(score) if headings.key(table.header[column]) == "weight" else score
    text_columns = table.text_columns() if len(other_columns) > 1 else []
    for index in other_columns:
        column_name = table.header[index].casefold()
        is_new = column_name and column_name not in pairs
        became_score = index == column and column_name != "weight"  # a weight is kept too, for its sign
        if is_new and index not in text_columns and not became_score:
            pairs[column_name] = table.numbers([index])[:, 0]
    return pairs

"""``--gene-map``: give gene ids their symbols, from a table such as BioMart's or from a GTF."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.gene_names import STABLE_ID, id_and_symbol, without_version
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, TableSource, frame_table, read_table
from rids_torch.io.formats.text.gtf import gtf_records
from rids_torch.io.formats.text.loading import as_path
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import count, examples

_NAMES_GENES = re.compile(
    r"gene.?(?:name|symbol|stable|id)|symbol|entrez|ortholog(?:ue)?s?$|ensembl|alias", re.IGNORECASE
)
SYMBOL_COLUMN, ID_COLUMN = "symbol from the gene map", "id from the gene map"  # added to a matrix's gene_metadata


def read_gene_map(source: TableSource) -> Table:
    """Read a GTF or GFF3 file, or a table of two or more columns, with or without a header."""
    if (path := as_path(source)) is not None and (records := gtf_records(path)) is not None:
        return frame_table(records[["gene_id", "gene_name"]].drop_duplicates(ignore_index=True), path.name)
    table = read_table(
        source, what="gene map", is_label=is_control, has_header=lambda rows: not any(map(_is_id, rows[0]))
    )
    if len(table.header) < 2:
        raise InputError(f"--gene-map: {table.name} has one column; give one of gene ids and one of symbols")
    return table


def _is_id(cell: str) -> bool:
    return cell.isdigit() or bool(STABLE_ID.fullmatch(cell))


def with_gene_map(matrix: Matrix, table: Table, options: ReadOptions, notes: list[str]) -> Matrix:
    """Add each gene's symbol and id to the matrix's annotations. The map is joined by whichever column fits best."""
    names = [without_version(pair[0] if (pair := id_and_symbol(name)) else name) for name in matrix.genes]
    columns = [table.text(index, without_version) for index in range(len(table.header))]
    key = max(range(len(columns)), key=lambda index: len(set(columns[index]).intersection(names)))
    symbol = _symbol_column(table, key, options)
    found = pd.Series(names).isin(set(columns[key]) - {""})
    if not found.any():
        raise InputError(
            f"--gene-map: none of the genes of {matrix.name} ({examples(matrix.genes, 3)}) is in {table.name} "
            f"({examples(columns[0], 3)}); give the map of this species and this kind of id"
        )

    def looked_up(column: int) -> np.ndarray:
        pairs = pd.Series(columns[column], columns[key])
        pairs = pairs[~pairs.map(is_missing).to_numpy(bool)]
        return pairs[~pairs.index.duplicated()].reindex(names, fill_value="").to_numpy(dtype=object)

    symbols, ids = looked_up(symbol), np.array(matrix.genes, dtype=object)
    if key in headings.find(table.header, headings.SYMBOL) or not any(map(_is_id, columns[key][:100])):
        with_ids = [index for index, column in enumerate(columns) if index != key and any(map(_is_id, column[:100]))]
        ids = looked_up(with_ids[0]) if with_ids else ids  # the table has the symbols, and the map adds the ids
    named, distinct = int((symbols != "").sum()), len(set(symbols) - {""})
    notes.append(
        f"{table.name} names {named:,} of {count(len(names), 'gene')}, by its column "
        f"{table.header[symbol] or symbol + 1}; the others keep their names"
        + (f", as do {named - distinct:,} whose symbol an earlier gene has." if named > distinct else ".")
    )
    return replace(matrix, gene_metadata=matrix.gene_metadata | {SYMBOL_COLUMN: symbols, ID_COLUMN: ids})


def gene_aliases(table: Table, ids: Mapping[str, str]) -> dict[str, str]:
    """Map the other names and ids in a gene map, in lower case, to the genes. One that fits two genes is left out.

    Args:
        ids: the id of each gene, by its name.
    """
    gene_of = {without_version(id_): gene for gene, id_ in ids.items()}
    columns = [table.text(index, without_version) for index in range(len(table.header))]
    genes = pd.Series(max(columns, key=lambda column: len(gene_of.keys() & set(column)))).map(gene_of)
    naming = [column for name, column in zip(table.header, columns, strict=True) if _NAMES_GENES.search(name)]
    pairs = pd.DataFrame({"alias": np.concatenate([[], *naming]), "gene": np.tile(genes, len(naming))}).dropna()
    pairs = pairs.assign(alias=pairs["alias"].map(str.casefold)).drop_duplicates().drop_duplicates("alias", keep=False)
    return {alias: gene for alias, gene in pairs.to_numpy() if not is_missing(alias)}


def _symbol_column(table: Table, key: int, options: ReadOptions) -> int:
    """Find the column that ``--symbols`` names, or one with a usual heading, or else the only other that has no ids."""
    if options.symbols is not None:
        return headings.require(table.header, options.symbols, "--symbols", table.name)
    if usual := headings.find(table.header, headings.SYMBOL):
        return usual[0]
    worded = [index for index in table.text_columns() if not any(map(_is_id, table.text(index)[:100]))]
    others = [index for index in worded if index != key] or worded
    if len(others) > 1 and any(table.header):
        raise InputError(f"--gene-map: name the column of symbols with --symbols ({examples(table.header, 12)})")
    if not others:
        raise InputError(f"--gene-map: {table.name} has no column of symbols")
    return others[0]

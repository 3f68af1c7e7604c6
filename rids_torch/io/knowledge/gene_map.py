"""``--gene-map``: give gene ids their symbols, from a table such as BioMart's or from a GTF."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.gene_names import STABLE_ID, id_and_symbol, without_version
from rids_torch.io.formats import headings
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.numbers import is_missing, is_number
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import HEAD_ROWS, Table, TableSource, frame_table, read_table
from rids_torch.io.formats.text.gtf import gtf_records
from rids_torch.io.formats.text.loading import as_path
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import count, examples

SYMBOL_COLUMN, ID_COLUMN = "symbol from the gene map", "id from the gene map"  # added to a matrix's gene_metadata
_NAMES_GENES = re.compile(
    r"gene.?(?:name|symbol|stable|id)|symbol|entrez|ncbi|ortholog(?:ue)?s?$|ensembl|alias|locus.?tag", re.IGNORECASE
)
_HEADING = re.compile(r"(?:.*[\W_])?(?:ids?|names?|symbols?|genes?)(?:[\W_].*)?|[VX]\d?", re.IGNORECASE)
# The ids and names of transcripts and proteins, and those of genes in databases other than STABLE_ID's.
_OTHER_ID = re.compile(
    r"(?:ENS[A-Z]*[TP]|FB(?:tr|pp)|[NX][MRP]_|HGNC:|MGI:|gene[-:]\D*)\d.*|AT.G\d{5}\.\d+|.+-2\d\d|.+_mRNA|\d+"
    r"|[OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d(?:[A-Z][A-Z\d]{2}\d){1,2}|[\w.]+:\d+[-.]+\d+.*"  # UniProt's ids, and positions
)
_SPARSE = 0.5  # a column that names fewer than this share of the genes that another does is passed over
_MAX_ROW_NUMBER = 100  # times the rows: a filtered table keeps its row numbers, but Entrez ids run into the millions


def read_gene_map(source: TableSource, genes: Collection[str]) -> Table:
    """Read a GTF or GFF3 file, or a table with or without a header. The data's ``genes`` help to tell which."""
    if (path := as_path(source)) is not None and (records := gtf_records(path)) is not None:
        if not records["gene_name"].any():
            raise InputError(f"--gene-map: {path.name} gives its genes no names; take a table of ids and symbols")
        names = records.drop(columns=["chrom", "tss"]).drop_duplicates(ignore_index=True)
        return frame_table(names, path.name)
    keys = set(_keys(genes))
    has_header = partial(_has_header, keys)
    table = read_table(source, what="gene map", is_label=is_control, has_header=has_header)
    if len(table.header) < 2:
        raise InputError(f"--gene-map: {table.name} has one column; give one of gene ids and one of symbols")
    rest = table.columns(range(1, len(table.header)))
    if _starts_with_row_numbers(table) and not all(keys.isdisjoint(column) for column in _columns(rest)):
        return rest
    return table


def _keys(genes: Iterable[str]) -> list[str]:
    """Return the names by which the data's genes are looked up in a map."""
    return [without_version(pair[0] if (pair := id_and_symbol(name)) else name) for name in genes]


def _has_header(genes: set[str], rows: list[list[str]]) -> bool:
    """Return whether the first row names the columns: it has no gene, and reads like headings or unlike the rest."""
    first, below = rows[0], rows[1:]
    is_heading = [headings.key(cell) in headings.KNOWN or bool(_NAMES_GENES.search(cell)) for cell in first]
    if (
        any(is_heading)
        and not any(map(STABLE_ID.fullmatch, first))
        and not genes.issuperset(compress(first, is_heading))
    ):
        return True
    if first == [str(number) for number in range(len(first))] or first[:2] == ["", "0"]:  # as pandas numbers columns
        return True
    if any(_is_id(cell) or without_version(cell) in genes for cell in first):
        return False
    with_digits = [bool(re.search(r"\d", cell)) for cell in first]
    digits_below = [
        all(re.search(r"\d", "".join(row[index : index + 1])) for row in below) for index in range(len(first))
    ]
    is_unlike_rest = any(there and not here for here, there in zip(with_digits, digits_below, strict=True))
    return is_unlike_rest or any(map(_HEADING.fullmatch, first))


def _starts_with_row_numbers(table: Table) -> bool:
    if len(table.header) < 3 or headings.key(table.header[0]) not in ("", "unnamed0", "x", "index"):
        return False
    cells = table.text(0)
    if not all(cell.isdigit() for cell in cells):
        return False
    numbers = cells.astype(float)
    return bool(numbers.max() < _MAX_ROW_NUMBER * len(numbers) and (any(table.header) or (np.diff(numbers) == 1).all()))


def _is_id(cell: str) -> bool:
    return cell.isdigit() or bool(STABLE_ID.fullmatch(cell))


def _mostly(test: Callable[[str], object], cells: np.ndarray) -> bool:
    """Return whether a test holds for most of a column's filled cells, of which some hundreds are tried."""
    filled = cells[cells != ""]
    tried = filled[:: max(1, len(filled) // (3 * HEAD_ROWS))]
    return sum(bool(test(cell)) for cell in tried) > len(tried) / 2


def _columns(table: Table) -> list[np.ndarray]:
    """Return each column as text, with missing entries empty and ids without their versions."""

    def clean(cell: str) -> str:
        if "Ensembl:" in cell and (linked := STABLE_ID.search(cell)):  # among the cross-references of NCBI's gene_info
            cell = linked[0]
        return "" if is_missing(cell) else without_version(cell.upper() if STABLE_ID.fullmatch(cell.upper()) else cell)

    return [table.text(index, clean) for index in range(len(table.header))]


def with_gene_map(matrix: Matrix, table: Table, options: ReadOptions, notes: list[str]) -> Matrix:
    """Add each gene's symbol and id to the matrix's annotations. The map is joined by whichever column fits best."""
    names, columns = _keys(matrix.genes), _columns(table)
    key = max(range(len(columns)), key=lambda index: len(set(columns[index]).intersection(names)))
    matched = int(pd.Series(names).isin(set(columns[key]) - {""}).sum())
    if not matched:
        raise InputError(
            f"--gene-map: none of the genes of {matrix.name} ({examples(matrix.genes, 3)}) is in {table.name} "
            f"({examples(columns[0], 3)}); give the map of this species and this kind of id"
        )
    in_data = pd.Series(columns[key]).isin(set(names) - {""}).to_numpy()
    symbol = _symbol_column(table, [column[in_data] for column in columns], key, options)

    def looked_up(column: int) -> np.ndarray:
        """Give each gene its entry. Of several, it takes one that no other gene has."""
        pairs = pd.DataFrame({"key": columns[key], "entry": columns[column]})[in_data & (columns[column] != "")]
        pairs = pairs.drop_duplicates()
        pairs = pairs.iloc[np.argsort(pairs["entry"].duplicated(keep=False).to_numpy(), kind="stable")]
        entries = pairs.drop_duplicates("key").set_index("key")["entry"]
        return entries.reindex(names, fill_value="").to_numpy(dtype=object)

    def heading(column: int) -> str:
        return f"'{table.header[column]}'" if table.header[column] else str(column + 1)

    symbols, ids = looked_up(symbol), np.array(matrix.genes, dtype=object)
    if not symbols.any():
        raise InputError(
            f"--gene-map: the column {heading(symbol)} of {table.name} is empty for every gene of the data"
        )
    note = f"{table.name} has {matched:,} of {count(len(names), 'gene')} in its column {heading(key)}"
    if symbol == key:  # the data have the symbols, and the map adds the ids
        if (of_ids := _id_column(table, columns, key)) is not None:
            ids, note = looked_up(of_ids), f"{note}, and their ids in its column {heading(of_ids)}"
    else:
        named, distinct = int((symbols != "").sum()), len(set(symbols) - {""})
        note += f", and names {named:,} by its column {heading(symbol)}; the others keep their names"
        if named > distinct:
            note += f", as do {named - distinct:,} whose symbol an earlier or more highly expressed gene has"
    notes.append(f"{note}.")
    return replace(matrix, gene_metadata=matrix.gene_metadata | {SYMBOL_COLUMN: symbols, ID_COLUMN: ids})


def _id_column(table: Table, columns: list[np.ndarray], key: int) -> int | None:
    """Find a column of stable gene ids, or else one of numbers that is not headed as something else."""
    others = [index for index in range(len(columns)) if index != key]
    stable = [index for index in others if _mostly(STABLE_ID.fullmatch, columns[index])]
    return next(iter(stable + [index for index in others if _holds_entrez_ids(table, columns, index)]), None)


def _holds_entrez_ids(table: Table, columns: list[np.ndarray], index: int) -> bool:
    """Return whether a column holds whole numbers that name genes. Without a heading, it must be the only such one."""
    if not _mostly(str.isdigit, columns[index]):
        return False
    if heading := table.header[index]:
        return bool(_NAMES_GENES.search(heading)) or headings.key(heading) in ("id", "gene")
    is_varied = len(set(columns[index])) > _SPARSE * min(
        len(set(column)) for column in columns[:2]
    )  # unlike chromosomes
    return is_varied and sum(_mostly(str.isdigit, column) for column in columns) == 1


def gene_aliases(table: Table, ids: Mapping[str, str]) -> dict[str, str]:
    """Map the other names and ids in a gene map, in lower case, to the genes. One that fits two genes is left out.

    Args:
        ids: the id of each gene, by its name.
    """
    gene_of = {without_version(id_): gene for gene, id_ in ids.items()}
    columns = _columns(table)
    genes = pd.Series(max(columns, key=lambda column: len(gene_of.keys() & set(column)))).map(gene_of)
    naming = [
        column
        for index, (heading, column) in enumerate(zip(table.header, columns, strict=True))
        if _NAMES_GENES.search(heading)
        or _mostly(STABLE_ID.fullmatch, column)
        or _holds_entrez_ids(table, columns, index)
    ]
    pairs = pd.DataFrame({"alias": np.concatenate([[], *naming]), "gene": np.tile(genes, len(naming))}).dropna()
    pairs = pairs.assign(alias=pairs["alias"].map(str.casefold)).drop_duplicates().drop_duplicates("alias", keep=False)
    return {alias: gene for alias, gene in pairs.to_numpy() if alias}


def _symbol_column(table: Table, columns: list[np.ndarray], key: int, options: ReadOptions) -> int:
    """Find the column that ``--symbols`` names, or else one that holds symbols, by its heading if there are several.

    ``columns`` are the map's rows for the genes of the data.
    """
    if options.symbols is not None:
        return headings.require(table.header, options.symbols, "--symbols", table.name)

    def is_no_symbol(cell: str) -> bool:
        return " " in cell or is_number(cell) or _is_id(cell) or bool(_OTHER_ID.fullmatch(cell))

    distinct = {
        index: len(set(cells) - {""}) for index, cells in enumerate(columns) if not _mostly(is_no_symbol, cells)
    }
    if usual := [
        index for index in headings.find(table.header, (*headings.SYMBOL, "approvedsymbol")) if distinct.get(index)
    ]:
        return next(index for index in usual if distinct[index] >= _SPARSE * max(map(distinct.__getitem__, usual)))
    # A column of biotypes or chromosomes gives many genes the same entry.
    genes_with_entry = {index: len(set(columns[key][columns[index] != ""])) for index in distinct}
    worded = [index for index in distinct if distinct[index] > _SPARSE * genes_with_entry[index]]
    others = [index for index in worded if index != key] or worded
    if len(others) > 1 and any(table.header):
        raise InputError(f"--gene-map: name the column of symbols with --symbols ({examples(table.header, 12)})")
    if not others:
        raise InputError(f"--gene-map: {table.name} has no column of symbols for the genes of the data")
    return others[0]

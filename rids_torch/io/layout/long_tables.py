"""Detect a long table, with a row for each sample and gene, and pivot it into a matrix."""

from __future__ import annotations

import re
from functools import partial

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix, dense_blocks, parse_complete_rows
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, frame_table
from rids_torch.io.layout.contrasts import as_contrasts, given_tests
from rids_torch.io.layout.measures import FOLD_CHANGE, bare_measure, value_column
from rids_torch.notes import Decision
from rids_torch.propose.names.controls import holds_control
from rids_torch.wording import count, examples

_MAX_COLUMNS = 40  # a rule of thumb: room for a test's statistics and the metadata of both genes and samples
_MAX_UNKNOWN_COLUMNS = 2  # of numbers under unknown names, beside the values; more are genes of a wide table
_AMBIGUOUS = ("name", "id", "index", "unnamed0", "rownames")  # these name a column of genes as often as samples
_SAMPLE = tuple(word for word in headings.SAMPLE if word not in _AMBIGUOUS)
_SAMPLE_METADATA = (
    *(*_SAMPLE, *headings.LABEL, "contrast", "comparison", *headings.MODE, *headings.BATCH),
    *(*headings.LIKE_TIME, *headings.REPEAT, *headings.SERIES),
)
_GENE = (*(word for word in headings.GENE if word not in _AMBIGUOUS), "names", "genesym", "geneshortname")
_REPLICATE = re.compile(r"(?:rep(?:licate)?|r)[\W_]?\d+", re.IGNORECASE)
_QPCR_CYCLES = re.compile(r"(?<![a-z])(?:d*|delta)c[tq](?![a-z])", re.IGNORECASE)


def long_matrix(table: Table, design_cells: set[str], options: ReadOptions, notes: list[str]) -> Matrix | None:
    """Pivot a long table into a matrix. None unless a column of genes is crossed with columns of samples.

    Args:
        design_cells: all cells of the design, among which are the names of the samples.
    """
    if not 3 <= len(table.header) <= _MAX_COLUMNS or options.genes_in is not None:
        return None
    metadata_columns = headings.find(table.header, [*headings.from_options(options), *_SAMPLE_METADATA])
    factors = sorted({*table.text_columns(), *metadata_columns, *headings.find(table.header, _GENE)})
    codes = {index: pd.factorize(table.text(index))[0] for index in factors}  # each column as a factor
    repeating = [index for index in factors if _count_levels(codes[index]) <= len(table) / 2]
    unexplained = [index for index in repeating if index not in metadata_columns]
    gene = _gene_column(table, unexplained, metadata_columns, codes, design_cells, options)
    if gene is None:
        return None

    keys = [index for index in repeating if index != gene and not _is_function_of(codes[index], codes[gene])]
    numbers = [index for index in range(len(table.header)) if index not in factors]
    sample_keys = _sample_keys(table, keys, metadata_columns, numbers)
    if not sample_keys:
        return None
    samples = pd.DataFrame({index: codes[index] for index in sample_keys}).groupby(sample_keys, sort=False).ngroup()
    sample, genes = samples.to_numpy(), codes[gene]
    if pd.Series(genes).groupby(sample).nunique().median() < 2:
        return None

    codes |= {index: pd.factorize(table.body.iloc[:, index])[0] for index in numbers}
    sample_columns = [index for index in codes if index != gene and _is_function_of(codes[index], sample)]
    gene_columns = [index for index in codes if index not in sample_columns and _is_function_of(codes[index], genes)]
    candidates = [index for index in numbers if index not in sample_columns + gene_columns and table.header[index]]
    surely_long = any(headings.key(table.header[index]) in _SAMPLE for index in sample_keys)
    if not (values := _value_columns(table, candidates, surely_long, options)):
        return None

    _refuse_two_labels(table, sample_keys, codes, genes)
    notes.extend(table.notes)
    choice = f"{table.name} is a long table of {examples(table.header[index] for index in values)}"
    evidence = f"the genes in '{table.header[gene]}' repeat for each sample"
    notes.append(Decision("orientation", choice, evidence, "--genes-in"))
    sample, genes = _deduplicate(table, sample, genes, surely_long, notes)
    sample_columns = [index for index in sorted(sample_columns) if not bare_measure(table.header[index])]
    matrix = _pivot(table, sample, genes, values, sample_columns, [gene, *gene_columns], design_cells, notes)
    if bare_measure(table.header[values[0]]) != FOLD_CHANGE:
        return matrix
    if given_tests(table):  # earlier releases read such a table by its fold changes, and their fits must repeat
        notes.append(f"The p-values in {table.name} are not used; to keep them, give a file for each contrast.")
    return as_contrasts(matrix, options, notes)


def _count_levels(codes: np.ndarray) -> int:
    """Count the levels of a factor, given its integer codes."""
    return int(codes.max(initial=-1)) + 1


def _first_rows(codes: np.ndarray) -> np.ndarray:
    return np.unique(codes, return_index=True)[1]


def _is_function_of(codes: np.ndarray, key: np.ndarray) -> bool:
    """Return whether one factor is a function of another: rows that share ``key`` share ``codes`` too."""
    by_key = np.zeros(_count_levels(key), dtype=codes.dtype)
    by_key[key] = codes
    return bool((by_key[key] == codes).all())


def _gene_column(
    table: Table,
    candidates: list[int],
    metadata_columns: list[int],
    codes: dict[int, np.ndarray],
    design_cells: set[str],
    options: ReadOptions,
) -> int | None:
    """Find the column of genes among those that say nothing of the samples: one named so, or else the only one."""

    def names_samples(index: int) -> bool:
        cells = set(table.text(index))
        if holds_control(list(cells), options):
            return True
        if index in by_name:
            return False
        determines_metadata = any(
            _count_levels(codes[column]) > 1 and _is_function_of(codes[column], codes[index])
            for column in metadata_columns
        )
        return determines_metadata or cells <= design_cells

    by_name = headings.find(table.header, _GENE)
    candidates = [index for index in candidates if _count_levels(codes[index]) > 1 and not names_samples(index)]
    if not candidates:
        return None
    finest = max(
        [index for index in by_name if index in candidates] or candidates, key=lambda index: _count_levels(codes[index])
    )
    alternatives = [index for index in candidates if not _is_function_of(codes[index], codes[finest])]
    return finest if finest in by_name or metadata_columns or not alternatives else None


def _sample_keys(table: Table, keys: list[int], metadata_columns: list[int], numbers: list[int]) -> list[int]:
    """Find the columns that together identify a sample. A test's results may hold calls like 'up', which do not."""
    known = [index for index in keys if index in metadata_columns]
    is_result = any(bare_measure(table.header[index]) == FOLD_CHANGE for index in numbers)
    if is_result:
        return known or sorted(keys, key=lambda index: len(set(table.text(index))))[-1:]
    return known if any(headings.key(table.header[index]) in _SAMPLE for index in known) else keys


def _value_columns(table: Table, candidates: list[int], surely_long: bool, options: ReadOptions) -> list[int]:
    """Find the column of values, or one for each replicate. Empty if the numbers are genes of a wide table."""
    column_names = [table.header[index] for index in candidates]
    if not candidates or all(map(_REPLICATE.fullmatch, column_names)):
        return candidates
    measures = list(map(bare_measure, column_names))
    if measures.count("") > _MAX_UNKNOWN_COLUMNS and not surely_long and FOLD_CHANGE not in measures:
        return []
    best = value_column(table, candidates, options)
    if best is None and len(candidates) > 1:
        if not surely_long:
            return []
        raise InputError(
            f"{table.name} is a long table whose values may be {examples(column_names)}; name them with --layer"
        )
    best = candidates[0] if best is None else best
    if _QPCR_CYCLES.search(table.header[best]):
        raise InputError(
            f"{table.name} holds qPCR cycles ({table.header[best]}), which fall as expression rises; "
            "give −ΔCt under the heading 'value', with --scale log"
        )
    return [best]


def _refuse_two_labels(table: Table, sample_keys: list[int], codes: dict[int, np.ndarray], genes: np.ndarray) -> None:
    """Raise an error if a sample has two labels.

    A name such as rep1 may recur under each label. A name that has each gene once is one sample, with one label.
    """
    labels = [index for index in headings.find(table.header, headings.LABEL) if index in sample_keys]
    names = [index for index in headings.find(table.header, _SAMPLE) if index in sample_keys]
    if not (labels and names) or _is_function_of(codes[labels[0]], codes[names[0]]):
        return
    rows = pd.DataFrame({"name": codes[names[0]], "label": codes[labels[0]], "gene": genes})
    recurs = rows.duplicated(["name", "gene"]).groupby(rows["name"]).transform("any")
    relabelled = rows["label"] != rows.groupby("name")["label"].transform("first")
    if (split := (relabelled & ~recurs).to_numpy()).any():
        row = int(split.argmax())
        both = table.text(labels[0])[rows["name"] == rows["name"][row]]
        raise InputError(
            f"{table.location(row)} gives the sample {examples([table.text(names[0])[row]])} a second label "
            f"({examples(both)}); write the same one in all its rows"
        )


def _deduplicate(
    table: Table, sample: np.ndarray, genes: np.ndarray, samples_are_named: bool, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Recode samples and genes so that no pair repeats. A few repeats are copies of a gene, and many are replicates."""
    rows = pd.DataFrame({"sample": sample, "gene": genes})
    rows["copy"] = rows.groupby(["sample", "gene"]).cumcount()
    if not rows["copy"].any():
        return sample, genes
    if rows["gene"][rows["copy"] > 0].nunique() <= _count_levels(genes) / 2:
        return sample, rows.groupby(["gene", "copy"], sort=False).ngroup().to_numpy()
    if samples_are_named:
        raise InputError(
            f"{table.location(int((rows['copy'] > 0).argmax()))} gives a gene a second value in the same sample; "
            "in a long table keep one row for each, or tell them apart in a column 'replicate'"
        )
    choice = f"The replicates in {table.name} were told apart by the order of its rows"
    notes.append(Decision("pairing", choice, "no column names them", "a column 'sample'", doubtful=True))
    return rows.groupby(["sample", "copy"], sort=False).ngroup().to_numpy(), genes


def _pivot(
    table: Table,
    sample: np.ndarray,
    genes: np.ndarray,
    columns: list[int],
    sample_columns: list[int],
    gene_columns: list[int],
    design_cells: set[str],
    notes: list[str],
) -> Matrix:
    """Pivot the values into a matrix.

    The first of ``gene_columns`` names the genes. With several ``columns`` of values, each gives a separate sample.
    """
    shape = _count_levels(sample), len(columns), _count_levels(genes)
    check_size(table.name, shape[0] * shape[1] * shape[2], "values", "save single cells as .h5ad")
    numbers = parse_complete_rows(table, columns)
    values = np.full(shape, _absent_value(table, numbers, shape[0] * shape[2] - len(table), notes))
    values[sample, :, genes] = numbers
    sample_rows, gene_rows = _first_rows(sample).repeat(len(columns)), _first_rows(genes)
    metadata = pd.DataFrame({table.header[index]: table.text(index)[sample_rows] for index in sample_columns})
    gene_metadata = {table.header[index]: table.text(index)[gene_rows] for index in gene_columns}
    names = _sample_names(metadata, design_cells)
    blocks = partial(dense_blocks, values.reshape(-1, shape[2]))
    gene_names = list(table.text(gene_columns[0])[gene_rows])
    return Matrix(table.name, gene_names, names, frame_table(metadata, table.name), blocks, gene_metadata)


def _absent_value(table: Table, numbers: np.ndarray, absent: int, notes: list[str]) -> float:
    """Choose the value of an absent row: 0 in counts that start at 1, which omit their zeros, and otherwise NaN."""
    if not absent or numbers.min() != 1 or not np.array_equal(numbers, np.rint(numbers)):
        return np.nan
    choice = f"Took {count(absent, 'row')} that {table.name} lacks for zeros"
    notes.append(Decision("scale", choice, "its counts start at 1", "a row with NA", doubtful=True))
    return 0


def _sample_names(metadata: pd.DataFrame, design_cells: set[str]) -> np.ndarray:
    """Name the samples by the column that the design lists best, else one named as samples, else the first unique."""
    column_names = list(metadata)
    by_name = [column_names[index] for index in headings.find(column_names, _SAMPLE)]
    candidates = [*by_name, *(column_name for column_name in column_names if metadata[column_name].is_unique)]
    if not candidates:
        return np.full(len(metadata), "", dtype=object)
    best = max(candidates, key=lambda column_name: len(design_cells & set(metadata[column_name])))
    return metadata[best].to_numpy(dtype=object)

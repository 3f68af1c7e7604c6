"""Join files that each hold one sample or contrast.

HTSeq, STAR, featureCounts, salmon, kallisto, RSEM and DESeq2 write such files.
"""

from __future__ import annotations

import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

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
from rids_torch.io.layout.non_genes import describes_genes
from rids_torch.notes import Decision
from rids_torch.propose.names.controls import holds_control
from rids_torch.wording import count, examples

_TOOL_WORDS = (
    r"txt|[ct]sv|tab|tabular|xlsx?|gz|bz2|xz|zip|sf|out|bam|sam|sorted|aligned|sortedbycoord|readspergene|star|htseq|"
    r"featurecounts?|rsem|salmon|kallisto|stringtie|quant|abund(?:ance)?|genes?|isoforms|results?|res|raw|read|"
    r"(?:gene)?counts?|tpm|fpkm|expression|deseq2?|edger|limma|toptable|toptags|degs?|de"
)
_TOOL_END = re.compile(rf"(?:(?:^|[\W_]+)(?:{_TOOL_WORDS})|(?<=.)ReadsPerGene)$", re.IGNORECASE)
_TOOL_START = re.compile(rf"^(?:{_TOOL_WORDS})[\W_]+", re.IGNORECASE)
_ACCESSION = re.compile(r"^(GSM\d+)[\W_]+")
# Where a tool writes a folder for each sample, the file in it. Genes come before transcripts.
_FILES_IN_SAMPLE_FOLDERS = ("quant.genes.sf", "quant.sf", "abundance.tsv", "ReadsPerGene.out.tab")
_TABLE_SUFFIXES = (".txt", ".tsv", ".csv", ".tab", ".tabular", ".sf", ".results", ".counts", ".count", ".htseq")
_STAR_COLUMNS = ("unstranded", "forward", "reverse")
# A rule of thumb: a stranded library has over 0.9 of its reads on one strand, and an unstranded one about 0.5.
_STRANDED_FRACTION = 0.8


def files_in(folder: Path, design_name: str | None) -> list[Path]:
    """List the tables in a folder, or the one in each of its subfolders.

    If no file has a table's usual extension, those with the commonest one are the tables.
    """
    entries = [entry for entry in sorted(folder.iterdir()) if entry.name != design_name and entry.name[0] != "."]
    found = []
    for entry in entries:
        if entry.is_dir():
            found += [entry / name for name in _FILES_IN_SAMPLE_FOLDERS if (entry / name).is_file()][:1]
        elif set(entry.suffixes[-2:]) & set(_TABLE_SUFFIXES):
            found.append(entry)
    files = [entry for entry in entries if entry.is_file()]
    suffixes = [entry.suffix for entry in files]
    if len(found) > 1 or len(suffixes) == len(set(suffixes)):
        return found
    commonest = statistics.mode(suffixes)
    return [entry for entry in files if entry.suffix == commonest]


def tables_of_one_sample(tables: Iterable[Table], options: ReadOptions) -> list[Table]:
    """Return the tables that hold one sample each. One that is laid out like the one before it is not judged again."""
    found: list[Table] = []
    for table in tables:
        if (found and _is_laid_out_like(table, found[-1])) or holds_one_sample(table, options):
            found.append(table)
    return found


def _is_laid_out_like(table: Table, other: Table) -> bool:
    """Return whether two tables differ in nothing but their numbers and the name of their only column of values."""
    if table.body.shape != other.body.shape or list(table.body.dtypes) != list(other.body.dtypes):
        return False
    compared = slice(1 if len(table.header) == 2 else None)
    if table.header[compared] != other.header[compared]:
        return False
    unparsed = [index for index, dtype in enumerate(table.body.dtypes) if dtype.kind not in "iuf"]
    return all(np.array_equal(table.body.iloc[:, index], other.body.iloc[:, index]) for index in unparsed)


def holds_one_sample(table: Table, options: ReadOptions) -> bool:
    """Return whether a table has a row for each gene, and one column of values or several measures of one sample."""
    labelled = headings.find(table.header[:1], [*headings.LABEL, "sample", "sampleid", "barcode"])
    if len(table) < 2 or labelled or options.genes_in == "columns":
        return False
    measures = [bare_measure(table.header[index]) for index in _numeric_columns(table)]
    unknown = measures.count("")
    one_sample = len(measures) == 1 or _is_star(table) or (unknown < len(measures) - unknown)
    if not one_sample:
        return False
    genes = table.text(_gene_column(table))
    return len(set(genes)) > len(genes) / 2 and not holds_control(list(set(genes)), options)


def _numeric_columns(table: Table) -> list[int]:
    text_columns = table.text_columns()
    return [
        index
        for index in range(1, len(table.header))
        if index not in text_columns and not describes_genes(table.header[index])
    ]


def _gene_column(table: Table) -> int:
    """Find the column of genes: the first, unless that only numbers the rows or the genes come after the values."""
    text_columns = table.text_columns()
    by_name = [index for index in headings.find(table.header, headings.GENE) if index in text_columns]
    return 0 if 0 in text_columns or describes_genes(table.header[0]) else next(iter(by_name + text_columns), 0)


def _is_star(table: Table) -> bool:
    return not any(table.header) and len(table.header) == 1 + len(_STAR_COLUMNS) and table.text(0)[0] == "N_unmapped"


def join_samples(
    tables: list[Table], paths: Sequence[Path | None], design_cells: set[str], options: ReadOptions, notes: list[str]
) -> Matrix:
    """Join the tables of single samples into one matrix, over the union of their genes."""
    name = f"the {count(len(tables), 'file')}" if len(tables) > 1 else tables[0].name
    is_repeat = [False, *map(_is_laid_out_like, tables[1:], tables)]
    columns = _value_columns(tables, is_repeat, options, notes)
    column_names = [table.header[column] for table, column in zip(tables, columns, strict=True)]
    measures = set(map(bare_measure, column_names))
    if len(measures - {""}) > 1 or (FOLD_CHANGE in measures and len(measures) > 1):
        raise InputError(f"{name} hold different measures ({examples(column_names)}); give files of one kind")
    genes: list[pd.MultiIndex] = []
    for table, repeats in zip(tables, is_repeat, strict=True):
        genes.append(genes[-1] if repeats else _gene_keys(table))
    all_genes = genes[0]
    for table, file_genes in zip(tables, genes, strict=True):
        if not file_genes.equals(all_genes):
            if not file_genes.isin(all_genes).any():
                raise InputError(
                    f"{table.name} shares no gene with {tables[0].name}; name the genes alike in all files"
                )
            all_genes = all_genes.append(file_genes[~file_genes.isin(all_genes)])
    check_size(name, len(tables) * len(all_genes), "values", "keep fewer genes")
    values = np.full((len(tables), len(all_genes)), np.nan)
    for row, table, file_genes, column in zip(values, tables, genes, columns, strict=True):
        places = slice(None) if file_genes is all_genes else all_genes.get_indexer(file_genes)
        row[places] = parse_complete_rows(table, [column])[:, 0]
        notes.extend(table.notes)
    first = tables[0]
    gene_metadata = {
        first.header[index] or "symbol": np.append(first.text(index), [""] * (len(all_genes) - len(first)))
        for index in first.text_columns()
        if index != _gene_column(first)
    }
    samples = (
        [options.label]
        if len(tables) == 1 and options.label
        else _sample_names(column_names, paths, design_cells, options)
    )
    choice = f"Each of {name} is one sample ({examples(samples, 3)})"
    evidence = (
        f"each has a row a gene, with its value under '{column_names[0]}'"
        if measures != {""}
        else "each has a row a gene"
    )
    if len(tables) > 1:
        notes.append(Decision("orientation", choice, evidence, "--genes-in columns"))
    metadata = frame_table(pd.DataFrame({"sample": samples}), name)
    blocks = partial(dense_blocks, values)
    matrix = Matrix(
        name, list(all_genes.get_level_values(0)), np.array(samples, dtype=object), metadata, blocks, gene_metadata
    )
    if FOLD_CHANGE not in measures:
        return matrix
    tests = [given_tests(table) for table in tables]
    if all(tests):
        rows = [all_genes.get_indexer(file_genes) for file_genes in genes]
        matrix = replace(
            matrix, tests={key: _spread([each[key] for each in tests], rows, len(all_genes)) for key in tests[0]}
        )
    elif any(tests):
        lacking = examples(table.name for table, found in zip(tables, tests, strict=True) if not found)
        notes.append(f"There are no unadjusted p-values in {lacking}, so those of the other tables were not used.")
    return as_contrasts(matrix, options, notes)


def _spread(columns: list[np.ndarray], rows: list[np.ndarray], n_genes: int) -> np.ndarray:
    """Put a column of each file, whose genes have the indices ``rows``, into [files, genes]."""
    values = np.full((len(columns), n_genes), np.nan)
    for row, column, at in zip(values, columns, rows, strict=True):
        row[at] = column
    return values


def _gene_keys(table: Table) -> pd.MultiIndex:
    """Return a unique key for each row: its gene, and which copy of that gene it is."""
    names = pd.Series(table.text(_gene_column(table)))
    return pd.MultiIndex.from_arrays([names, names.groupby(names).cumcount()])


def _value_columns(tables: list[Table], is_repeat: list[bool], options: ReadOptions, notes: list[str]) -> list[int]:
    """Choose the column of values in each table."""
    if all(map(_is_star, tables)):
        return [1 + _choose_strand(tables, options, notes)] * len(tables)
    columns = []
    for table, repeats in zip(tables, is_repeat, strict=True):
        if not repeats:
            numbers = _numeric_columns(table)
        column = value_column(table, numbers, options)
        if column is None and len(numbers) > 1:
            column_names = examples(table.header[index] for index in numbers)
            raise InputError(
                f"{table.name} has statistics ({column_names}) but no values; name their column with --layer"
            )
        columns.append(numbers[0] if column is None else column)
    return columns


def _choose_strand(tables: list[Table], options: ReadOptions, notes: list[str]) -> int:
    """Choose among STAR's unstranded, forward and reverse counts, by the fraction of reads on one strand."""
    if options.layer is not None:
        return headings.require(_STAR_COLUMNS, options.layer, "--layer", "STAR's table")
    genes = [table.rows(~pd.Series(table.text(0)).str.startswith("N_").to_numpy()) for table in tables]
    strands = np.sum([np.nansum(table.numbers([2, 3]), axis=0) for table in genes], axis=0)
    fraction = strands.max() / max(1, strands.sum())
    column = 1 + int(strands.argmax()) if fraction > _STRANDED_FRACTION else 0
    other = _STAR_COLUMNS[0 if column else -1]
    choice = f"Read STAR's {_STAR_COLUMNS[column]} counts"
    notes.append(Decision("genes", choice, f"{fraction:.0%} of the reads lie on one strand", f"--layer {other}"))
    return column


def _sample_names(
    column_names: list[str], paths: Sequence[Path | None], design_cells: set[str], options: ReadOptions
) -> list[str]:
    """Name the samples from column names or paths: by what the design lists, or else by what includes a control."""
    candidates = [] if any(map(bare_measure, column_names)) else [column_names]
    if all(paths):
        candidates += _names_in_paths([path for path in paths if path is not None])
    usable = [names for names in candidates if all(names) and len(set(names)) > 1]
    if not usable:
        raise InputError("nothing names the samples; head each table's values with the name of its sample")

    def preference(names: list[str]) -> tuple[int, bool]:
        distinct = len(set(names)) == len(names)
        return len(design_cells & set(names)) * distinct, holds_control(names, options)

    return max(usable, key=preference)


def _names_in_paths(files: list[Path]) -> list[list[str]]:
    """List the ways to take a sample name from each path, the plainest first."""
    names = [path.name for path in files]
    folders = [path.absolute().parent.name for path in files]
    bare = _strip_tool_words(names)
    return [
        [_ACCESSION.sub("", name) for name in bare],
        bare,
        _strip_tool_words(folders),
        [found[1] if (found := _ACCESSION.match(name)) else name for name in bare],
        [name.partition(".")[0] for name in names],
        [path.stem for path in files],
        names,
        folders,
        list(map(str, files)),
    ]


def _strip_tool_words(names: list[str]) -> list[str]:
    """Strip what tools add to names: WT_1 for WT_1.genes.results.

    A word is stripped only if every name has one there, since STAR is also a gene.
    """
    for affix in (_TOOL_END, _TOOL_START):
        while all(map(affix.search, names)):
            names = [affix.sub("", name) for name in names]
    return names

"""A file for each sample or contrast, as HTSeq, STAR, featureCounts, salmon, kallisto, RSEM and DESeq2 write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.genes.non_genes import describes_genes
from rids_torch.io.detect.labels.controls import holds_control
from rids_torch.io.detect.layout.contrasts import as_contrasts
from rids_torch.io.detect.layout.measures import FOLD_CHANGE, bare_measure, value_column
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix, dense_blocks, whole_lines
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, frame_table
from rids_torch.wording import count, examples

_TOOL_WORDS = (
    r"txt|[ct]sv|tab|tabular|xlsx?|gz|bz2|xz|zip|sf|out|bam|sam|sorted|aligned|sortedbycoord|readspergene|star|htseq|"
    r"featurecounts?|rsem|salmon|kallisto|stringtie|quant|abund(?:ance)?|genes?|isoforms|results?|res|raw|read|"
    r"counts?|tpm|fpkm|expression|deseq2?|edger|limma|toptable|toptags|degs?|de"
)
_TOOL_END = re.compile(rf"(?:(?:^|[\W_]+)(?:{_TOOL_WORDS})|(?<=.)ReadsPerGene)$", re.IGNORECASE)
_TOOL_START = re.compile(rf"^(?:{_TOOL_WORDS})[\W_]+", re.IGNORECASE)
_ACCESSION = re.compile(r"^(GSM\d+)[\W_]+")
# Where a tool writes a folder for each sample, the file in it. Genes come before transcripts.
_IN_FOLDERS = ("quant.genes.sf", "quant.sf", "abundance.tsv", "ReadsPerGene.out.tab")
_TABLE_ENDS = (".txt", ".tsv", ".csv", ".tab", ".tabular", ".sf", ".results", ".counts", ".count", ".htseq")
_STAR_COLUMNS = ("unstranded", "forward", "reverse")
_STRANDED = 0.8  # a rule of thumb: a stranded library has over 0.9 of its reads on one strand, and another about 0.5


def files_in(folder: Path, design_name: str | None) -> list[Path]:
    """The tables in a folder, or the one in each of its folders."""
    found = []
    for entry in sorted(folder.iterdir()):
        if entry.is_dir():
            found += [entry / name for name in _IN_FOLDERS if (entry / name).is_file()][:1]
        elif (
            set(entry.suffixes[-2:]) & set(_TABLE_ENDS) and not entry.name.startswith(".") and entry.name != design_name
        ):
            found.append(entry)
    return found


def holds_one_sample(table: Table, options: ReadOptions) -> bool:
    """A gene a row, and either one column of values or several measures of the same sample."""
    labelled = headings.find(table.header[:1], [*headings.LABEL, "sample", "sampleid", "barcode"])
    if len(table) < 2 or labelled or options.genes_in == "columns":
        return False
    measures = [bare_measure(table.header[place]) for place in _numbers(table)]
    odd = measures.count("")
    one_sample = len(measures) == 1 or _is_star(table) or (odd < len(measures) - odd)
    if not one_sample:
        return False
    genes = table.text(_gene_column(table))
    return len(set(genes)) > len(genes) / 2 and not holds_control(list(set(genes) - {"CTRL"}), options)


def _numbers(table: Table) -> list[int]:
    text = table.text_columns()
    return [p for p in range(1, len(table.header)) if p not in text and not describes_genes(table.header[p])]


def _gene_column(table: Table) -> int:
    """The first, unless that only numbers the rows or the genes come after the values."""
    text = table.text_columns()
    headed = [place for place in headings.find(table.header, headings.GENE) if place in text]
    return 0 if 0 in text or describes_genes(table.header[0]) else next(iter(headed + text), 0)


def _is_star(table: Table) -> bool:
    return not any(table.header) and len(table.header) == 1 + len(_STAR_COLUMNS) and table.text(0)[0] == "N_unmapped"


def joined_samples(
    tables: list[Table], paths: Sequence[Path | None], listed: set[str], options: ReadOptions, notes: list[str]
) -> Matrix:
    """One matrix of all the files. ``listed`` are the cells of the design."""
    name = f"the {count(len(tables), 'file')}"
    columns = _value_columns(tables, options, notes)
    titles = [table.header[column] for table, column in zip(tables, columns, strict=True)]
    measures = set(map(bare_measure, titles))
    if len(measures - {""}) > 1 or (FOLD_CHANGE in measures and len(measures) > 1):
        raise InputError(f"{name} hold different measures ({examples(titles)}); give files of one kind")
    genes = [_gene_keys(table) for table in tables]
    every = genes[0]
    for table, own in zip(tables, genes, strict=True):
        if not own.equals(every):
            if not own.isin(every).any():
                raise InputError(
                    f"{table.name} shares no gene with {tables[0].name}; name the genes alike in all files"
                )
            every = every.append(own[~own.isin(every)])
    check_size(name, len(tables) * len(every), "values", "keep fewer genes")
    values = np.full((len(tables), len(every)), np.nan)
    for row, table, own, column in zip(values, tables, genes, columns, strict=True):
        row[every.get_indexer(own)] = whole_lines(table, [column])[:, 0]
        notes.extend(table.notes)
    first = tables[0]
    about_genes = {
        first.header[place] or "symbol": np.append(first.text(place), [""] * (len(every) - len(first)))
        for place in first.text_columns()
        if place != _gene_column(first)
    }
    samples = _sample_names(titles, paths, listed, options)
    choice = f"Each of {name} is one sample ({examples(samples, 3)})"
    evidence = (
        f"each has a row a gene, with its value under '{titles[0]}'" if measures != {""} else "each has a row a gene"
    )
    notes.append(Decision("orientation", choice, evidence, "--genes-in columns"))
    about = frame_table(pd.DataFrame({"sample": samples}), name)
    blocks = partial(dense_blocks, values)
    matrix = Matrix(name, list(every.get_level_values(0)), np.array(samples, dtype=object), about, blocks, about_genes)
    return as_contrasts(matrix, options, notes) if FOLD_CHANGE in measures else matrix


def _gene_keys(table: Table) -> pd.MultiIndex:
    """Each row's gene, and which copy of it the row is."""
    names = pd.Series(table.text(_gene_column(table)))
    return pd.MultiIndex.from_arrays([names, names.groupby(names).cumcount()])


def _value_columns(tables: list[Table], options: ReadOptions, notes: list[str]) -> list[int]:
    if all(map(_is_star, tables)):
        return [1 + _strand(tables, options, notes)] * len(tables)
    columns = []
    for table in tables:
        numbers = _numbers(table)
        column = value_column(table, numbers, options)
        if column is None and len(numbers) > 1:
            titles = examples(table.header[place] for place in numbers)
            raise InputError(f"{table.name} has statistics ({titles}) but no values; name their column with --layer")
        columns.append(numbers[0] if column is None else column)
    return columns


def _strand(tables: list[Table], options: ReadOptions, notes: list[str]) -> int:
    """STAR counts each gene three times: on both strands, and on each."""
    if options.layer is not None:
        return headings.require(_STAR_COLUMNS, options.layer, "--layer", "STAR's table")
    genes = [table.rows(~pd.Series(table.text(0)).str.startswith("N_").to_numpy()) for table in tables]
    strands = np.sum([np.nansum(table.numbers([2, 3]), axis=0) for table in genes], axis=0)
    share = strands.max() / max(1, strands.sum())
    column = 1 + int(strands.argmax()) if share > _STRANDED else 0
    other = _STAR_COLUMNS[0 if column else -1]
    choice = f"Read STAR's {_STAR_COLUMNS[column]} counts"
    notes.append(Decision("genes", choice, f"{share:.0%} of the reads lie on one strand", f"--layer {other}"))
    return column


def _sample_names(titles: list[str], paths: Sequence[Path | None], listed: set[str], options: ReadOptions) -> list[str]:
    """Of all that may name the samples, what the design lists, or else what holds a control."""
    spellings = [] if any(map(bare_measure, titles)) else [titles]
    if all(paths):
        spellings += _names_in_paths([path for path in paths if path is not None])
    usable = [names for names in spellings if all(names) and len(set(names)) > 1]
    if not usable:
        raise InputError("nothing names the samples; head each table's values with the name of its sample")

    def merit(names: list[str]) -> tuple[int, bool]:
        distinct = len(set(names)) == len(names)
        return len(listed & set(names)) * distinct, holds_control(names, options)

    return max(usable, key=merit)


def _names_in_paths(files: list[Path]) -> list[list[str]]:
    """The ways to take a name from each path, the plainest first."""
    names = [path.name for path in files]
    folders = [path.absolute().parent.name for path in files]
    bare = _without_tool_words(names)
    return [
        [_ACCESSION.sub("", name) for name in bare],
        bare,
        _without_tool_words(folders),
        [found[1] if (found := _ACCESSION.match(name)) else name for name in bare],
        [name.partition(".")[0] for name in names],
        [path.stem for path in files],
        names,
        folders,
        list(map(str, files)),
    ]


def _without_tool_words(names: list[str]) -> list[str]:
    """WT_1 for WT_1.genes.results. A word goes only if every name has one there, since STAR is also a gene."""
    for affix in (_TOOL_END, _TOOL_START):
        while all(map(affix.search, names)):
            names = [affix.sub("", name) for name in names]
    return names

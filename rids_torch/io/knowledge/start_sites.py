"""``--annotation``: read where each gene's transcripts start."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.gene_names import NameIndex
from rids_torch.io.formats.names import gene_name
from rids_torch.io.formats.numbers import is_text
from rids_torch.io.formats.table import Table, TableSource
from rids_torch.io.formats.text.gtf import PARTS, gtf_records, is_gtf
from rids_torch.io.formats.text.loading import as_path
from rids_torch.io.knowledge.intervals import (
    CHROMOSOME,
    END,
    START,
    first_column,
    positions,
    read_intervals,
    starts_like_bed,
)
from rids_torch.wording import count, examples

_TSS = ("tss", "transcriptionstartsite", "transcriptionstartsitetss", "tssposition", "position", "pos")
_STRANDS = {"+": 1, "1": 1, "+1": 1, "-": -1, "−": -1, "-1": -1, "−1": -1, "plus": 1, "minus": -1}
_NO_STRAND = ("", ".", "*", "?", "0", "na")
_REF_GENE_STRAND = 3  # at the latest; it stands between the chromosome and the start
_BED_FEATURE = 7  # the column in which gtf2bed puts the kind of feature


def read_start_sites(source: TableSource, index: NameIndex) -> tuple[pd.DataFrame, str]:
    """Return ``gene``, ``chrom`` and ``tss`` for each start site of the study's genes, and what messages call the file.

    The source is a GTF, GFF3, BED or refGene file, or a table with headings. The genes are matched by whichever of its
    columns names most of them.
    """
    if (path := as_path(source)) is not None and (records := gtf_records(path)) is not None:
        name, sites = path.name, records[["chrom", "tss"]]
        columns = [records[column].to_numpy() for column in records.columns.drop(["chrom", "tss"])]
    else:
        table = _without_parts(read_intervals(source, "annotation", "start sites"))
        name, (sites, used) = table.name, _start_sites(table)
        columns = [table.text(column, gene_name) for column in range(len(table.header)) if column not in used]
    matches = [index.find_all(names) for names in columns]
    genes = max(matches, key=lambda found: len(set(found) - {""}), default=np.empty(0))
    if not genes.any():
        worded = [list(names) for names in columns if is_text(names)]
        named = examples(max(worded, key=lambda names: len(set(names)), default=["no name"]), 3)
        raise InputError(
            f"none of the genes in {name} ({named}) is a gene of the data ({examples(sorted(index.names), 3)}); give "
            "the annotation that the reads were counted with, or a --gene-map between the two kinds of name"
        )
    return sites.assign(gene=genes).query("gene != ''").dropna().drop_duplicates(), name


def has_positions(gene_map: TableSource) -> bool:
    """Whether a gene map can serve as the annotation too."""
    if (path := as_path(gene_map)) is not None and is_gtf(path):
        return True
    table = read_intervals(gene_map, "gene map")
    return all(first_column(table, words) is not None for words in (CHROMOSOME, (*_TSS, *START)))


def _without_parts(table: Table) -> Table:
    """Drop the exons and other parts of transcripts from a table that was made of a GTF."""
    column = first_column(table, ["feature", "type"]) if any(table.header) else _BED_FEATURE
    if column is None or column >= len(table.header):
        return table
    is_part = table.text(column, lambda feature: "part" if PARTS.fullmatch(feature.encode()) else "") != ""
    if is_part.all():
        raise InputError(f"{table.name} lists only parts of genes, such as exons; give the GTF that it was made of")
    return table.rows(~is_part)


def _start_sites(table: Table) -> tuple[pd.DataFrame, set[int | None]]:
    """Return ``chrom`` and ``tss`` for each row, and the columns that they came from."""
    if any(table.header):
        chrom, start, end, tss = (first_column(table, words) for words in (CHROMOSOME, START, END, _TSS))
        strand = first_column(table, ["strand"])
    else:
        tss, strand = None, next((column for column in range(len(table.header)) if _holds_strands(table, column)), None)
        if starts_like_bed(table):
            chrom, start, end = 0, 1, 2
        elif strand is not None and 0 < strand <= _REF_GENE_STRAND:
            chrom, start, end = strand - 1, strand + 1, strand + 2
        else:
            chrom = start = end = None
    if chrom is None or (tss is None and (start is None or end is None or end >= len(table.header))):
        raise InputError(
            f"{table.name} gives no positions; --annotation takes a GTF, GFF3, BED or refGene file as it was "
            "downloaded, or a table with the headings gene, chrom and tss"
        )
    if tss is not None:
        at = positions(table, tss)
    else:
        assert start is not None and end is not None
        low, high = positions(table, start), positions(table, end)
        written = np.full(len(table), "") if strand is None else table.text(strand, str.lower)
        strands = pd.Series(written).map(_STRANDS).to_numpy()
        if (wrong := np.isnan(strands) & ~np.isin(written, _NO_STRAND)).any():
            raise InputError(f"{table.location(int(wrong.argmax()))}: {written[wrong][0]} is no strand; write + or -")
        unknown = np.isnan(strands) & (high - low > 1)
        if unknown.mean() > 0.5:
            raise InputError(
                f"{table.name} gives the ends of {count(int(unknown.sum()), 'gene')} but no strand, so their start "
                "sites are not known; add a column 'strand' of + and -"
            )
        at = np.where(unknown, np.nan, np.where(strands == -1, high, low))
    return pd.DataFrame({"chrom": table.text(chrom), "tss": at}), {chrom, start, end, tss, strand}


def _holds_strands(table: Table, column: int) -> bool:
    cells = set(table.head().text(column))
    return cells <= {"+", "-", "."} and cells != {"."}

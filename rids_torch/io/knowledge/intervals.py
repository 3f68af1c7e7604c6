"""What files of peaks and of genes have in common: a row for each stretch of a chromosome."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, TableSource, read_table, text_table
from rids_torch.io.formats.text.loading import as_path, load_text
from rids_torch.sheet.vocabulary import is_control

CHROMOSOME = ("chrom", "chr", "chromosome", "seqnames", "seqname", "chromosomename", "chromosomescaffoldname")
START = ("start", "chromstart", "txstart", "transcriptstartbp", "genestartbp", "startposition", "transcriptstart")
END = ("end", "chromend", "txend", "transcriptendbp", "geneendbp", "endposition", "transcriptend", "stop")
# The settings of genome browsers, and the comments of peak callers. A line that names a chromosome column is a header.
# They are emptied and not removed, so that messages give the right line.
_NO_ROW = re.compile(rb"^(?:track[ \t]|browser |#(?![^\n]*\b(?:[Cc]hr|[Cc]hrom)[\t,;]))[^\n]*", re.MULTILINE)
_HEADER_LINES = 1000  # more than any tool writes above its table
_REMEDIES = {
    "peaks": "keep the significant ones",
    "start sites": "keep the genes and their main transcripts",
    "rows": "keep one for each gene",
}
_HEADINGS = (*CHROMOSOME, *headings.GENE, "target", "targets", "targetgene")
# RefSeq numbers the chromosomes of humans from NC_000001, and those of mice from NC_000067.
_REFSEQ = {
    f"NC_{number:06}": str(name)
    for first, autosomes in ((1, 22), (67, 19))
    for number, name in enumerate([*range(1, autosomes + 1), "X", "Y"], first)
}


def read_intervals(source: TableSource, what: str, unit: str = "rows") -> Table:
    """Read a file or a DataFrame. A first row is its header if it holds no number.

    Args:
        what: the table's role, for messages.
        unit: what a row is, which decides the limit on their number.
    """
    if (path := as_path(source)) is None:
        table = read_table(source, what=what, is_label=is_control)
        if all(map(str.isdigit, table.header)):  # as pandas reads a file without a header
            table = replace(table, header=[""] * len(table.header))
    else:
        notes: list[str] = []
        text = load_text(path, ReadOptions(), notes)
        check_size(path.name, text.count(b"\n") - _HEADER_LINES, unit, _REMEDIES[unit])  # before the slow parsing
        text = re.sub(rb"\A(\n*)#", rb"\1", _NO_ROW.sub(b"", text), count=1)
        table = text_table(text, path.name, None, notes, is_label=is_control, has_header=_has_header)
    if not len(table):
        raise InputError(f"{table.name} is empty")
    check_size(table.name, len(table), unit, _REMEDIES[unit])
    return table


def _has_header(rows: list[list[str]]) -> bool:
    if any(map(is_number, rows[0])):
        return False
    return bool(headings.find(rows[0], _HEADINGS)) or any(map(is_number, rows[-1]))


def starts_like_bed(table: Table) -> bool:
    """Whether the second and third cells of the first row are numbers."""
    return len(table.header) > 2 and all(is_number(table.head().text(column)[0]) for column in (1, 2))


def first_column(table: Table, words: Iterable[str]) -> int | None:
    """Return the column with the first of these headings that the table has."""
    return next(iter(headings.find(table.header, words)), None)


def positions(table: Table, column: int) -> np.ndarray:
    """Parse a column of positions in bases, NaN where there is none."""
    values = table.numbers([column])[:, 0]
    if (wrong := np.isinf(values) | (values < 0) | (values > np.floor(values))).any():
        raise InputError(f"{table.location(int(wrong.argmax()))}: {values[wrong][0]:g} is no position in bases")
    return values


def bare_chromosome(name: str) -> str:
    """Spell a chromosome as Ensembl does, so that chr1 and NC_000001.11 are 1, and chrM is MT."""
    bare = re.sub(r"^chr(?:omosome)?_?", "", name, flags=re.IGNORECASE).upper()
    return "MT" if bare == "M" else _REFSEQ.get(bare.partition(".")[0], bare)

"""What files of peaks and of genes have in common: a row for each stretch of a chromosome."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_number
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table, TableSource, read_table, text_table
from rids_torch.io.formats.text.loading import as_path, load_text
from rids_torch.sheet.vocabulary import is_control

CHROMOSOME = ("chrom", "chr", "chromosome", "seqnames", "seqname", "chromosomename", "chromosomescaffoldname")
START = ("start", "chromstart", "txstart", "transcriptstartbp", "genestartbp", "startposition", "transcriptstart")
END = ("end", "chromend", "txend", "transcriptendbp", "geneendbp", "endposition", "transcriptend", "stop")
# The settings of genome browsers, and the comments of peak callers. A line that names a chromosome column is a header.
_NO_ROW = re.compile(rb"^(?:track[ \t]|browser |#(?![^\n]*\b(?:[Cc]hr|[Cc]hrom)[\t,;]))[^\n]*\n", re.MULTILINE)


def read_intervals(source: TableSource, what: str) -> Table:
    """Read a file or a DataFrame. A first row is its header if it holds no number."""
    if (path := as_path(source)) is None:
        table = read_table(source, what=what, is_label=is_control)
        is_numbered = all(map(str.isdigit, table.header))  # as pandas reads a file without a header
        return Table(table.name, [""] * len(table.header), table.body, table.decimal) if is_numbered else table
    notes: list[str] = []
    text = _NO_ROW.sub(b"", load_text(path, ReadOptions(), notes).rstrip(b"\n") + b"\n").removeprefix(b"#")
    if not text.strip():
        raise InputError(f"{path.name} is empty")
    return text_table(text, path.name, None, notes, is_label=is_control, has_header=_has_header)


def _has_header(rows: list[list[str]]) -> bool:
    known = headings.find(rows[0], [*CHROMOSOME, *headings.GENE, *headings.TARGET])
    return bool(known) or (not any(map(is_number, rows[0])) and any(map(is_number, rows[-1])))


def first_column(table: Table, words: Iterable[str]) -> int | None:
    """Return the column with the first of these headings that the table has."""
    return next(iter(headings.find(table.header, words)), None)


def positions(table: Table, column: int) -> np.ndarray:
    """Parse a column of positions in bases, NaN where there is none."""
    values = table.numbers([column])[:, 0]
    if (wrong := np.isinf(values) | (values < 0) | (values % 1 > 0)).any():
        raise InputError(f"{table.location(int(wrong.argmax()))}: {values[wrong][0]:g} is no position in bases")
    return values


def bare_chromosome(name: str) -> str:
    """Spell a chromosome as Ensembl does, so that chr1 is 1, and chrM is MT."""
    bare = re.sub(r"^chr(?:omosome)?_?", "", name, flags=re.IGNORECASE).upper()
    return "MT" if bare == "M" else bare

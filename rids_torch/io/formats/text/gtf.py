"""Read the gene ids and names of a GTF or GFF3 annotation, line by line, since it may unpack to gigabytes."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from rids_torch.io.formats.text.loading import opened

_COLUMNS = 9
_MAX_LINE = 2**20  # bytes; a longer line is no annotation
_ID = re.compile(rb'(?:^|;)\s*gene_id[ =]"?([^";]+)')
_NAME = re.compile(rb'(?:^|;)\s*(?:gene_name|gene_symbol|gene|Name)[ =]"?([^";]+)')


def gtf_genes(path: Path) -> pd.DataFrame | None:
    """Return the columns ``gene_id`` and ``gene_name``, or None if the file is no such annotation."""
    names: dict[bytes, bytes] = {}
    with opened(path) as file:
        for line in iter(lambda: file.readline(_MAX_LINE), b""):
            cells = line.rstrip().split(b"\t")
            if len(cells) == _COLUMNS and cells[3].isdigit() and cells[4].isdigit():
                if (id_ := _ID.search(cells[-1])) and id_[1] not in names and (name := _NAME.search(cells[-1])):
                    names[id_[1]] = name[1]
            elif line.strip() and not line.startswith(b"#") and not names:
                return None
    pairs = [(id_.decode(errors="replace"), name.decode(errors="replace")) for id_, name in names.items()]
    return pd.DataFrame(pairs, columns=["gene_id", "gene_name"]) if pairs else None

"""Write the tables of differential expression, and the methods, for a run and for ``rids effects`` alike."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from rids_torch.de.tables import MAX_ROWS
from rids_torch.io.formats.writing import as_tsv, write_text
from rids_torch.output.methods import methods_markdown

EFFECTS, METHODS, REPORT = "effects.tsv", "methods.md", "report.html"
# Unlike the effects, these are copies for the user, who may edit them: loading a run does not read them.
SIDE_TABLES = ("interactions", "epistasis", "pairs", "activities", "perturbations", "guides", "samples", "normalised")
SIDE_FILES = (*(f"{name}.tsv" for name in SIDE_TABLES), METHODS)
_SPARE_PREFIX = "rids-"  # of the name that a table takes where a file of the user's has its own


def write_side_files(
    info: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], folder: Path, user_files: Mapping[str, str]
) -> dict[str, str]:
    """Write those of the side tables that exist, and the methods, clear of the ``user_files``. Return their digests."""
    digests = {}
    names = [name for name in SIDE_TABLES if name in tables]
    if not len(tables.get("pairs", ())):  # no pair has both of its singles
        names = [name for name in names if name not in ("epistasis", "pairs")]
    texts = ((f"{name}.tsv", as_tsv(_shortened(tables[name]))) for name in names)
    for name, text in chain(texts, [(METHODS, methods_markdown(info, tables))]):
        file, checksum = name, hashlib.sha256(text.encode()).hexdigest()
        while user_files.get(file, checksum) != checksum:
            file = _SPARE_PREFIX + file
        write_text(folder / file, text)
        digests[file] = checksum
    return digests


def _shortened(table: pd.DataFrame) -> pd.DataFrame:
    too_long = "pvalue" in table and len(table) > MAX_ROWS
    return table[table["pvalue"].rank(method="first") <= MAX_ROWS] if too_long else table

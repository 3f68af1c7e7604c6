"""Read the chip features of DREAM5, its sample sheet (Marbach et al. 2012, Nature Methods 9:796)."""

from __future__ import annotations

import re

import pandas as pd

from rids_torch.io.formats import headings
from rids_torch.io.formats.numbers import is_missing
from rids_torch.io.formats.table import Table

_CHIP_BATCH = ("experiment", "perturbations", "perturbationlevels", "treatment")
_CHIP_MODES = {"deletedgenes": "knockout", "overexpressedgenes": "overexpression"}


def is_chip_features(table: Table) -> bool:
    """Return whether a table is a chip-features file, the sample sheet of DREAM5."""
    return {*_CHIP_MODES, "time"} <= set(map(headings.key, table.header))


def chip_annotations(table: Table, control: str) -> pd.DataFrame:
    """Convert DREAM5's chip features to sample metadata.

    Chips that share experiment, drug, dose and treatment form a batch. Within it, those with a time form a time course
    for each mutant and repeat, and a drug is their stimulus.
    """
    given = {
        headings.key(column_name): table.text(index, lambda text: "" if is_missing(text) else text)
        for index, column_name in enumerate(table.header)
    }
    cells = pd.DataFrame(given, dtype=object)
    cells = cells.assign(**{name: "" for name in (*_CHIP_BATCH, "repeat") if name not in cells})
    rows = []
    for chip in cells.to_dict("records"):
        targets = [(gene, mode) for name, mode in _CHIP_MODES.items() for gene in re.findall(r"[^,;\s]+", chip[name])]
        label = "+".join(gene for gene, _ in targets) or control
        modes = "+".join(mode for _, mode in targets)
        batch = "/".join(filter(None, (chip[name] for name in _CHIP_BATCH)))
        series = "/".join(filter(None, (batch, label, modes, chip["repeat"]))) if chip["time"] else ""
        under_drug = bool(chip["time"] and chip["perturbations"])
        rows.append((label, modes, batch, series, chip["time"], under_drug))
    frame = pd.DataFrame(rows, columns=["label", "mode", "batch", "series", "time", "stimulated"], dtype=object)
    return frame.assign(chip=True)

"""Write a Dataset's design as the table that ``--design`` reads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rids_torch.data.dataset import STIMULUS, Condition, Dataset
from rids_torch.data.sheet import COLUMNS, ONE_BATCH


def perturbation_labels(conditions: Sequence[Condition]) -> pd.DataFrame:
    """Return the columns ``perturbation`` and ``mode``. The mode is given once, or for each gene if they differ."""
    rows = []
    for condition in conditions:
        modes = [mode for _, mode in condition]
        rows.append(("+".join(gene for gene, _ in condition), "+".join(modes if len(set(modes)) > 1 else modes[:1])))
    return pd.DataFrame(rows, columns=["perturbation", "mode"], dtype=object)


def design_table(data: Dataset) -> pd.DataFrame:
    """Return a row for each sample, with ``control`` for the controls, and without the columns that say nothing."""
    sheet, timing = data.sheet, data.timing()
    table = sheet[["sample"]].join(perturbation_labels(data.conditions))
    labels = (table["perturbation"] + np.where(timing["stimulated"], f"+{STIMULUS}", "")).str.removeprefix("+")
    table["perturbation"] = labels.replace("", "control")
    named = sheet[["context", "unit", "batch"]].replace({"batch": {ONE_BATCH: ""}})
    table = table.join(named.loc[:, (named != "").any()])
    if data.times is not None:
        table = table.join(timing[["series", "time"]])
    return table.join(sheet.drop(columns=[*COLUMNS, *table], errors="ignore"))

"""The sample sheet that a ``Dataset`` carries: a row for each sample, with what is known about it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

ONE_BATCH = "all"  # the batch of a study that names none
# Every sheet has these columns of text, "" where nothing applies. The user's other columns follow them.
COLUMNS = ("sample", "label", "control", "batch", "context", "unit", "flag")
SPIKE_INS = "spike_ins"  # the column of each sample's spike-in reads, if there are any


class LeftOut(NamedTuple):
    """A sample of the input that is not in the Dataset."""

    sample: str
    position: int  # among the samples of the input
    reason: str


def plain_sheet(batches: Sequence[str]) -> pd.DataFrame:
    """Return the sheet of samples of which only the batches are known."""
    sheet = pd.DataFrame("", range(len(batches)), list(COLUMNS), dtype=object)
    return sheet.assign(sample=[f"no. {number + 1}" for number in sheet.index], batch=list(batches))


def strata(sheet: pd.DataFrame) -> tuple[str, ...]:
    """Name each sample's batch within its context. A sample is compared with the controls of the same name."""
    pairs = zip(sheet["context"], sheet["batch"], strict=True)
    return tuple(f"{context}/{batch}".removesuffix(f"/{ONE_BATCH}") if context else batch for context, batch in pairs)


def stack_sheets(sheets: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack the sheets of several studies. Samples and units that share a name are told apart by the study's number."""
    stacked = pd.concat(sheets, ignore_index=True)
    study = pd.Series(np.repeat(np.arange(len(sheets)) + 1, list(map(len, sheets))))
    for column in ("sample", "unit"):
        names = stacked[column]
        shared = (study.groupby(names).transform("nunique") > 1) & (names != "")
        stacked[column] = names.mask(shared, study.astype(str) + ":" + names)
    return stacked.fillna({name: "" for name in stacked if not pd.api.types.is_numeric_dtype(stacked[name])})


def model_matrix(columns: pd.DataFrame) -> pd.DataFrame:
    """Expand annotations into numbers: a number is standardised, and a category gives a 0/1 column for each level.

    Each new column has the name of the annotation that it came from.
    """
    parts = [pd.DataFrame(index=columns.index)]
    for name, column in columns.items():
        if pd.api.types.is_numeric_dtype(column):
            values = ((column - column.mean()) / (column.std(ddof=0) or 1)).to_numpy(dtype=float)[:, None]
        else:
            values = pd.get_dummies(column).to_numpy(dtype=float)
        parts.append(pd.DataFrame(values, columns.index, [name] * values.shape[1]))
    return pd.concat(parts, axis=1)

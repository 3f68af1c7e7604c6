"""Recognise the files of DREAM3 and DREAM4, and label their samples by each challenge's conventions.

They are described in Marbach et al. (2010), PNAS 107:6286.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.io.formats.table import Table
from rids_torch.sheet.conditions import STIMULUS

# The times at which the two challenges sampled every series.
_DREAM3_TIMES = np.arange(0, 201, 10)
_DREAM4_TIMES = np.arange(0, 1001, 50)
_DREAM4_RELEASE = 500
_DREAM4_STEADY = re.compile(r"insilico_size\d+_\d+_(wildtype|knockouts|knockdowns|multifactorial)\.", re.IGNORECASE)


def label_time_courses(table: Table, control: str) -> Table | None:
    """Add labels and series to DREAM3's trajectories or DREAM4's time series. None for any other table."""
    if table.header[:1] != ["Time"] or not _are_dream_genes(table.header[1:]) or 0 in table.text_columns():
        return None
    times = table.numbers([0])[:, 0]
    if _repeats_time_grid(times, _DREAM4_TIMES):
        stimulated = (times > 0) & (times <= _DREAM4_RELEASE)
        note = f"DREAM4's time series: unperturbed at 0, under a stimulus until {_DREAM4_RELEASE}, and then released"
    elif _repeats_time_grid(times, _DREAM3_TIMES):
        stimulated = times == 0
        note = "DREAM3's trajectories: each recovers from a displaced start"
    else:
        return None
    series = np.cumsum(times == 0).astype(str)
    return _prepend_metadata(table, note, perturbation=np.where(stimulated, STIMULUS, control), series=series)


def label_steady_states(table: Table, control: str) -> Table | None:
    """Add labels to one of DREAM4's files of steady states, known by its file name. None for any other table."""
    match = _DREAM4_STEADY.match(table.name)
    if match is None or not _are_dream_genes(table.header):
        return None
    kind = match[1].casefold()
    if kind == "wildtype":
        return _prepend_metadata(table, "DREAM4's wild type: a control", perturbation=control)
    if kind == "multifactorial":
        return _prepend_metadata(
            table, "DREAM4's multifactorial data: every sample is a stimulus", perturbation=STIMULUS
        )
    if len(table) != len(table.header):
        return None
    note = f"DREAM4's {kind}: each row perturbs the next gene"
    return _prepend_metadata(table, note, perturbation=np.array(table.header), mode=kind.removesuffix("s"))


def _are_dream_genes(header: list[str]) -> bool:
    return bool(header) and all(re.fullmatch(r"G\d+", column_name) for column_name in header)


def _repeats_time_grid(times: np.ndarray, grid: np.ndarray) -> bool:
    return len(times) > 0 and np.array_equal(times, np.tile(grid, len(times) // len(grid)))


def _prepend_metadata(table: Table, note: str, **columns: np.ndarray | str) -> Table:
    """Put columns of metadata in front of a table, and note how it was read."""
    metadata = pd.DataFrame(columns, index=table.body.index, dtype=object)
    return replace(
        table,
        header=[*columns, *table.header],
        body=pd.concat([metadata, table.body], axis=1, ignore_index=True),
        notes=[*table.notes, f"Read {table.name} as {note}."],
        line_lengths=None if table.line_lengths is None else table.line_lengths + len(columns),
    )

"""``SampleSheet``: the design of a study, in which nothing is left to interpret."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from rids_torch.errors import InputError
from rids_torch.sheet.conditions import Condition, Mode

TimeUnit = Literal["minutes"]
ONE_BATCH = "all"  # the batch of a study that names none
SPIKE_INS = "spike_ins"  # the annotation that holds each sample's spike-in reads, if there are any
# The columns of text, "" where nothing applies. ``label`` is as written, and ``control`` the kind of control.
COLUMNS = ("sample", "label", "control", "batch", "context", "unit", "flag")
TIMING = {"series": "", "time": np.nan, "stimulated": False}  # with the values of a plain steady state
SCHEMA = ("condition", *COLUMNS, *TIMING)


class LeftOut(NamedTuple):
    """A sample of the input that is not in the Dataset."""

    sample: str
    position: int  # among the samples of the input
    reason: str


@dataclass(frozen=True, eq=False)
class SampleSheet:
    """A row for each sample. It is frozen: its methods return new sheets.

    Attributes:
        rows: the columns of ``SCHEMA``. A ``condition`` holds each perturbed gene with its mode and dose, and is empty
            for a control.
        annotations: the input's other columns. They are kept apart, since they may have any name.
        covariates: the annotations that the effects are adjusted for.
        time_unit, reference_context, left_out: as ``Dataset`` describes them.
    """

    rows: pd.DataFrame
    annotations: pd.DataFrame
    covariates: tuple[str, ...] = ()
    time_unit: TimeUnit | None = None
    reference_context: str = ""
    left_out: tuple[LeftOut, ...] = ()

    def __post_init__(self) -> None:
        if tuple(self.rows) != SCHEMA or len(self.annotations) != len(self.rows):
            raise InputError(f"a sample sheet has the columns {', '.join(SCHEMA)}, and a row for each sample")
        modes = {mode for condition in self.conditions for _, mode in condition}
        if unknown := modes - set(get_args(Mode)):
            raise InputError(f"a mode is one of {', '.join(get_args(Mode))}, not {unknown.pop()!r}")

    @staticmethod
    def of(conditions: Sequence[Condition], table: pd.DataFrame | None = None) -> SampleSheet:
        """Return the sheet of steady states with these conditions, and with the columns that ``with_table`` takes."""
        rows = pd.DataFrame("", range(len(conditions)), list(SCHEMA), dtype=object)
        names = [f"no. {number + 1}" for number in rows.index]
        rows = rows.assign(condition=_cells(conditions), sample=names, batch=ONE_BATCH, **TIMING)
        sheet = SampleSheet(rows, pd.DataFrame(index=rows.index))
        return sheet if table is None else sheet.with_table(table)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def conditions(self) -> tuple[Condition, ...]:
        return tuple(self.rows["condition"])

    @cached_property
    def strata(self) -> tuple[str, ...]:
        return strata(self.rows)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The columns of text, followed by the annotations."""
        return self.rows[list(COLUMNS)].join(self.annotations)

    @cached_property
    def disturbed(self) -> np.ndarray:
        return stimulated_so_far(self.rows)

    def count_states(self) -> int:
        """Count the perturbations, the batches, which may be media or tissues, and the timed or stimulated samples."""
        unsteady = self.rows["time"].notna() | self.disturbed
        return len(set(self.conditions)) + len(set(self.strata)) - 1 + int(unsteady.sum())

    def assign(self, **columns: Any) -> SampleSheet:
        """Return the sheet with new values in some columns of ``SCHEMA``."""
        if "condition" in columns:
            columns["condition"] = _cells(columns["condition"])
        return replace(self, rows=self.rows.assign(**columns))

    def with_table(self, table: pd.DataFrame) -> SampleSheet:
        """Take the columns of ``COLUMNS`` that a table has, and its other columns as the annotations."""
        table = table.reset_index(drop=True)
        known = table.filter(COLUMNS)
        return replace(self, rows=self.rows.assign(**known), annotations=table.drop(columns=list(known)))

    def with_timing(self, timing: pd.DataFrame) -> SampleSheet:
        """Take the columns of ``TIMING`` from a table."""
        kinds = {"series": object, "time": float, "stimulated": bool}
        return self.assign(**{name: timing[name].to_numpy(dtype=kind) for name, kind in kinds.items()})

    def with_strata(self, names: Iterable[str]) -> SampleSheet:
        """Give each sample a new batch within its context. A name may start with that context, as ``strata``'s do."""
        pairs = zip(self.rows["context"], names, strict=True)
        return self.assign(batch=[_batch_within(context, name) for context, name in pairs])

    def select(self, rows: np.ndarray) -> SampleSheet:
        """Select samples by their indices."""
        tables = (table.iloc[rows].reset_index(drop=True) for table in (self.rows, self.annotations))
        return replace(self, rows=next(tables), annotations=next(tables))


def _cells(conditions: Iterable[Condition]) -> np.ndarray:
    return np.fromiter(conditions, dtype=object)  # otherwise tuples of one length would become a matrix


def _batch_within(context: str, stratum: str) -> str:
    if not context:
        return stratum
    return ONE_BATCH if stratum == context else stratum.removeprefix(f"{context}/")


def strata(table: pd.DataFrame) -> tuple[str, ...]:
    """Name each sample's batch within its context. A sample is compared with the controls of the same name."""
    pairs = zip(table["context"], table["batch"], strict=True)
    return tuple(f"{context}/{batch}".removesuffix(f"/{ONE_BATCH}") if context else batch for context, batch in pairs)


def stimulated_so_far(timing: pd.DataFrame) -> np.ndarray:
    """Return a [samples] mask that is true under a stimulus, and at all later times of the same time course."""
    stimulated, times = timing["stimulated"].to_numpy(dtype=bool), timing["time"].to_numpy(dtype=float)
    if not stimulated.any():
        return stimulated
    onset = pd.Series(np.where(stimulated, times, np.inf)).groupby(timing["series"].to_numpy()).transform("min")
    return stimulated | (times >= onset.to_numpy())


def stack_sheets(sheets: Sequence[SampleSheet]) -> SampleSheet:
    """Stack the sheets of several studies. Samples, units and courses that share a name get their study's number."""
    rows = pd.concat([sheet.rows for sheet in sheets], ignore_index=True)
    study = pd.Series(np.repeat(np.arange(len(sheets)) + 1, list(map(len, sheets))))
    for column in ("sample", "unit", "series"):
        names = rows[column]
        shared = (study.groupby(names).transform("nunique") > 1) & (names != "")
        if column == "series" and shared.any():
            shared = names != ""
        rows[column] = names.mask(shared, study.astype(str) + ":" + names)
    annotations = pd.concat([sheet.annotations for sheet in sheets], ignore_index=True)
    texts = [name for name, column in annotations.items() if not pd.api.types.is_numeric_dtype(column)]
    return replace(
        sheets[0],
        rows=rows,
        annotations=annotations.fillna(dict.fromkeys(texts, "")),
        time_unit=next((sheet.time_unit for sheet in sheets if sheet.time_unit), None),
        left_out=tuple(dict.fromkeys(sample for sheet in sheets for sample in sheet.left_out)),
    )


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

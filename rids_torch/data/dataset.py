"""The container that every reader fills and every fit starts from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from rids_torch.data.log1p import log1p_base
from rids_torch.data.notes import Decision, decisions_among, summary_lines
from rids_torch.errors import InputError
from rids_torch.wording import count, examples

Mode = Literal["knockout", "knockdown", "overexpression"]
Scale = Literal["counts", "linear", "log", "logfc"]
STIMULUS = "stimulus"  # the label of something applied whose target genes are not known
_BETWEEN_POOLS = 0.2  # of a typical pool's variance, the share that more cells would not lower


class Perturbation(NamedTuple):
    """One clamped gene. It need not be among the measured genes."""

    gene: str
    mode: Mode


Condition = tuple[Perturbation, ...]
"""What was done to one sample, sorted by gene. Empty for a control."""


def perturbed_mask(conditions: Sequence[Condition], genes: Sequence[str]) -> np.ndarray:
    """[conditions, genes] true where the condition perturbs the gene."""
    index = {gene: place for place, gene in enumerate(genes)}
    found = np.zeros((len(conditions), len(genes)), bool)
    for row, condition in enumerate(conditions):
        found[row, [index[gene] for gene, _ in condition if gene in index]] = True
    return found


def stimulated_so_far(stimulated: np.ndarray, series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[samples] true under a stimulus, and from then on in its course."""
    onset = pd.Series(np.where(stimulated, times, np.inf)).groupby(series).transform("min")
    return stimulated | (times >= onset.to_numpy())


@dataclass(frozen=True, eq=False)
class Dataset:
    """Expression, a row per sample, with what was perturbed in each.

    Attributes:
        genes: the measured genes, unique.
        values: [samples, genes] in the input's units, NaN where missing. Counts are normalised for depth, and
            single cells are pooled into one sample per condition and batch.
        conditions: what was perturbed in each sample.
        batches: a name per sample; a sample is compared with the controls of its batch.
        scale: what the values are. ``counts`` and ``linear`` are never negative.
        variance: [samples, genes] sampling variance of each value, where it is known from the spread of cells.
        notes: what the reader guessed, changed or left out, a sentence each. ``decisions`` has the guesses.
        log1p_base: the base of the logarithm where the values are known to be log(1 + x), and otherwise None.
        depth: [samples] for counts, what a value is multiplied by to give the count that was read.
        cells: [samples] how many cells each sample pools.
        parts: the same cells in smaller pools, by guide or at random.
        guides: among such parts, each one's guide, or "" where it was drawn at random.
        series: each sample's time course, or "" for a steady state. Samples of one course and time are replicates.
        times: [samples], NaN for a steady state; in minutes if the input gave units. Both are None without courses.
        stimulated: [samples] true where something with unknown targets was applied; in a course, since the time before.
    """

    genes: tuple[str, ...]
    values: np.ndarray
    conditions: tuple[Condition, ...]
    batches: tuple[str, ...]
    scale: Scale
    variance: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    log1p_base: float | None = None
    depth: np.ndarray | None = None
    cells: np.ndarray | None = None
    parts: Dataset | None = None
    guides: tuple[str, ...] | None = None
    series: tuple[str, ...] | None = None
    times: np.ndarray | None = None
    stimulated: np.ndarray | None = None

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """What the reader chose, on what evidence, and the option that overrules it. The doubtful ones come first."""
        return decisions_among(self.notes)

    @property
    def controls(self) -> np.ndarray:
        """[samples] true where no gene was perturbed, and no stimulus was felt."""
        return np.array([not condition for condition in self.conditions]) & ~self.disturbed

    @property
    def timed(self) -> np.ndarray:
        """[samples] true for those of a time course."""
        return np.zeros(len(self.conditions), bool) if self.times is None else ~np.isnan(self.times)

    @cached_property
    def disturbed(self) -> np.ndarray:
        """[samples] true under a stimulus, and in a course ever after one."""
        if self.stimulated is None:
            return np.zeros(len(self.conditions), bool)
        if self.times is None:
            return self.stimulated
        return stimulated_so_far(self.stimulated, np.array(self.series), self.times)

    @property
    def perturbed(self) -> tuple[str, ...]:
        """Every gene perturbed in some sample, sorted."""
        return tuple(sorted({p.gene for condition in self.conditions for p in condition}))

    @property
    def unmeasured(self) -> tuple[str, ...]:
        """The perturbed genes that have no column."""
        measured = set(self.genes)
        return tuple(gene for gene in self.perturbed if gene not in measured)

    @cached_property
    def precision(self) -> np.ndarray:
        """[samples] the inverse of each one's noise variance, beside a typical one's. Pools of few cells count less."""
        if self.variance is None:
            return np.ones(len(self.conditions))
        variance = pd.DataFrame(self.variance).where(self.variance > 0)
        relative = (variance / variance.median()).median(axis=1).to_numpy()
        relative = np.nan_to_num(relative, nan=np.fmax.reduce(relative, initial=1.0))
        return 1 / (_BETWEEN_POOLS + (1 - _BETWEEN_POOLS) * relative)

    def _course(self) -> pd.DataFrame:
        """A row per sample, as ``with_courses`` takes them."""
        columns = {
            "series": self.series or "",
            "time": np.nan if self.times is None else self.times,
            "stimulated": False if self.stimulated is None else self.stimulated,
        }
        return pd.DataFrame(columns, index=range(len(self.conditions)))

    def with_courses(self, course: pd.DataFrame) -> Dataset:
        """The same samples, with each one's ``series``, ``time`` and whether it is ``stimulated``."""
        timed, stimulated = course["time"].notna().any(), course["stimulated"].to_numpy(dtype=bool)
        return replace(
            self,
            series=tuple(course["series"]) if timed else None,
            times=course["time"].to_numpy(dtype=float) if timed else None,
            stimulated=stimulated if stimulated.any() else None,
        )

    def _pools(self) -> list[tuple[Any, ...]]:
        """For each sample, what the cells of one pool share."""
        course = self._course().fillna({"time": np.inf})
        return list(zip(self.conditions, self.batches, *(course[name] for name in course), strict=True))

    def as_steady(
        self, keep: Iterable[bool], batches: Iterable[str] | None = None, conditions: Iterable[Condition] | None = None
    ) -> Dataset:
        """The samples to ``keep``, without times and stimuli. New batches and conditions are given for all samples."""
        kept = np.fromiter(keep, bool)
        batches = self.batches if batches is None else tuple(batches)
        conditions = self.conditions if conditions is None else tuple(conditions)
        parts = self.parts
        if parts is not None:
            row_of = {pool: row for row, pool in enumerate(self._pools())}
            rows = [row_of[pool] for pool in parts._pools()]
            parts = parts.as_steady(kept[rows], [batches[row] for row in rows], [conditions[row] for row in rows])
        steady = replace(self, batches=batches, conditions=conditions, series=None, times=None, stimulated=None)
        return replace(replace(steady, parts=None).select(kept), parts=parts)

    def rescaled(self, factor: float) -> Dataset:
        """The same counts, normalised to ``factor`` times the depth."""
        return replace(
            self,
            values=self.values * factor,
            variance=None if self.variance is None else self.variance * factor**2,
            depth=None if self.depth is None else self.depth / factor,
            parts=self.parts and self.parts.rescaled(factor),
        )

    def select_genes(self, columns: np.ndarray) -> Dataset:
        """The genes at the given positions."""
        return replace(
            self,
            genes=tuple(self.genes[column] for column in columns),
            values=self.values[:, columns],
            variance=None if self.variance is None else self.variance[:, columns],
            parts=self.parts and self.parts.select_genes(columns),
        )

    def select(self, samples: Sequence[int] | np.ndarray) -> Dataset:
        """The samples at the given positions, or under a boolean mask."""
        rows = np.arange(len(self.conditions))[np.asarray(samples)]
        parts = self.parts
        if parts is not None:
            pools = self._pools()
            kept = {pools[row] for row in rows}
            parts = parts.select(np.array([pool in kept for pool in parts._pools()]))
        chosen = replace(
            self,
            values=self.values[rows],
            conditions=tuple(self.conditions[row] for row in rows),
            batches=tuple(self.batches[row] for row in rows),
            variance=None if self.variance is None else self.variance[rows],
            depth=None if self.depth is None else self.depth[rows],
            cells=None if self.cells is None else self.cells[rows],
            parts=parts,
            guides=self.guides and tuple(self.guides[row] for row in rows),
        )
        if self.times is None and self.stimulated is None:
            return chosen
        return chosen.with_courses(self._course().iloc[rows])

    @staticmethod
    def concatenate(parts: Sequence[Dataset]) -> Dataset:
        """The samples of all parts. A gene that a part lacks is missing there, and no series spans two parts."""
        if len(scales := {part.scale for part in parts}) > 1:
            raise InputError(f"the parts are on different scales ({', '.join(sorted(scales))}); give one --scale")
        genes = tuple(dict.fromkeys(gene for part in parts for gene in part.genes))

        def stack(arrays: list[np.ndarray | None]) -> np.ndarray:
            frames = [pd.DataFrame(array, columns=part.genes) for array, part in zip(arrays, parts, strict=True)]
            return np.concatenate([frame.reindex(columns=genes).to_numpy() for frame in frames])

        def join(vectors: list[Any]) -> np.ndarray | None:
            return None if any(vector is None for vector in vectors) else np.concatenate(vectors)

        values = stack([part.values for part in parts])
        finer = [part.parts for part in parts if part.parts]
        all_have_variance = all(part.variance is not None for part in parts)
        joined = Dataset(
            genes,
            values,
            tuple(condition for part in parts for condition in part.conditions),
            tuple(batch for part in parts for batch in part.batches),
            parts[0].scale,
            stack([part.variance for part in parts]) if all_have_variance else None,
            tuple(dict.fromkeys(note for part in parts for note in part.notes)),
            log1p_base((part.log1p_base for part in parts), lowest=np.nanmin(values, initial=0)),
            depth=join([part.depth for part in parts]),
            cells=join([part.cells for part in parts]),
            parts=Dataset.concatenate(finer) if len(finer) == len(parts) else None,
            guides=tuple(guide for part in parts for guide in part.guides or ()) or None,
        )
        return joined.with_courses(_courses_apart([part._course() for part in parts]))

    def summary(self) -> str:
        """What was understood, as a few lines of text. Any doubts come first."""
        distinct = {condition for condition in self.conditions if condition}
        kinds = Counter(condition[0].mode if len(condition) == 1 else "combination" for condition in distinct)
        by_kind = ", ".join(count(kinds[kind], kind) for kind in (*get_args(Mode), "combination") if kinds[kind])
        lines = [
            f"{count(len(self.genes), 'gene')}, {count(len(self.conditions), 'sample')}, "
            f"{count(int(self.controls.sum()), 'control')}, {count(len(set(self.batches)), 'batch')}",
            f"{count(len(distinct), 'perturbation')} of {count(len(self.perturbed), 'gene')}"
            + (f": {by_kind}" if distinct else ""),
        ]
        if self.times is not None:
            courses, times = len(set(self.series or ()) - {""}), self.times[self.timed]
            span = f"at times from {times.min():g} to {times.max():g}"
            lines.append(f"{count(courses, 'time course')} of {count(len(times), 'sample')} in all, {span}")
        if self.stimulated is not None:
            after = int((self.disturbed & ~self.stimulated).sum())
            under = f"{count(int(self.stimulated.sum()), 'sample')} under a stimulus"
            lines.append(under + (f", and {after:,} after one" if after else ""))
        if unmeasured := self.unmeasured:
            lines.append(f"{count(len(unmeasured), 'perturbed gene')} not measured: {examples(unmeasured)}")
        lines.append(f"scale: {self.scale}" + (", normalised for depth" if self.scale == "counts" else ""))
        return "\n".join(summary_lines(lines, self.notes))


def _courses_apart(courses: list[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all parts. If two share the name of a series, every series gets its part's number before it."""
    names = [name for course in courses for name in set(course["series"]) if name]
    if len(set(names)) < len(names):
        courses = [
            course.assign(series=[name and f"{number}:{name}" for name in course["series"]])
            for number, course in enumerate(courses, 1)
        ]
    return pd.concat(courses, ignore_index=True)

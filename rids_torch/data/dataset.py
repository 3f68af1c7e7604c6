"""``Dataset``: an expression matrix with its sample sheet, which every reader returns and every fit starts from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from rids_torch.compat import public
from rids_torch.data.released import with_released_arguments
from rids_torch.gene_names import NameIndex
from rids_torch.notes import Decision, decisions_among, summary_lines
from rids_torch.runtime.parallel import by_columns, by_rows, on_this_rank
from rids_torch.sheet.conditions import Condition, Mode
from rids_torch.sheet.schema import TIMING, LeftOut, SampleSheet, TimeUnit
from rids_torch.stats import quantile
from rids_torch.wording import count, examples

Scale = Literal["counts", "linear", "log", "logfc"]
_BETWEEN_SAMPLE_FRACTION = 0.2  # rule of thumb: how much of a pseudobulk variance more cells would not lower


class GivenTests(NamedTuple):
    """The tests that came with fold changes. Each array is [samples, genes], and NaN where a table gave nothing."""

    pvalue: np.ndarray
    se: np.ndarray
    mean: np.ndarray

    def take(self, indices: np.ndarray, axis: int) -> GivenTests:
        return GivenTests(*(values.take(indices, axis) for values in self))


@public
@with_released_arguments
@dataclass(frozen=True, eq=False)
class Dataset:
    """An expression matrix with a row per sample, and what was perturbed in each. ``rt.read`` returns one.

    A Dataset is frozen: its methods return new ones. It holds the design once, in ``design``, and the attributes that
    describe the samples are read-only views of that.

    Attributes:
        genes: the names of the measured genes, unique.
        values: [samples, genes] expression in the input's units, NaN where missing. Counts are divided by their size
            factors, and single cells are aggregated into one pseudobulk sample per condition, batch and time.
        design: the strict sample sheet.
        conditions: for each sample, its ``(gene, mode)`` pairs, sorted by gene, each with a ``dose``. Empty for a
            control.
        batches: each sample's batch, within its context if there are any. It is compared with that batch's controls.
        scale: "counts", "linear", "log" or "logfc". Values on the first two are never negative.
        variance: [samples, genes] the sampling variance of each pseudobulk value, estimated from its cells.
        notes: what the reader guessed, changed or left out, a sentence each. ``decisions`` has the guesses.
        log1p_base: the base of the logarithm where the values are known to be log(1 + x), and otherwise None.
        depth: [samples] the size factors of counts: ``values * depth[:, None]`` gives the counts that were read.
        cells: [samples] the number of cells in each pseudobulk sample. None for bulk samples.
        parts: the pseudo-replicates: a Dataset of the same cells in smaller groups, by guide or at random.
        guides: in a Dataset of pseudo-replicates, each one's guide, or "" where it was drawn at random.
        series: each sample's time course, or "" for a steady state. Samples of one course and time are replicates.
        times: [samples] each sample's time, NaN for a steady state. ``series`` and ``times`` are None without courses.
        stimulated: [samples] true where a stimulus, a treatment with unknown targets, was applied; in a time course,
            since the previous time point. None if there is none.
        time_unit: "minutes" if the input's times had units, and so were converted. Otherwise None.
        sheet: a row per sample, with its name (``sample``), its ``label`` as written, the kind of ``control`` that it
            is, its ``batch``, ``context`` and ``unit``, the reader's ``flag``, and then the input's other annotations.
        covariates: the columns of ``sheet`` that the effects are adjusted for.
        left_out: the name, the position and the reason of each bulk sample of the input that is not here.
        reference_context: the context that the others are compared with, or "" if there are none.
        cell_design: for single cells, the perturbation that each label was read as.
        guide_table: for single cells, the quality of each guide, as ``Result.guides`` describes it. Cells without a
            named guide have a row with the guide "".
        high_multiplicity: whether cells have many targets each. The control is then the pool of all cells. A target's
            sample is scaled so that its fold change against that pool equals the one between the cells with and without
            the target.
        gene_ids: with a gene map, the id of each gene, by its name.
        gene_aliases: with a gene map, the gene that each of its other names and ids stands for, in lower case.
        tests: for finished tables of differential expression, their own p-values, standard errors and mean counts.
        files: the files and folders that were read. No output of this study replaces one.

    Example:
        >>> data = rt.read(study.expression)
        >>> data
        <Dataset: ... samples, 12 genes, 9 perturbed, scale linear>
        >>> data.values.shape == (len(data.conditions), len(data.genes))
        True
    """

    genes: tuple[str, ...]
    values: np.ndarray
    design: SampleSheet
    scale: Scale
    variance: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    log1p_base: float | None = None
    depth: np.ndarray | None = None
    cells: np.ndarray | None = None
    parts: Dataset | None = None
    guides: tuple[str, ...] | None = None
    cell_design: pd.DataFrame | None = None
    gene_ids: dict[str, str] | None = None
    guide_table: pd.DataFrame | None = None
    high_multiplicity: bool = False
    gene_aliases: dict[str, str] | None = None
    tests: GivenTests | None = None
    files: tuple[Path, ...] = ()

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return self.design.conditions

    @property
    def batches(self) -> tuple[str, ...]:
        return self.design.strata

    @cached_property
    def times(self) -> np.ndarray | None:
        return self.design.rows["time"].to_numpy() if self.timed.any() else None

    @cached_property
    def series(self) -> tuple[str, ...] | None:
        return tuple(self.design.rows["series"]) if self.timed.any() else None

    @cached_property
    def stimulated(self) -> np.ndarray | None:
        return self.design.rows["stimulated"].to_numpy() if self.disturbed.any() else None

    @property
    def time_unit(self) -> TimeUnit | None:
        return self.design.time_unit

    @property
    def sheet(self) -> pd.DataFrame:
        return self.design.table

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.design.covariates

    @property
    def left_out(self) -> tuple[LeftOut, ...]:
        return self.design.left_out

    @property
    def reference_context(self) -> str:
        return self.design.reference_context

    def __repr__(self) -> str:
        sizes = f"{count(len(self.conditions), 'sample')}, {count(len(self.genes), 'gene')}"
        return f"<Dataset: {sizes}, {len(self.perturbed):,} perturbed, scale {self.scale}>"

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """The reader's guesses, each with its evidence and the option that overrides it. Doubtful ones come first.

        Example:
            >>> [decision.flag for decision in rt.read(study.expression).decisions if decision.topic == "scale"]
            ['--scale']
        """
        return decisions_among(self.notes)

    @property
    def controls(self) -> np.ndarray:
        """A [samples] mask of the controls: no gene is perturbed, and no stimulus has acted.

        Example:
            >>> data = rt.read(study.expression)
            >>> set(data.select(data.controls).conditions)
            {()}
        """
        return np.array([not condition for condition in self.conditions]) & ~self.disturbed

    @property
    def timed(self) -> np.ndarray:
        """A [samples] mask of the samples that belong to a time course.

        Example:
            >>> int(rt.read(study.expression).timed.sum())
            0
        """
        return ~np.isnan(self.design.rows["time"].to_numpy())

    @property
    def disturbed(self) -> np.ndarray:
        """A [samples] mask of the samples under a stimulus or, in a time course, after one.

        Example:
            >>> int(rt.read(study.expression).disturbed.sum())
            0
        """
        return self.design.disturbed

    @property
    def perturbed(self) -> tuple[str, ...]:
        """The names of the genes that are perturbed in some sample, sorted.

        Example:
            >>> len(rt.read(study.expression).perturbed)
            9
        """
        return tuple(sorted({p.gene for condition in self.conditions for p in condition}))

    @property
    def unmeasured(self) -> tuple[str, ...]:
        """The names of the perturbed genes that have no column in ``values``.

        Example:
            >>> rt.read(study.expression).unmeasured
            ()
        """
        measured = set(self.genes)
        return tuple(gene for gene in self.perturbed if gene not in measured)

    @cached_property
    def precision(self) -> np.ndarray:
        """[samples] each sample's inverse noise variance, relative to a typical sample's.

        It is 1 for bulk samples. A pseudobulk sample of few cells gets less.

        Example:
            >>> set(rt.read(study.expression).precision.tolist())
            {1.0}
        """
        if self.variance is None:
            return np.ones(len(self.conditions))
        with on_this_rank():  # since another rank may have the result cached, and so not take part
            typical = by_columns(lambda some: quantile(np.where(some > 0, some, np.nan)), self.variance)
            relative = by_rows(lambda some: quantile(np.where(some > 0, some / typical, np.nan).T), self.variance)
        relative = np.nan_to_num(relative, nan=np.fmax.reduce(relative, initial=1.0))
        return 1 / (_BETWEEN_SAMPLE_FRACTION + (1 - _BETWEEN_SAMPLE_FRACTION) * relative)

    def timing(self) -> pd.DataFrame:
        """Tabulate the time courses and stimuli.

        Returns:
            The table that ``with_courses`` takes.

        Example:
            >>> list(rt.read(study.expression).timing())
            ['series', 'time', 'stimulated']
        """
        return self.design.rows[list(TIMING)].copy()

    def with_courses(self, course: pd.DataFrame) -> Dataset:
        """Return the same samples, with new time courses and stimuli.

        Args:
            course: a row per sample, with the columns ``series`` ("" for a steady state), ``time`` (in ``time_unit``;
                NaN for a steady state) and ``stimulated``.

        Returns:
            A Dataset with ``series``, ``times`` and ``stimulated`` replaced.

        Example:
            >>> course = pd.DataFrame({"series": "a", "time": [0, 30], "stimulated": [False, True]})
            >>> rt.read(study.expression).select([0, 1]).with_courses(course).times.tolist()
            [0.0, 30.0]
        """
        return replace(self, design=self.design.with_timing(course))

    def _gene_index(self, *others: str) -> NameIndex:
        """Return an index that finds the measured genes, and any ``others``, by all the names that they have."""
        return NameIndex((*self.genes, *others), self.gene_ids, self.gene_aliases)

    def _pseudobulk_keys(self) -> list[tuple[Any, ...]]:
        """Return each sample's condition, batch, timing, unit and covariates, which its pseudo-replicates share."""
        others = self.timing().fillna({"time": np.inf}).join(self.sheet[["unit", *self.covariates]], rsuffix=" 2")
        return list(zip(self.conditions, self.batches, *(column for _, column in others.items()), strict=True))

    def _samples_of_parts(self) -> list[int]:
        """Return the row of the sample that each pseudo-replicate belongs to."""
        row_of = {key: row for row, key in enumerate(self._pseudobulk_keys())}
        return [row_of[key] for key in self.parts._pseudobulk_keys()] if self.parts else []

    def as_steady(
        self, keep: Iterable[bool], batches: Iterable[str] | None = None, conditions: Iterable[Condition] | None = None
    ) -> Dataset:
        """Select samples and treat them as steady states.

        Args:
            keep: a [samples] mask of the samples to keep.
            batches: a new batch for every sample, kept or not.
            conditions: a new condition for every sample, kept or not.

        Returns:
            A Dataset without ``series``, ``times`` and ``stimulated``.

        Example:
            >>> data = rt.read(study.expression)
            >>> data.as_steady(data.controls).perturbed
            ()
        """
        kept = np.fromiter(keep, bool)
        batches = self.batches if batches is None else tuple(batches)
        conditions = self.conditions if conditions is None else tuple(conditions)
        parts = self.parts
        if parts is not None:
            rows = self._samples_of_parts()
            parts = parts.as_steady(kept[rows], [batches[row] for row in rows], [conditions[row] for row in rows])
        steady = self.design.with_strata(batches).assign(condition=conditions, **TIMING)
        return replace(replace(self, design=steady, parts=None).select(kept), parts=parts)

    def rescaled(self, factor: float | np.ndarray) -> Dataset:
        """Normalise counts to another sequencing depth.

        Args:
            factor: the new depth over the present one, for all samples or for each.

        Returns:
            A Dataset with ``values`` multiplied by ``factor``, and ``variance`` and ``depth`` adjusted to match.

        Example:
            >>> data = rt.read(study.expression)
            >>> np.allclose(data.rescaled(2).values, 2 * data.values)
            True
        """
        factors = np.broadcast_to(factor, len(self.values))
        return replace(
            self,
            values=self.values * factors[:, None],
            variance=None if self.variance is None else self.variance * factors[:, None] ** 2,
            depth=None if self.depth is None else self.depth / factors,
            parts=self.parts and self.parts.rescaled(factors[self._samples_of_parts()]),
        )

    def select_genes(self, columns: np.ndarray) -> Dataset:
        """Select genes.

        Args:
            columns: indices into ``genes``.

        Returns:
            A Dataset of those genes, in that order, with all samples.

        Example:
            >>> len(rt.read(study.expression).select_genes(np.arange(5)).genes)
            5
        """
        return replace(
            self,
            genes=tuple(self.genes[column] for column in columns),
            values=self.values[:, columns],
            variance=None if self.variance is None else self.variance[:, columns],
            parts=self.parts and self.parts.select_genes(columns),
            tests=self.tests and self.tests.take(np.asarray(columns), axis=1),
        )

    def select(self, samples: Sequence[int] | np.ndarray) -> Dataset:
        """Select samples.

        Args:
            samples: row indices, or a [samples] boolean mask.

        Returns:
            A Dataset of those samples and their pseudo-replicates, with all genes.

        Example:
            >>> rt.read(study.expression).select([0, 1, 2]).values.shape
            (3, 12)
        """
        rows = np.arange(len(self.conditions))[np.asarray(samples)]
        parts = self.parts
        if parts is not None:
            keys = self._pseudobulk_keys()
            kept = {keys[row] for row in rows}
            parts = parts.select(np.array([key in kept for key in parts._pseudobulk_keys()]))
        return replace(
            self,
            values=self.values[rows],
            design=self.design.select(rows),
            variance=None if self.variance is None else self.variance[rows],
            depth=None if self.depth is None else self.depth[rows],
            cells=None if self.cells is None else self.cells[rows],
            parts=parts,
            guides=self.guides and tuple(self.guides[row] for row in rows),
            tests=self.tests and self.tests.take(rows, axis=0),
        )

    @staticmethod
    def concatenate(parts: Sequence[Dataset]) -> Dataset:
        """Stack the samples of several Datasets.

        Args:
            parts: Datasets on one scale.

        Returns:
            A Dataset with the genes of all parts. A gene that a part lacks is NaN there, and no time course spans two
            parts. Counts are normalised together. If any part's times are in minutes, all are taken to be.

        Raises:
            InputError: if the scales differ, or the parts do not all have contexts, or the same covariates.

        Example:
            >>> data = rt.read(study.expression)
            >>> rt.Dataset.concatenate([data.select([0]), data.select([1, 2])]).values.shape
            (3, 12)
        """
        from rids_torch.data.join import concatenate  # which imports this module

        return concatenate(parts)

    def summary(self) -> str:
        """Describe what was read.

        Returns:
            A few lines of text: the doubtful decisions, then the numbers of genes, samples and perturbations, then the
            other notes.

        Example:
            >>> print(rt.read(study.expression).summary())
            12 genes, ...
            9 perturbations of 9 genes: 9 knockouts
            scale: linear...
        """
        distinct = {condition for condition in self.conditions if condition}
        kinds = Counter(condition[0].mode if len(condition) == 1 else "combination" for condition in distinct)
        by_kind = ", ".join(count(kinds[kind], kind) for kind in (*get_args(Mode), "combination") if kinds[kind])
        lines = [
            f"{count(len(self.genes), 'gene')}, {count(len(self.conditions), 'sample')}, "
            f"{count(int(self.controls.sum()), 'control')}, {count(self.sheet['batch'].nunique(), 'batch')}",
            f"{count(len(distinct), 'perturbation')} of {count(len(self.perturbed), 'gene')}"
            + (f": {by_kind}" if distinct else ""),
        ]
        for column in ("context", "unit"):
            if levels := [level for level in self.sheet[column].unique() if level]:
                lines.append(f"{count(len(levels), column)}: {examples(levels)}")
        if doses := [each.dose for condition in sorted(distinct) for each in condition if each.dose]:
            lines.append(f"{count(len(set(doses)), 'dose')}: {examples(doses)}")
        if self.covariates:
            kinds_of = {name: "number" if self.sheet[name].dtype == float else "category" for name in self.covariates}
            lines.append("adjusted for: " + ", ".join(f"{name} (a {kind})" for name, kind in kinds_of.items()))
        if self.times is not None:
            n_courses, times = len(set(self.series or ()) - {""}), self.times[self.timed]
            span = f"at times from {times.min():g} to {times.max():g}"
            lines.append(f"{count(n_courses, 'time course')} of {count(len(times), 'sample')} in all, {span}")
        if self.stimulated is not None:
            after = int((self.disturbed & ~self.stimulated).sum())
            under = f"{count(int(self.stimulated.sum()), 'sample')} under a stimulus"
            lines.append(under + (f", and {after:,} after one" if after else ""))
        if unmeasured := self.unmeasured:
            lines.append(f"{count(len(unmeasured), 'perturbed gene')} not measured: {examples(unmeasured)}")
        lines.append(f"scale: {self.scale}" + (", normalised for depth" if self.scale == "counts" else ""))
        return "\n".join(summary_lines(lines, self.notes))

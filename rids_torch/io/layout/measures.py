"""Detect from a column's name what it measures: an expression level, a fold change, or a statistic of either."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rids_torch.errors import InputError
from rids_torch.io.formats import headings
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
from rids_torch.notes import Decision
from rids_torch.sheet.vocabulary import is_control
from rids_torch.wording import count, examples

FOLD_CHANGE, STATISTIC, MAYBE_STATISTIC = "log fold change", "statistic", "statistic, or a name"
# The levels come best first: counts keep their noise, and the others are derived from them.
_LEVELS = {
    "counts": "count counts rawcount rawcounts readcount readcounts numreads estcounts expectedcount expectedcounts "
    "unstranded reads umicount umicounts umis",
    "normalised counts": "normalizedcount normalizedcounts normalisedcount normalisedcounts normcount normcounts",
    "signal": "avgsignal signal intensity",
    "TPM": "tpm tpmunstranded",
    "CPM": "cpm",
    "FPKM": "fpkm rpkm fpkmunstranded",
    "expression": "value values expression expr exprs level abundance freq",
}
_OTHERS = {
    FOLD_CHANGE: "log2foldchange logfoldchange logfoldchanges log2fc logfc lfc l2fc avglog2fc avglogfc log2ratio",
    STATISTIC: "pvalue pvalues pval pvals padj fdr qvalue qval adjpval adjpvalue adjustedpvalue pvaladj pvalsadj "
    "detection detectionp detectionpval detectionpvalue detectionscore abscall lfcse basemean aveexpr teststat stderr "
    "beadstderr beadstdev arraystdev nbeads avgnbeads narrays minsignal maxsignal stdev foldchange svalue",
    MAYBE_STATISTIC: "stat statistic t b f lr z p se sd sem logcpm score scores pct1 pct2 cov coverage fc call",
}
_MEASURES = {word: measure for measure, words in (_LEVELS | _OTHERS).items() for word in words.split()}
_SEPARATORS = re.compile(r"([\W_]+)")
_MAX_MEASURE_WORDS = 4  # words in the name of a measure, as in 'Detection P-Value'
_MIN_SAMPLES = 3  # beside a test's result, two columns are the means of its two groups


class ColumnName(NamedTuple):
    """A column name in two parts, either of which may be empty: WT_1.AVG_Signal has stem WT_1 and measure 'signal'."""

    stem: str
    measure: str


def split_column_name(column_name: str) -> ColumnName:
    """Split a column name into its stem and the measure that starts or ends it."""
    if measure := _MEASURES.get(headings.key(column_name)):
        return ColumnName("", measure)
    pieces = _SEPARATORS.split(column_name.rstrip(")]"))  # words, with what separates them in between
    for size in range(min(2 * _MAX_MEASURE_WORDS - 1, len(pieces) - 2), 0, -2):
        for name, rest in ((pieces[-size:], pieces[: -size - 1]), (pieces[:size], pieces[size + 1 :])):
            measure, stem = _MEASURES.get("".join(name[::2]).casefold()), "".join(rest)
            # In signal_1 the number tells samples apart, but R and pandas also number a name that repeats.
            if measure and (measure == STATISTIC or not stem.isdigit()):
                return ColumnName(stem, measure)
    return ColumnName(column_name, "")


def bare_measure(column_name: str) -> str:
    """Return the measure that a column name consists of, such as 'counts' for NumReads, or else ''."""
    return _MEASURES.get(headings.key(column_name), "")


def value_column(table: Table, indices: Sequence[int], options: ReadOptions) -> int | None:
    """Choose among columns that measure one thing in several ways: the one that --layer names, or else the best."""
    if options.layer is not None:
        column_names = [table.header[index] for index in indices]
        return indices[headings.require(column_names, options.layer, "--layer", table.name)]
    measures = {bare_measure(table.header[index]): index for index in reversed(indices)}
    return next((measures[measure] for measure in (FOLD_CHANGE, *_LEVELS) if measure in measures), None)


def select_measure(
    table: Table, numeric: list[int], kept_names: set[str], options: ReadOptions, notes: list[str]
) -> tuple[Table, str]:
    """Reduce a wide table to one measure, with each column renamed to its stem.

    Args:
        numeric: the columns that may hold values.
        kept_names: column names that stay as they are, since the design uses them.

    Returns:
        The table with one column for each sample or gene, and the measure, or '' if the names state none.
    """
    split = {index: split_column_name(table.header[index]) for index in numeric}
    statistics = _statistic_columns(split)
    groups: defaultdict[str, list[int]] = defaultdict(list)
    for index, (stem, measure) in split.items():
        if index not in statistics:
            groups[measure if stem and measure != MAYBE_STATISTIC else ""].append(index)
    available = _available_measures(groups, split)
    if ColumnName("", FOLD_CHANGE) in split.values() and max(map(len, groups.values()), default=0) < _MIN_SAMPLES:
        raise InputError(
            f"{table.name} holds the results of one differential expression test; say what was perturbed with "
            "--label GENE and --mode, or give the samples' own values. The table needs its p-values"
        )
    chosen = _choose_measure(available, table, options)
    other_measures = [index for measure in {*available, FOLD_CHANGE} - {chosen} for index in groups[measure]]
    if left_out := sorted({*statistics, *other_measures}):
        flag = f"--layer {next(filter(None, available[::-1]))}" if len(available) > 1 and options.layer is None else ""
        choice = f"Left out {count(len(left_out), 'column')} ({examples((table.header[p] for p in left_out), 3)})"
        notes.append(Decision("genes", choice, "their headings name statistics or another measure", flag))
    header = list(table.header)
    for index in groups[chosen] if chosen else ():
        header[index] = header[index] if header[index] in kept_names else split[index].stem
    renamed = replace(table, header=header)
    return renamed.columns(sorted(set(range(len(header))) - set(left_out))) if left_out else renamed, chosen


def _statistic_columns(split: dict[int, ColumnName]) -> set[int]:
    """Find the columns of statistics. A word such as 'stat' or 'SE' counts only beside a measure of the same stem."""
    measured = {stem for stem, measure in split.values() if measure == FOLD_CHANGE or (stem and measure in _LEVELS)}
    return {
        index
        for index, (stem, measure) in split.items()
        if measure == STATISTIC
        or (measure == MAYBE_STATISTIC and stem in measured)
        or (measure == FOLD_CHANGE and not stem)
    }


def _available_measures(groups: dict[str, list[int]], split: dict[int, ColumnName]) -> list[str]:
    """List the measures that the table gives for all its samples, best first. '' stands for names without a measure."""
    plain = {split[index].stem for index in groups[""]}
    available, has_plain_copies = [], False
    for measure in (*_LEVELS, FOLD_CHANGE):
        stems = {split[index].stem for index in groups[measure]}
        repeats_plain = len(stems) > 1 and stems <= plain
        # Fewer are metadata, such as total_counts. Beside a plain control they are labels, such as CPM_KO.
        names_most = len(stems) > max(1, len(plain)) and not any(map(is_control, plain))
        if repeats_plain or names_most:
            available.append(measure)
            has_plain_copies |= repeats_plain
    if has_plain_copies:
        available.insert(available[0] == "counts", "")
    return available


def _choose_measure(available: list[str], table: Table, options: ReadOptions) -> str:
    """Choose the measure that --layer names, or else the best."""
    if options.layer is None:
        return available[0] if available else ""
    wanted = bare_measure(options.layer)
    if not wanted or wanted not in available:
        listing = examples(filter(None, available))
        raise InputError(
            f"--layer {options.layer}: {table.name} has the measures {listing}"
            if available
            else f"--layer is for AnnData and tables of several measures, and {table.name} has one; leave it out"
        )
    return wanted

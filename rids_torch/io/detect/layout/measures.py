"""What a heading says that its column measures: a level of expression, a fold change, or a statistic of either."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.vocabulary import is_control
from rids_torch.io.formats import headings
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.formats.table import Table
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
_LONGEST = 4  # words in the name of a measure, as in 'Detection P-Value'
_FEWEST_SAMPLES = 3  # beside a test's result, two columns are the means of its two groups


class Heading(NamedTuple):
    """WT_1.AVG_Signal has the stem WT_1 and the measure 'signal'. Either may be empty."""

    stem: str
    measure: str


def split_heading(heading: str) -> Heading:
    if measure := _MEASURES.get(headings.key(heading)):
        return Heading("", measure)
    pieces = _SEPARATORS.split(heading.rstrip(")]"))  # words, with what separates them in between
    for size in range(min(2 * _LONGEST - 1, len(pieces) - 2), 0, -2):
        for name, rest in ((pieces[-size:], pieces[: -size - 1]), (pieces[:size], pieces[size + 1 :])):
            measure, stem = _MEASURES.get("".join(name[::2]).casefold()), "".join(rest)
            # In signal_1 the number tells samples apart, but R and pandas also number a heading that repeats.
            if measure and (measure == STATISTIC or not stem.isdigit()):
                return Heading(stem, measure)
    return Heading(heading, "")


def bare_measure(heading: str) -> str:
    """The measure of a heading that names nothing else."""
    return _MEASURES.get(headings.key(heading), "")


def value_column(table: Table, places: Sequence[int], options: ReadOptions) -> int | None:
    """Of columns that measure the same thing in several ways, the one that --layer names, or else the best."""
    if options.layer is not None:
        titles = [table.header[place] for place in places]
        return places[headings.require(titles, options.layer, "--layer", table.name)]
    measures = {bare_measure(table.header[place]): place for place in reversed(places)}
    return next((measures[measure] for measure in (FOLD_CHANGE, *_LEVELS) if measure in measures), None)


def with_one_measure(
    table: Table, numeric: list[int], kept_names: set[str], options: ReadOptions, notes: list[str]
) -> tuple[Table, str]:
    """A wide table with one column for each sample or gene, headed by its name alone; and the measure, if it is said.

    Args:
        numeric: the columns that may hold values.
        kept_names: headings that stay as they are, since the design uses them.
    """
    split = {place: split_heading(table.header[place]) for place in numeric}
    statistics = _statistics(split)
    groups: defaultdict[str, list[int]] = defaultdict(list)
    for place, (stem, measure) in split.items():
        if place not in statistics:
            groups[measure if stem and measure != MAYBE_STATISTIC else ""].append(place)
    offered = _offered(groups, split)
    if Heading("", FOLD_CHANGE) in split.values() and max(map(len, groups.values()), default=0) < _FEWEST_SAMPLES:
        raise InputError(
            f"{table.name} holds the results of one differential expression test; give the samples' own values, or "
            "the results of every contrast: a file each, or stacked with a column 'perturbation'"
        )
    chosen = _chosen(offered, table, options)
    rivals = [place for measure in {*offered, FOLD_CHANGE} - {chosen} for place in groups[measure]]
    if left_out := sorted({*statistics, *rivals}):
        flag = f"--layer {next(filter(None, offered[::-1]))}" if len(offered) > 1 and options.layer is None else ""
        choice = f"Left out {count(len(left_out), 'column')} ({examples((table.header[p] for p in left_out), 3)})"
        notes.append(Decision("genes", choice, "their headings name statistics or another measure", flag))
    header = list(table.header)
    for place in groups[chosen] if chosen else ():
        header[place] = header[place] if header[place] in kept_names else split[place].stem
    renamed = replace(table, header=header)
    return renamed.columns(sorted(set(range(len(header))) - set(left_out))) if left_out else renamed, chosen


def _statistics(split: dict[int, Heading]) -> set[int]:
    """A word such as 'stat' or 'SE' names a statistic only where a measure of the same stem stands beside it."""
    measured = {stem for stem, measure in split.values() if measure == FOLD_CHANGE or (stem and measure in _LEVELS)}
    return {
        place
        for place, (stem, measure) in split.items()
        if measure == STATISTIC
        or (measure == MAYBE_STATISTIC and stem in measured)
        or (measure == FOLD_CHANGE and not stem)
    }


def _offered(groups: dict[str, list[int]], split: dict[int, Heading]) -> list[str]:
    """The measures that the table gives for all its samples, best first. '' stands for the plain headings."""
    plain = {split[place].stem for place in groups[""]}
    offered, twins = [], False
    for measure in (*_LEVELS, FOLD_CHANGE):
        stems = {split[place].stem for place in groups[measure]}
        repeats_plain = len(stems) > 1 and stems <= plain
        # Fewer are notes, such as total_counts. Beside a plain control they are labels, such as CPM_KO.
        heads_most = len(stems) > max(1, len(plain)) and not any(map(is_control, plain))
        if repeats_plain or heads_most:
            offered.append(measure)
            twins |= repeats_plain
    if twins:
        offered.insert(offered[0] == "counts", "")
    return offered


def _chosen(offered: list[str], table: Table, options: ReadOptions) -> str:
    if options.layer is None:
        return offered[0] if offered else ""
    wanted = bare_measure(options.layer)
    if not wanted or wanted not in offered:
        there = examples(filter(None, offered))
        raise InputError(
            f"--layer {options.layer}: {table.name} has the measures {there}"
            if offered
            else f"--layer is for AnnData and tables of several measures, and {table.name} has one; leave it out"
        )
    return wanted

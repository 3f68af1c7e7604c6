"""Format the results of differential expression for the terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rids_torch.wording import count, examples

if TYPE_CHECKING:
    import pandas as pd

_MAX_ROWS = 10  # of the table of perturbations, and of that of pairs
_MAX_GROUPS = 4  # of perturbations that act alike, and perturbations whose activities are shown
_MAX_SAMPLES = 16  # up to so many are all shown, and beyond that only the flagged ones
_WIDTH = 100  # characters


def effect_parts(info: dict[str, Any], tables: Mapping[str, pd.DataFrame], findings: list[str]) -> list[str]:
    """Return paragraphs: uncertain decisions about the input, the ``findings``, the samples and the perturbations."""
    from rids_torch.notes import CHECK_PREFIX, recorded_uncertain_decisions

    uncertain = "\n".join(wrapped(CHECK_PREFIX + decision) for decision in recorded_uncertain_decisions(info["input"]))
    parts = [uncertain, wrapped(" ".join(findings))]
    if "samples" in tables:
        parts.append(_format_samples(tables["samples"]))
    if len(tables.get("perturbations", ())):
        parts.append(_format_perturbations(tables["perturbations"]))
    if len(tables.get("pairs", ())):
        parts.append(_format_pairs(tables, info["effects"]["fdr"]))
    if "guides" in tables and len(odd := tables["guides"].query("flag != ''")):
        by_flag = (f"{flag}: {examples(names, 8)}" for flag, names in odd.groupby("flag")["guide"])
        parts.append(wrapped(f"{len(odd):,} of {count(len(tables['guides']), 'guide')} flagged; {'; '.join(by_flag)}."))
    if "activities" in tables:
        parts.append(_format_activities(tables["activities"], info["effects"]["fdr"]))
    if "all_effects" in tables:
        listed = f"{len(tables['effects']):,} most significant of {info['effects']['tests']:,} tests"
        parts.append(wrapped(f"effects.tsv has the {listed}. In Python, the result's .effects has all."))
    return list(filter(None, parts))


def _format_samples(samples: pd.DataFrame) -> str:
    """Format the samples of a small study, or the flagged ones of a large one."""
    flagged = samples[samples["flag"] != ""]
    shown = samples if len(samples) <= _MAX_SAMPLES else flagged[:_MAX_SAMPLES]
    summary = f"{count(len(samples), 'sample')}, {len(flagged) or 'none'} flagged; samples.tsv has all."
    if shown.empty:
        return summary
    columns = [
        "sample",
        "perturbation",
        "context",
        "reads",
        "size_factor",
        "PC1",
        "PC2",
        *["flag"] * bool(len(flagged)),
    ]
    formats = {
        "reads": "{:,.0f}".format,
        "size_factor": "{:.2f}".format,
        "PC1": "{:.1f}".format,
        "PC2": "{:.1f}".format,
    }
    shown = (
        shown.filter(columns).dropna(axis=1, how="all").assign(sample=[examples([name]) for name in shown["sample"]])
    )
    lines = [line.rstrip() for line in shown.to_string(index=False, formatters=formats, na_rep="").splitlines()]
    return "\n".join(lines + [summary] * (len(shown) < len(samples)))


def _format_perturbations(table: pd.DataFrame) -> str:
    """Format the table of perturbations, the strongest first, and then name the flagged ones and the groups."""
    from rids_torch.output.effect_text import explained_flags, format_remaining_mrna, like_perturbations

    ranked = table.sort_values("responding", ascending=False, kind="stable", ignore_index=True)
    if "time" in table:
        ranked = _one_row_per_course(ranked)
    shown = ranked[:_MAX_ROWS]
    names = [examples([name]) for name in shown["perturbation"]]
    shown = shown.assign(perturbation=names, left=format_remaining_mrna(shown)).rename(columns={"left": "mRNA left"})
    flags = explained_flags(table)
    hidden = ["reference", "verdict", "group", "escaped", *["flag"] * (not shown["flag"].any())]
    shown = shown.drop(columns=hidden, errors="ignore")
    lines = [line.rstrip() for line in shown.to_string(index=False).splitlines()]
    if rest := ranked.drop(shown.index)["flag"].tolist():
        flagged = sum(map(bool, rest)) or "none"
        lines.append(f"and {len(rest):,} more, {flagged} of them flagged; perturbations.tsv has all.")
    if len(ranked) < len(table):
        lines.append("A time course is shown where it is flagged, or else where most genes respond.")
    lines += [wrapped(f"- {flag} ({len(names):,}; {examples(names)}): {meaning}.") for flag, names, meaning in flags]
    lines += [wrapped(f"Acting alike: {examples(names, 8)}.") for names in like_perturbations(table)[:_MAX_GROUPS]]
    return "\n".join(lines)


def _format_pairs(tables: Mapping[str, pd.DataFrame], fdr: float) -> str:
    """Give each pair a line, those that depart most from the sum of their singles first."""
    from rids_torch.de.tables import MAX_ROWS
    from rids_torch.output.effect_text import ranked_pairs

    pairs = ranked_pairs(tables)
    held = f"the {MAX_ROWS:,} most significant tests" if len(tables["epistasis"]) == MAX_ROWS else "each gene's test"
    lines = [wrapped(f"Pairs against the sum of their singles, at q ≤ {fdr:g}; epistasis.tsv has {held}:")]
    for name, departing, verdict in pairs[["name", "departing", "verdict"]][:_MAX_ROWS].to_numpy():
        genes = "1 gene departs" if departing == 1 else f"{departing:,} genes depart"
        lines.append(wrapped(f"- {examples([name])}: {genes}; {verdict}."))
    if len(pairs) > _MAX_ROWS:
        lines.append(f"and {len(pairs) - _MAX_ROWS:,} more; pairs.tsv has all.")
    return "\n".join(lines)


def _format_activities(activities: pd.DataFrame, fdr: float) -> str:
    """Name the regulators and gene sets that change most, under the perturbations that change most of them."""
    from rids_torch.de.activities import MIN_TARGETS

    if activities.empty:
        return f"No activity was scored, since no regulator or gene set has {MIN_TARGETS} expressed genes."
    significant = activities[activities["qvalue"] <= fdr].sort_values("score", key=abs, ascending=False, kind="stable")
    if significant.empty:
        return f"No regulator or gene set changes its activity at q ≤ {fdr:g}; activities.tsv has the scores."
    lines = [f"Activities that change at q ≤ {fdr:g}; activities.tsv has all:"]
    comparisons = significant.groupby(list(significant.filter(["perturbation", "dose", "context"])), sort=False)
    for key, own in list(comparisons)[:_MAX_GROUPS]:
        for (kind, higher), names in own.groupby(["kind", own["score"] > 0])["source"]:
            direction = "higher" if higher else "lower"
            lines.append(wrapped(f"- {' in '.join(key)}, {direction} {kind}s: {examples(names, 4)}"))
    return "\n".join(lines)


def _one_row_per_course(ranked: pd.DataFrame) -> pd.DataFrame:
    """Keep one row for each steady state and each time course, so that one course does not fill the table."""
    from rids_torch.output.effect_text import time_name

    marked = ranked.assign(timed=ranked["time"].notna(), unflagged=ranked["flag"] == "")
    flagged_first = marked.sort_values("unflagged", kind="stable")
    course = list(marked.filter(["perturbation", "mode", "dose", "context", "timed"]))
    chosen = flagged_first.drop_duplicates(course).index.sort_values()
    return ranked.assign(time=ranked["time"].map(time_name)).loc[chosen].reset_index(drop=True)


def format_control_check(check: dict[str, Any] | None) -> str:
    """Say how the controls fared against each other."""
    from rids_torch.de.control_check import describe_failure

    if not check:
        return "too few to test against each other"
    if not check["passed"]:
        return f"FAILED against each other, with {describe_failure(check)}"
    return (
        f"passed, with {count(check['calls'], 'false positive')} in {count(check['tests'], 'test')} against each other"
    )


def effect_paths(record: Path) -> dict[str, str]:
    """Return the paths of the tables of differential expression that a record lists, each under its title."""
    from rids_torch.output.folder import listed_files
    from rids_torch.output.tables import EFFECTS, SIDE_FILES

    files = [EFFECTS, *dict(listed_files(record))]
    paths = {
        Path(name).stem.capitalize(): record.parent / file
        for name in (EFFECTS, *SIDE_FILES)
        for file in files
        if file.endswith(name)
    }
    return {title: str(path) for title, path in paths.items() if path.exists()}


def wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def aligned(lines: dict[str, str]) -> str:
    return "\n".join(f"{name + ':':<15} {text}" for name, text in lines.items())

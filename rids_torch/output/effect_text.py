"""Put the results of differential expression into words, for the terminal and the report."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

from rids_torch.sheet.conditions import STIMULUS
from rids_torch.sheet.table import PERTURBATION_KEYS
from rids_torch.wording import count

Tables = Mapping[str, pd.DataFrame]
# The keys are the values of ``effects.noise_from`` in run.json.
_VARIANCE_SOURCES = {
    "replicates": "The noise was estimated from the replicates.",
    "given tests": "The fold changes and p-values are those of the given tables.",
    "guides": "Without replicates, the noise was estimated from the differences between guides, and between "
    "pseudo-replicates of a guide where the guides agree.",
    "split pools": "Without replicates, the noise was estimated from pseudo-replicates of each pseudobulk sample, "
    "which misses the differences between cultures.",
    "other perturbations": "Without replicates, the noise was estimated from the other perturbations.",
    "other genes": "Without replicates, the noise was guessed from the other genes, so the effects are tentative.",
}
_UNITS = {"log": "Expression, on the input's log scale", "logfc": "log₂ fold change"}
# The keys are the values of the ``flag`` column, where "; " separates several.
_FLAG_MEANINGS = {
    "did not work": "its target's mRNA did not change as intended, and hardly any gene responds",
    "no response": "hardly any gene responds, and its target's mRNA does not show whether it worked",
    "guides disagree": "a guide does far less than its siblings, or something else; guides.tsv names it",
    "no control in its batch": "its effects are confounded with its batch",
    "no control in its context": "its effects are confounded with its context",
    "no control at its time": "it was compared with an earlier control, so its effects include those of time itself",
}


def effect_sentences(info: Mapping[str, Any], tables: Tables) -> list[str]:
    """Return the findings of differential expression, from a record and its tables."""
    effects, check = info["effects"], info["control_check"]
    noise = noise_sentence(effects)
    sentences = [_response_sentence(effects, tables), noise] if effects["tests"] else ["No effect could be tested."]
    if "interactions" in tables:
        differing = tables["interactions"].query(f"qvalue <= {effects['fdr']}")["gene"].nunique()
        reference = tables["interactions"]["reference"].iloc[0]
        sentences.insert(1, f"For {count(differing, 'gene')}, an effect differs from that in {reference}.")
    if check and not check["passed"]:
        sentences.append("Controls differ from other controls, so more effects are false than their q-values say.")
    return sentences


def noise_sentence(effects: Mapping[str, Any]) -> str:
    """Say where the estimate of the noise came from."""
    return _VARIANCE_SOURCES.get(effects["noise_from"], f"The noise was estimated from {effects['noise_from']}.")


def level_unit(info: Mapping[str, Any], tables: Tables) -> str:
    """Name the unit of a sample's level of a gene. A record of release 3 or before does not give the scale."""
    effects = info["effects"]
    if effects["model"] == "negative binomial":
        return "Normalised count per cell" if "cells" in tables["perturbations"] else "Normalised count"
    return _UNITS.get(effects.get("scale", ""), "Expression, in the input's unit")


def _response_sentence(effects: dict[str, Any], tables: Tables) -> str:
    """Say how many genes respond to how many perturbations."""
    table = tables["perturbations"]
    responding = table.groupby(list(table.filter(PERTURBATION_KEYS)))["responding"].max()  # over the times of a course
    total, active, level = len(responding), int((responding > 0).sum()), f"q ≤ {effects['fdr']:g}"
    all_perturbations = "the perturbation" if total == 1 else f"the {total:,} perturbations"
    if is_stimulus(table).any():
        all_perturbations = "the stimulus" if total == 1 else f"{all_perturbations} (counting the stimulus)"
    if not active:
        return f"No gene responds to {all_perturbations} at {level}."
    listed = tables["effects"].query(f"qvalue <= {effects['fdr']}")
    pairs = zip(listed["perturbation"], listed["gene"], strict=True)
    listed = listed[[gene != label and gene not in label.split("+") for label, gene in pairs]]
    genes = max(listed["gene"].nunique(), int(responding.max()))
    subject = "1 gene responds" if genes == 1 else f"{genes:,} genes respond"
    if len(table) > 1 and len(listed) < effects["responding"]:  # the table is short
        subject = f"At least {subject}"
    active_perturbations = all_perturbations if active == total else f"{active:,} of {all_perturbations}"
    if total == 1:
        return f"{subject} to {active_perturbations} at {level}{', in some context' * ('context' in table)}."
    over_time = ", over all time points" if "time" in table else ", over all contexts" if "context" in table else ""
    return f"{subject} to {active_perturbations}: {count(effects['responding'], 'effect')} at {level}{over_time}."


def explained_flags(perturbations: pd.DataFrame) -> list[tuple[str, list[str], str]]:
    """Return each flag that was raised, the names of the perturbations that have it, and what it means."""
    raised = defaultdict(list)
    for name, flags in zip(perturbation_names(perturbations), perturbations["flag"], strict=True):
        for flag in filter(None, flags.split("; ")):
            raised[flag].append(name)
    return [(flag, names, _FLAG_MEANINGS.get(flag, "see the manual")) for flag, names in sorted(raised.items())]


def like_perturbations(perturbations: pd.DataFrame) -> list[list[str]]:
    """Return the names in each group of perturbations that act alike. The times of one course alone form none."""
    table = perturbations.assign(name=perturbation_names(perturbations), group=perturbations.get("group", ""))
    grouped = table[table["group"] != ""].sort_values("responding", ascending=False, kind="stable")
    members = (own for _, own in grouped.groupby("group", sort=False))
    return [list(own["name"]) for own in members if own["perturbation"].nunique() > 1]


def ranked_pairs(tables: Tables) -> pd.DataFrame:
    """Return the table of pairs with each one's display ``name``, those with the most departing genes first."""
    pairs = tables["pairs"].assign(name=perturbation_names(tables["pairs"]))
    return pairs.sort_values("departing", ascending=False, kind="stable", ignore_index=True)


def format_remaining_mrna(perturbations: pd.DataFrame) -> pd.Series:
    """Format the ``left`` column: each target's remaining mRNA, as a percentage of the controls'."""
    return perturbations["left"].map(_format_remaining).mask(is_stimulus(perturbations), "no target")


def _format_remaining(left: float) -> str:
    if pd.isna(left):
        return "unknown"
    return "<1%" if left < 0.01 else f"{left:,.0%}"


def perturbation_names(perturbations: pd.DataFrame) -> list[str]:
    """Return a unique display name for each row.

    It includes the dose, the context, the time within a course, and the mode where its genes have several.
    """
    several_modes = perturbations.groupby("perturbation")["mode"].transform("nunique") > 1
    rows = zip(perturbations["perturbation"], perturbations["mode"], several_modes, strict=True)
    names = [f"{name} ({mode})" if ambiguous else name for name, mode, ambiguous in rows]
    if "dose" in perturbations:
        names = [f"{name} {dose}".strip() for name, dose in zip(names, perturbations["dose"], strict=True)]
    if "context" in perturbations:
        names = [f"{name} in {context}" for name, context in zip(names, perturbations["context"], strict=True)]
    if "time" not in perturbations:
        return names
    timed = zip(names, perturbations["time"], strict=True)
    return [name if pd.isna(time) else f"{name} at {time_name(time)}" for name, time in timed]


def time_name(time: float) -> str:
    """Format a time point. NaN stands for a steady state."""
    return "steady" if pd.isna(time) else f"{time:.10g}"


def is_stimulus(perturbations: pd.DataFrame) -> pd.Series:
    """Mark the rows of a stimulus alone, which has no target. A gene of that name would have a mode."""
    return (perturbations["perturbation"] == STIMULUS) & (perturbations["mode"] == "")

"""Summarise a study's main findings in sentences, with which both the report and the terminal begin."""

from __future__ import annotations

from collections import defaultdict

import pandas as pd

from rids_torch.output.export import confident_edge_count
from rids_torch.output.report.effects import is_stimulus, perturbation_names, placed_effects
from rids_torch.output.run import Run
from rids_torch.wording import count

# The keys are the values of ``effects.noise_from`` in run.json.
_VARIANCE_SOURCES = {
    "replicates": "The noise was estimated from the replicates.",
    "guides": "Without replicates, the noise was estimated from the differences between guides, and between "
    "pseudo-replicates of a guide where the guides agree.",
    "split pools": "Without replicates, the noise was estimated from pseudo-replicates of each pseudobulk sample, "
    "which misses the differences between cultures.",
    "other perturbations": "Without replicates, the noise was estimated from the other perturbations.",
    "other genes": "Without replicates, the noise was guessed from the other genes, so the effects are tentative.",
}
# The keys are the values of the ``flag`` column, where "; " separates several.
_FLAG_MEANINGS = {
    "did not work": "its target's mRNA did not change as intended, and hardly any gene responds",
    "no response": "hardly any gene responds, and its target's mRNA does not show whether it worked",
    "guides disagree": "at least one guide does far less than the best, so the effects may be diluted or off target",
    "no control in its batch": "its effects are confounded with its batch",
}


def headline(run: Run) -> list[str]:
    """Return the main findings as sentences, the most important first."""
    effects = run.info.get("effects")
    if not effects:
        return [
            "This run has no effects, as an earlier version fitted it.",
            "Fit it again to get them.",
            _edge_sentence(run),
        ]
    noise = _VARIANCE_SOURCES.get(effects["noise_from"], f"The noise was estimated from {effects['noise_from']}.")
    sentences = [_response_sentence(run), noise] if effects["tests"] else ["No effect could be tested."]
    if not run.model.perturbed.any():
        sentences.append("No gene was perturbed, so the directions of edges are weak.")
    check = run.info["control_check"]
    if check and not check["passed"]:
        sentences.append("Controls differ from other controls, so more effects are false than their q-values say.")
    return [*sentences, _edge_sentence(run)]


def _response_sentence(run: Run) -> str:
    """Say how many genes respond to how many perturbations."""
    effects, table = run.info["effects"], run.tables["perturbations"]
    responding = table.groupby(["perturbation", "mode"])["responding"].max()  # over the times of a course
    total, active, level = len(responding), int((responding > 0).sum()), f"q ≤ {effects['fdr']:g}"
    all_perturbations = "the perturbation" if total == 1 else f"the {total:,} perturbations"
    if is_stimulus(table).any():
        all_perturbations = "the stimulus" if total == 1 else f"{all_perturbations} (counting the stimulus)"
    if not active:
        return f"No gene responds to {all_perturbations} at {level}."
    listed = placed_effects(run).query("responds")
    genes = max(listed["gene"].nunique(), int(responding.max()))
    subject = "1 gene responds" if genes == 1 else f"{genes:,} genes respond"
    if len(table) > 1 and len(listed) < effects["responding"]:  # --top cut some of them
        subject = f"At least {subject}"
    active_perturbations = all_perturbations if active == total else f"{active:,} of {all_perturbations}"
    if total == 1:
        return f"{subject} to {active_perturbations} at {level}."
    over_time = ", over all time points" if "time" in table else ""
    return f"{subject} to {active_perturbations}: {count(effects['responding'], 'effect')} at {level}{over_time}."


def _edge_sentence(run: Run) -> str:
    """Say how many edges are confident."""
    fdr, confident = confident_edge_count(run)
    if run.edges.empty:
        return "No edge is listed."
    if confident is None:
        return "The edges are ranked, but have no q-values to say how many are real."
    subject = {0: "no edge is", 1: "1 edge is"}.get(confident, f"{confident:,} edges are")
    return f"In the network, {subject} confident at q ≤ {fdr:g}."


def indirect_edge_caveat(run: Run) -> str | None:
    """Return a caveat if fewer than half of the genes were perturbed, so that edges may be indirect; else None."""
    perturbed, genes = int(run.model.perturbed.sum()), len(run.model.genes)
    if not 0 < 2 * perturbed < genes:
        return None
    verb = "was" if perturbed == 1 else "were"
    return f"Only {perturbed:,} of {genes:,} genes {verb} perturbed, so even a confident edge may be indirect."


def explained_flags(perturbations: pd.DataFrame) -> list[tuple[str, list[str], str]]:
    """Return each flag that was raised, the names of the perturbations that have it, and what it means."""
    raised = defaultdict(list)
    for name, flags in zip(perturbation_names(perturbations), perturbations["flag"], strict=True):
        for flag in filter(None, flags.split("; ")):
            raised[flag].append(name)
    return [(flag, names, _FLAG_MEANINGS.get(flag, "see the manual")) for flag, names in sorted(raised.items())]


def format_remaining_mrna(perturbations: pd.DataFrame) -> pd.Series:
    """Format the ``left`` column: each target's remaining mRNA, as a percentage of the controls'."""
    return perturbations["left"].map(_format_remaining).mask(is_stimulus(perturbations), "no target")


def _format_remaining(left: float) -> str:
    if pd.isna(left):
        return "unknown"
    return "<1%" if left < 0.01 else f"{left:,.0%}"

"""What a study supports, in the plain words that the page and the terminal both lead with."""

from __future__ import annotations

from collections import defaultdict

import pandas as pd

from rids_torch.output.export import confidence
from rids_torch.output.report.effects import is_stimulus, perturbation_names, placed_effects
from rids_torch.output.run import Run
from rids_torch.wording import count

_NOISE = {
    "replicates": "The noise was estimated from the replicates.",
    "guides": "For want of replicates, the noise was estimated from the differences between guides, and between "
    "parts of a guide where the guides agree.",
    "split pools": "For want of replicates, the noise was estimated by splitting each pool of cells, which misses "
    "the differences between cultures.",
    "other perturbations": "For want of replicates, the noise was estimated from the other perturbations.",
    "other genes": "For want of replicates, the noise was guessed from the other genes, so treat the effects as leads.",
}
_FLAGS = {
    "did not work": "its target's mRNA did not move as meant, and next to no gene responds",
    "no response": "next to no gene responds, and its target's mRNA does not tell whether it worked",
    "guides disagree": "at least one guide does far less than the best, so the effects may be diluted or off target",
    "no control in its batch": "its effects cannot be told from those of its batch",
}


def headline(run: Run) -> list[str]:
    """Sentences, the weightiest first."""
    found = run.info.get("effects")
    if not found:
        return ["This run has no effects, as an earlier version fitted it.", "Fit it again to get them.", _edges(run)]
    noise = _NOISE.get(found["noise_from"], f"The noise was estimated from {found['noise_from']}.")
    sentences = [_responses(run), noise] if found["tests"] else ["No effect could be tested."]
    if not run.model.perturbed.any():
        sentences.append("No gene was perturbed, so the directions of edges are weak.")
    check = run.info["control_check"]
    if check and not check["passed"]:
        sentences.append("Controls differ from other controls, so more effects are false than their q-values say.")
    return [*sentences, _edges(run)]


def _responses(run: Run) -> str:
    found, table = run.info["effects"], run.tables["perturbations"]
    responding = table.groupby(["perturbation", "mode"])["responding"].max()  # over the times of a course
    total, active, level = len(responding), int((responding > 0).sum()), f"q ≤ {found['fdr']:g}"
    every = "the perturbation" if total == 1 else f"the {total:,} perturbations"
    if is_stimulus(table).any():
        every = "the stimulus" if total == 1 else f"{every} (counting the stimulus)"
    if not active:
        return f"No gene responds to {every} at {level}."
    listed = placed_effects(run).query("responds")
    genes = max(listed["gene"].nunique(), int(responding.max()))
    subject = "1 gene responds" if genes == 1 else f"{genes:,} genes respond"
    if len(table) > 1 and len(listed) < found["responding"]:  # --top cut some of them
        subject = f"At least {subject}"
    whom = every if active == total else f"{active:,} of {every}"
    if total == 1:
        return f"{subject} to {whom} at {level}."
    over_time = ", over all time points" if "time" in table else ""
    return f"{subject} to {whom}: {count(found['responding'], 'effect')} at {level}{over_time}."


def _edges(run: Run) -> str:
    fdr, confident = confidence(run)
    if run.edges.empty:
        return "No edge is listed."
    if confident is None:
        return "The edges are ranked, but have no q-values to say how many are real."
    subject = {0: "no edge is", 1: "1 edge is"}.get(confident, f"{confident:,} edges are")
    return f"In the network, {subject} confident at q ≤ {fdr:g}."


def few_perturbed(run: Run) -> str | None:
    """A caveat on the edges, where most of the genes that could lie between their ends were never perturbed."""
    perturbed, genes = int(run.model.perturbed.sum()), len(run.model.genes)
    if not 0 < 2 * perturbed < genes:
        return None
    verb = "was" if perturbed == 1 else "were"
    return f"Only {perturbed:,} of {genes:,} genes {verb} perturbed, so even a confident edge may run through another."


def explained_flags(perturbations: pd.DataFrame) -> list[tuple[str, list[str], str]]:
    """Each flag that was raised, on which perturbations, and what it means."""
    raised = defaultdict(list)
    for name, flags in zip(perturbation_names(perturbations), perturbations["flag"], strict=True):
        for flag in filter(None, flags.split("; ")):
            raised[flag].append(name)
    return [(flag, names, _FLAGS.get(flag, "see the manual")) for flag, names in sorted(raised.items())]


def levels_left(perturbations: pd.DataFrame) -> pd.Series:
    return perturbations["left"].map(_level_left).mask(is_stimulus(perturbations), "no target")


def _level_left(left: float) -> str:
    """A target's own mRNA as a share of the controls'."""
    if pd.isna(left):
        return "unknown"
    return "<1%" if left < 0.01 else f"{left:,.0%}"

"""Summarise a study's main findings in sentences, with which both the report and the terminal begin."""

from __future__ import annotations

from scipy.special import bdtrc

from rids_torch.output.effect_text import effect_sentences
from rids_torch.output.export import confident_edge_count
from rids_torch.output.run import Run

_MOSTLY_TESTABLE = 0.5  # from here on, the classifier counts for more than the p-values


def headline(run: Run) -> list[str]:
    """Return the main findings as sentences, the most important first."""
    if not run.info.get("effects"):
        return [
            "This run has no effects, as an earlier version fitted it.",
            "Fit it again to get them.",
            _edge_sentence(run),
        ]
    sentences = effect_sentences(run.info, run.tables)
    if not run.model.perturbed.any():
        sentences.append("No gene was perturbed, so the directions of edges are weak.")
    return [*sentences, _edge_sentence(run)]


def _edge_sentence(run: Run) -> str:
    """Say how many edges are confident."""
    fdr, confident = confident_edge_count(run)
    if run.edges.empty:
        return "No edge is listed."
    if confident is None:
        return "The edges are ranked, but have no q-values to say how many are real."
    subject = {0: "no edge is", 1: "1 edge is"}.get(confident, f"{confident:,} edges are")
    return f"In the network, {subject} confident at q ≤ {fdr:g}. {gold_standard_doubt(run)}".strip()


def gold_standard_doubt(run: Run) -> str:
    """Say so if the gold standard lacks more of the confident edges than their q-values allow, beyond chance."""
    scored = run.info.get("confident_in_gold")
    if not scored or bdtrc(scored["pairs"] - scored["true"] - 1, scored["pairs"], confident_edge_count(run)[0]) > 0.05:
        return ""
    return f"But the gold standard confirms only {scored['true']:,} of the {scored['pairs']:,} that it covers."


def indirect_edge_caveat(run: Run) -> str | None:
    """Return a caveat if so few genes were perturbed that edges may be indirect, unless binding settles that."""
    perturbed = [gene for gene, is_perturbed in zip(run.model.genes, run.model.perturbed, strict=True) if is_perturbed]
    settled = {gene for gene, test in (run.info.get("binding") or {}).items() if test["passed"]}
    if not 0 < 2 * len(perturbed) < len(run.model.genes) or settled.issuperset(perturbed):
        return None
    verb = "was" if len(perturbed) == 1 else "were"
    few = f"Only {len(perturbed):,} of {len(run.model.genes):,} genes {verb} perturbed"
    if run.info.get("estimates", {}).get("testable", 1) >= _MOSTLY_TESTABLE:
        return f"{few}, so even a confident edge may be indirect."
    return (
        f"{few}, so expression cannot tell a direct target from one further downstream. In such studies, about 4 in 10 "
        "of the strongest responders are direct. The regulator's ChIP-seq or CUT&RUN peaks, given as --binding, would "
        "tell which."
    )

"""Summarise a study's main findings in sentences, with which both the report and the terminal begin."""

from __future__ import annotations

from scipy.special import bdtrc

from rids_torch.output.effect_text import effect_sentences
from rids_torch.output.export import confident_edge_count
from rids_torch.output.run import Run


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
    """Return a caveat if fewer than half of the genes were perturbed, so that edges may be indirect; else None."""
    perturbed, genes = int(run.model.perturbed.sum()), len(run.model.genes)
    if not 0 < 2 * perturbed < genes:
        return None
    verb = "was" if perturbed == 1 else "were"
    return f"Only {perturbed:,} of {genes:,} genes {verb} perturbed, so even a confident edge may be indirect."

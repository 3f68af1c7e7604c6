"""Random networks with the motifs of real ones: hubs, a loose hierarchy, feed-forward loops, co-regulation, operons."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Wiring(NamedTuple):
    """The signed graph of a network, in which the first genes are the regulators.

    Attributes:
        signs: [genes, regulators], 1 for activation, −1 for repression, and otherwise 0. A gene may regulate itself.
        operon: [genes], equal for genes that are transcribed together.
    """

    signs: np.ndarray
    operon: np.ndarray


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_wiring(rng: np.random.Generator, genes: int, regulators: int, degree: float) -> Wiring:
    """Draw a signed graph with a mean in-degree of about ``degree``. The frequency of each motif is random too."""
    out_weight = _out_weights(rng, regulators)
    upward_odds = rng.uniform(0, 0.6) ** 2  # an edge against the hierarchy, relative to one that follows it
    p_root, p_loop = rng.uniform(0.05, 0.45), rng.uniform(0, 0.6)
    p_duplicate, p_operon = rng.uniform(0, 0.5), rng.uniform(0, 0.6) * (rng.random() < 0.7)
    edges, operon = np.zeros((genes, regulators), bool), np.arange(genes)
    for gene in range(genes):
        if gene > regulators and rng.random() < p_operon:
            edges[gene], operon[gene] = edges[gene - 1], operon[gene - 1]
            continue
        if gene < regulators and rng.random() < p_root:
            continue
        if gene > 2 and rng.random() < p_duplicate:  # as after the duplication of a promoter
            edges[gene] = edges[rng.integers(gene)] & (rng.random(regulators) < 0.75)
        probability = out_weight * np.where(np.arange(regulators) < gene, 1, upward_odds + 1e-3)
        in_degree = 1 + rng.negative_binomial(3, 3 / (2 + max(degree, 1.01)))
        for _ in range(min(in_degree, regulators // 2) - edges[gene].sum()):
            edges[gene, _next_regulator(rng, edges, gene, probability, rng.random() < p_loop)] = True
    np.fill_diagonal(edges, False)
    evenness = log_uniform(rng, 0.3, 5)  # low where a regulator mostly activates or mostly represses
    activating = rng.beta(evenness, evenness, regulators) * 0.85 + rng.uniform(0, 0.15)
    signs = (edges * np.where(rng.random(edges.shape)[operon] < activating, 1, -1)).astype(np.int8)
    _join_operons(rng, signs, operon, p_operon)
    return Wiring(signs, operon)


def _out_weights(rng: np.random.Generator, regulators: int) -> np.ndarray:
    """Draw the regulators' relative out-degrees. Hubs tend to be high in the hierarchy, and some have no targets."""
    out_weight = rng.pareto(rng.uniform(0.8, 3), regulators) + rng.uniform(0.03, 0.6)
    out_weight = out_weight.clip(max=0.35 * out_weight.sum())
    out_weight = out_weight[np.argsort(-np.log(out_weight) + rng.normal(0, log_uniform(rng, 0.3, 4), regulators))]
    return out_weight * np.where(rng.random(regulators) < rng.uniform(0, 0.3), 1e-4, 1)


def _next_regulator(rng: np.random.Generator, edges: np.ndarray, gene: int, probability: np.ndarray, loop: bool) -> int:
    """Draw one more regulator for a gene: with ``loop``, one that closes a feed-forward loop, if there is any."""
    current, regulators = edges[gene], edges.shape[1]
    probability = probability * ~current * (np.arange(regulators) != gene)
    if loop:
        joined = edges[:regulators][current].any(0) | edges[:regulators][:, current].any(1)
        probability = probability * joined if (probability * joined).any() else probability
    return int(np.searchsorted(probability.cumsum(), rng.random() * probability.sum()))


def _join_operons(rng: np.random.Generator, signs: np.ndarray, operon: np.ndarray, p_operon: float) -> None:
    """Move some regulators into operons, mostly into one that they regulate, so that they regulate themselves."""
    genes, regulators = signs.shape
    for regulator in np.flatnonzero(rng.random(regulators) < p_operon) if genes > regulators else ():
        targets = regulators + np.flatnonzero(signs[regulators:, regulator])
        host = rng.choice(targets) if len(targets) and rng.random() < 0.6 else rng.integers(regulators, genes)
        signs[regulator], operon[regulator] = signs[host], operon[host]

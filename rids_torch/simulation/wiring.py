"""Random wiring as cells have it: hubs, a loose hierarchy, feed-forward loops, shared regulators and operons."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Wiring(NamedTuple):
    """The first genes regulate.

    Attributes:
        signs: [genes, regulators], 1 for activation, −1 for repression, and otherwise 0. A gene may regulate itself.
        operon: [genes], equal for genes that are transcribed together.
    """

    signs: np.ndarray
    operon: np.ndarray


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_wiring(rng: np.random.Generator, genes: int, regulators: int, degree: float) -> Wiring:
    """``degree`` is about the mean number of regulators a gene has. How much of each motif there is, is drawn too."""
    reach = _reach(rng, regulators)
    upstream = rng.uniform(0, 0.6) ** 2  # the chance of an edge against the hierarchy, beside one that follows it
    roots, loops = rng.uniform(0.05, 0.45), rng.uniform(0, 0.6)
    copies, in_operon = rng.uniform(0, 0.5), rng.uniform(0, 0.6) * (rng.random() < 0.7)
    edges, operon = np.zeros((genes, regulators), bool), np.arange(genes)
    for gene in range(genes):
        if gene > regulators and rng.random() < in_operon:
            edges[gene], operon[gene] = edges[gene - 1], operon[gene - 1]
            continue
        if gene < regulators and rng.random() < roots:
            continue
        if gene > 2 and rng.random() < copies:  # as after the duplication of a promoter
            edges[gene] = edges[rng.integers(gene)] & (rng.random(regulators) < 0.75)
        chance = reach * np.where(np.arange(regulators) < gene, 1, upstream + 1e-3)
        wanted = 1 + rng.negative_binomial(3, 3 / (2 + max(degree, 1.01)))
        for _ in range(min(wanted, regulators // 2) - edges[gene].sum()):
            edges[gene, _next_regulator(rng, edges, gene, chance, rng.random() < loops)] = True
    np.fill_diagonal(edges, False)
    evenness = log_uniform(rng, 0.3, 5)  # low where a regulator mostly activates or mostly represses
    activating = rng.beta(evenness, evenness, regulators) * 0.85 + rng.uniform(0, 0.15)
    signs = (edges * np.where(rng.random(edges.shape)[operon] < activating, 1, -1)).astype(np.int8)
    _join_operons(rng, signs, operon, in_operon)
    return Wiring(signs, operon)


def _reach(rng: np.random.Generator, regulators: int) -> np.ndarray:
    """How many targets each draws, in proportion. Hubs tend to stand high, and some listed regulators have none."""
    reach = rng.pareto(rng.uniform(0.8, 3), regulators) + rng.uniform(0.03, 0.6)
    reach = reach.clip(max=0.35 * reach.sum())
    reach = reach[np.argsort(-np.log(reach) + rng.normal(0, log_uniform(rng, 0.3, 4), regulators))]
    return reach * np.where(rng.random(regulators) < rng.uniform(0, 0.3), 1e-4, 1)


def _next_regulator(rng: np.random.Generator, edges: np.ndarray, gene: int, chance: np.ndarray, loop: bool) -> int:
    """With ``loop``, one that is joined to a regulator that the gene has already, if there is any."""
    own, regulators = edges[gene], edges.shape[1]
    chance = chance * ~own * (np.arange(regulators) != gene)
    if loop:
        joined = edges[:regulators][own].any(0) | edges[:regulators][:, own].any(1)
        chance = chance * joined if (chance * joined).any() else chance
    return int(np.searchsorted(chance.cumsum(), rng.random() * chance.sum()))


def _join_operons(rng: np.random.Generator, signs: np.ndarray, operon: np.ndarray, share: float) -> None:
    """Some regulators lie in an operon: most of those in one of their own, and so they regulate themselves."""
    genes, regulators = signs.shape
    for regulator in np.flatnonzero(rng.random(regulators) < share) if genes > regulators else ():
        own = regulators + np.flatnonzero(signs[regulators:, regulator])
        host = rng.choice(own) if len(own) and rng.random() < 0.6 else rng.integers(regulators, genes)
        signs[regulator], operon[regulator] = signs[host], operon[host]

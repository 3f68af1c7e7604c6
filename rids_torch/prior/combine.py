"""Combine the classifier's evidence with a prior network, into one probability for each edge.

With the trust w in a regulon, and the regulon model's logit r, which takes in the classifier's logit s:

    odds = w · exp(r) + (1 − w) · exp(s)

One of the prior's own edges has at least exp(s) times the gain from being listed. So a prior that the data do not
bear out leaves the classifier's ranking as it was.

A gene that has no known targets, and seems to act on most of a regulon, more likely acts through that regulon's
regulator. Its edges to the members are explained away.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit

from rids_torch.prior.known_edges import KnownEdges, entries, listing_gain
from rids_torch.prior.regulons import RegulonModel
from rids_torch.prior.validation import PriorTest
from rids_torch.runtime.parallel import parallel_map

# Rules of thumb.
_EXTRA = 16  # places on each gene's list for the pairs that the prior brings; the classifier's can lose theirs too
_UNLISTED = -1.0  # added to the logit of the average pair, for one that the classifier's shortlist left out
_GAIN_ON_REGULON = 1.0  # at most; r already gives the odds of being listed, and the whole gain would count that twice
_MEDIATED = -1.0  # the logit of a known edge that only activities support: at most this, and this far behind the best
_UNSUPPORTED = -5.0  # the highest logit of one that nothing supports, in a study too small to test the prior
_CHANCE_MEMBERS = 2  # added to a regulon's size, as a gene reaches all of a tiny one by chance
_MOST_EXPLAINED = 0.9  # of an edge's probability
_PAIRS_AT_ONCE = 2**19


class Classified(NamedTuple):
    """The classifier's result, in the terms of all genes and regulators. The first three are [genes, list].

    Attributes:
        columns: indices among the regulators.
        logits: −∞ where no edge is allowed.
        sign: from −1 to 1, as the data show it.
        can_be_regulated: [genes].
        own_gene: [regulators], each one's index among the genes.
    """

    columns: np.ndarray
    logits: np.ndarray
    sign: np.ndarray
    can_be_regulated: np.ndarray
    own_gene: np.ndarray

    def spread(self, values: np.ndarray, genes: np.ndarray, fill: float) -> np.ndarray:
        """Return some rows of [genes, list] values as [those genes, regulators]."""
        dense = np.full((len(genes), len(self.own_gene)), fill, np.float32)
        np.put_along_axis(dense, self.columns[genes], values[genes], 1)
        return dense


class Combined(NamedTuple):
    """Each gene's new list of candidates. Both arrays are [genes, list]; ``gain`` is that of ``listing_gain``."""

    columns: np.ndarray
    logits: np.ndarray
    gain: float


def combine(
    classified: Classified,
    known: KnownEdges,
    model: RegulonModel | None,
    trust: np.ndarray,
    supported: sparse.csr_array | None,
) -> Combined:
    """Score every pair, and keep each gene's best.

    Args:
        model, trust: the regulon model, which is fitted here, and the trust in each regulon, [regulators].
        supported: [genes, regulators], for a study too small to test the prior: the known edges whose regulator's
            activity changed as their target did.
    """
    n_genes, n_regulators = known.strength.shape
    pairs = max(classified.can_be_regulated.sum(), 1) * n_regulators
    floor = float(np.log((expit(classified.logits).sum() + 1e-3) / pairs)) + _UNLISTED
    length = min(classified.columns.shape[1] + _EXTRA, n_regulators)
    popularity = (1 + np.diff(known.strength.indptr)) * classified.can_be_regulated  # well-studied genes respond more
    if model:
        model.fit(lambda genes: classified.spread(classified.logits, genes, floor).clip(min=floor))
        reached = _regulons_reached(classified, known, trust)

    def without_listing(genes: np.ndarray) -> dict[str, np.ndarray]:
        """Score some genes' pairs. Return their best, their known edges, and the sum of their probabilities."""
        listed = known.strength[genes].tocoo()
        logits = classified.spread(classified.logits, genes, -np.inf)
        unseen = np.isinf(logits[listed.coords])
        logits[listed.coords] = np.where(unseen, floor, logits[listed.coords])
        # The gain is estimated from the classifier alone. The regulon model has learned the prior's false edges too.
        alone, total = logits[listed.coords], popularity[genes] @ expit(logits.clip(min=floor))
        if model:
            with np.errstate(divide="ignore"):
                extended = np.log(trust) + model.logits(genes, logits.clip(min=floor))
                logits = np.logaddexp(extended, np.log1p(-trust) + logits)
                members = np.maximum(expit(logits), known.strength[genes].toarray())
                logits = _scaled_probability(logits, 1 - (members @ reached).clip(max=_MOST_EXPLAINED))
        logits[(genes[:, None] == classified.own_gene) | ~classified.can_be_regulated[genes, None]] = -np.inf
        at_known = logits[listed.coords]
        disagreement = (-known.sign[genes].toarray() * classified.spread(classified.sign, genes, 0)).clip(min=0)
        logits[listed.coords] = -np.inf  # they compete for a place once their gain is known
        best = np.argpartition(-logits, length - 1, axis=1)[:, :length]
        return {
            "columns": best,
            "logits": np.take_along_axis(logits, best, 1),
            "total": total[None],
            "alone": alone,
            "known": at_known,
            "unseen": unseen,
            "strength": listed.data * (1 - disagreement[listed.coords]),
        }

    width = max(n_regulators, len(model.anchors) if model else 0)
    chunks = np.array_split(np.arange(n_genes), min(-(-n_genes * width // _PAIRS_AT_ONCE), n_genes))
    scored = parallel_map(without_listing, chunks)
    columns, logits, total, alone, at_known, unseen, strength = (
        np.concatenate([own[key] for own in scored]) for key in scored[0]
    )
    rows, sources = known.strength.tocoo().coords
    possible = np.isfinite(at_known)
    gain = listing_gain(
        expit(alone[possible].clip(min=floor)), (total.sum(0) / max(popularity.sum(), 1))[sources[possible]]
    )
    at_known = np.maximum(at_known + min(gain, _GAIN_ON_REGULON) * strength, alone + gain * strength)
    if supported is not None:
        mediated = np.minimum(classified.logits.max(1)[rows], 0) + _MEDIATED
        indirect = np.where(entries(supported, rows, sources) > 0, mediated, np.minimum(at_known, _UNSUPPORTED))
        at_known = np.where(possible & unseen, indirect, at_known)
    return Combined(*_with_known_edges(columns, logits, rows, sources, at_known, n_regulators), gain)


def _regulons_reached(classified: Classified, known: KnownEdges, trust: np.ndarray) -> sparse.csr_array:
    """Return [regulons, regulators]: the share of each regulon on which a gene without known targets seems to act."""
    members = known.strength.sign()
    sizes = members.sum(0)
    genes, places = np.nonzero((classified.logits > 0) & (sizes == 0)[classified.columns])
    likely = expit(classified.logits[genes, places]), (genes, classified.columns[genes, places])
    return sparse.diags_array(trust / (sizes + _CHANCE_MEMBERS)) @ members.T @ sparse.csr_array(likely, members.shape)


def _scaled_probability(logits: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return the log odds of ``factor`` times each probability."""
    return (-np.logaddexp(np.log1p(-factor), -logits) + np.log(factor)).astype(logits.dtype)


def _with_known_edges(
    columns: np.ndarray, logits: np.ndarray, rows: np.ndarray, sources: np.ndarray, at_known: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the known edges, sorted by ``rows``, into the lists, and put each list in order."""
    covered, starts = np.unique(rows, return_index=True)
    merged = np.empty(width, np.float32)
    for gene, own in zip(covered, np.split(np.arange(len(rows)), starts[1:]), strict=False):
        merged[:] = -np.inf
        merged[columns[gene]] = logits[gene]
        merged[sources[own]] = at_known[own]
        columns[gene] = np.argpartition(-merged, columns.shape[1] - 1)[: columns.shape[1]]
        logits[gene] = merged[columns[gene]]
    order = np.argsort(-logits, axis=1, kind="stable")
    return np.take_along_axis(columns, order, 1), np.take_along_axis(logits, order, 1)


def prior_record(test: PriorTest | None, regulators: list[str], edges: int, gain: float) -> dict[str, Any]:
    """Return the entry ``prior`` of ``run.json``."""
    record = {"edges": edges, "tested": test is not None, "listing_gain": gain}
    if test is None:
        return record
    doubted = [regulators[column] for column in test.doubted]
    facts = {name: getattr(test, name) for name in ("regulons", "auroc", "scrambled", "z", "trust")}
    return record | facts | {"passed": test.trust >= 0.5, "doubted": doubted}

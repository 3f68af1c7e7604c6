"""Combine the ranking with a prior network, into one probability for each edge.

With the ranking's logit s, the regulon model's logit r, which takes in s, and the trust w in the regulon:

    logit = w · r + (1 − w) · s

One of the prior's own edges gets s plus the gain from being listed, if that is more. The two are not added, since r
already predicts what the prior lists.

So a prior that the data do not bear out leaves the ranking as it was.

A gene that has no known targets, and seems to act on most of a regulon, more likely acts through that regulon's
regulator. Its edges to the members are explained away.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from rids_torch.evidence.prior.known_edges import KnownEdges
from rids_torch.evidence.prior.regulons import RegulonModel
from rids_torch.ranking import Ranking
from rids_torch.runtime.parallel import parallel_map

# Rules of thumb.
_EXTRA = 16  # places on each gene's list for the pairs that the prior brings; the classifier's can lose theirs too
_UNLISTED = -1.0  # added to the logit of the average pair, for one that the classifier's shortlist left out
_CHANCE_MEMBERS = 2  # added to a regulon's size, as a gene reaches all of a tiny one by chance
_MOST_EXPLAINED = 0.9  # of an edge's probability
_PAIRS_AT_ONCE = 2**19


class Classified(NamedTuple):
    """A ranking as arrays. The first three are [genes, list].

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

    @staticmethod
    def of(ranking: Ranking, can_be_regulated: np.ndarray) -> Classified:
        columns, logits, sign = (
            each.cpu().numpy() for each in (ranking.candidates, ranking.logits, ranking.reasons["sign"])
        )
        return Classified(columns, logits, sign, can_be_regulated, ranking.regulators.cpu().numpy())

    def spread(self, values: np.ndarray, genes: np.ndarray, fill: float) -> np.ndarray:
        """Return some rows of [genes, list] values as [those genes, regulators]."""
        dense = np.full((len(genes), len(self.own_gene)), fill, np.float32)
        np.put_along_axis(dense, self.columns[genes], values[genes], 1)
        return dense


def combine(
    classified: Classified,
    known: KnownEdges,
    model: RegulonModel | None,
    trust: np.ndarray,
    gain: float,
    supported: sparse.csr_array | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Score every pair, and keep each gene's best. Return their columns, their logits, and their logits before.

    Args:
        model, trust: the regulon model, which is fitted here, and the trust in each regulon, [regulators].
        gain: what being listed adds to the log odds.
        supported: [genes, regulators], for a study too small to test the prior: the known edges whose regulator's
            activity changed as their target did.
    """
    n_genes, n_regulators = known.strength.shape
    pairs = max(classified.can_be_regulated.sum(), 1) * n_regulators
    floor = float(np.log((expit(classified.logits).sum() + 1e-3) / pairs)) + _UNLISTED
    length = min(classified.columns.shape[1] + _EXTRA, n_regulators)
    if model:
        model.fit(lambda genes: np.nan_to_num(classified.spread(classified.logits, genes, floor), neginf=floor))
        reached = _regulons_reached(classified, known, trust)

    def best_pairs(genes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        strength, ranked = known.strength[genes].toarray(), classified.spread(classified.logits, genes, -np.inf)
        unseen = np.isinf(ranked) & (strength > 0)
        before = np.where(unseen, floor, ranked)
        disagreement = (-known.sign[genes].toarray() * classified.spread(classified.sign, genes, 0)).clip(min=0)
        logits = before + gain * strength * (1 - disagreement)
        if model:
            weight, finite = trust * model.applies(genes), np.nan_to_num(before, neginf=floor)
            extended = np.where(weight > 0, weight * model.logits(genes, finite) + (1 - weight) * finite, before)
            logits = np.where(strength > 0, np.maximum(extended, logits), extended)
            through_others = np.maximum(expit(logits), strength) @ reached
            with np.errstate(divide="ignore"):
                logits = _scaled_probability(logits, 1 - through_others.clip(max=_MOST_EXPLAINED))
        if supported is not None:  # the gain was learned on the regulators that the study tests, and holds for no other
            logits = _mediated(np.where(unseen, before, logits), supported[genes].toarray() * unseen)
        logits[(genes[:, None] == classified.own_gene) | ~classified.can_be_regulated[genes, None]] = -np.inf
        best = np.argpartition(-logits, length - 1, axis=1)[:, :length]
        best = np.take_along_axis(best, np.argsort(-np.take_along_axis(logits, best, 1), axis=1, kind="stable"), 1)
        before = np.where(np.isinf(before), floor, before)
        return best, np.take_along_axis(logits, best, 1).astype(np.float32), np.take_along_axis(before, best, 1)

    width = max(n_regulators, len(model.anchors) if model else 0)
    chunks = np.array_split(np.arange(n_genes), min(-(-n_genes * width // _PAIRS_AT_ONCE), n_genes))
    columns, logits, before = map(np.concatenate, zip(*parallel_map(best_pairs, chunks), strict=True))
    return columns, logits, before


def _mediated(logits: np.ndarray, supported: np.ndarray) -> np.ndarray:
    """Return the logits of the known edges that only their regulator's activity supports, [genes, regulators].

    If no perturbed gene acts on the target directly, one of those regulators may pass the response on, or one that the
    prior lacks. They share that probability equally.
    """
    indirect = np.prod(expit(-logits), axis=1, keepdims=True)
    share = indirect / (supported.sum(axis=1, keepdims=True) + 1)
    return np.where(supported > 0, np.maximum(logit(share), logits), logits)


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

"""Extend the regulons of a prior: a gene that behaves like a regulator's known targets is likely one too.

This is the idea of SIRENE (Mordelet and Vert 2008). It needs no signal in the regulator's own mRNA. Each pair gets a
few kernel scores, none of which uses what the prior says of that target gene. A logistic regression on the prior's own
edges then combines them with the classifier's logit.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from rids_torch.eigenvectors import leading_eigenvectors
from rids_torch.runtime.parallel import parallel_map
from rids_torch.stats import safe_divide

# These were chosen on the four public sets with a gold standard.
_COMPONENTS = 200  # of a profile; further ones are mostly noise
_WHITENINGS = (0.0, 0.5, 1.0)  # the power of a component's size that is divided out, to play down what most genes share
_SMOOTHER_POWERS = (2, 6)  # of the similarity, in the weighted share of a gene's neighbours that are targets
_RIDGE_POWER, _RIDGE_PENALTY = 3, 1.5
_COMPRESSED = 2  # mean absolute deviations, beyond which a value counts by its logarithm
_SMALLEST_SHARE = 1e-3  # added before the logarithm of that share
# These bound the work.
_MAX_ANCHORS = 5000  # covered genes that others are compared with; their kernel takes 100 MB
_MAX_NEGATIVES = 400_000  # unlisted pairs in the regression, which stand for all
_PAIRS_AT_ONCE = 2**19
_NAMED, _ALIKE = 3, 0.3  # the most known targets that a gene is said to resemble, and their least similarity
_NEWTON_STEPS, _L2 = 12, 1.0


def unit_profiles(levels: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Return the genes' principal components at each whitening, [genes, components], of unit length.

    Args:
        levels, weights: [samples, genes]. A value counts by its weight, which is 0 where the gene was perturbed.
    """
    levels = (levels - np.median(levels, axis=0)).astype(np.float32)
    levels = np.arcsinh(levels / (_COMPRESSED * np.abs(levels).mean(0) + 1e-30))
    centred = (levels - safe_divide((levels * weights**2).sum(0), (weights**2).sum(0))) * weights
    z = safe_divide(centred, np.linalg.norm(centred, axis=0) * (np.abs(centred).max(0) > 1e-5)).astype(np.float32)
    by_sample = len(z) <= z.shape[1]
    variances, vectors = leading_eigenvectors(z @ z.T if by_sample else z.T @ z, _COMPONENTS)
    kept = variances > 1e-6 * variances.max()  # the others are rounding
    sizes, vectors = np.sqrt(variances[kept]), vectors[:, kept]
    scores = z.T @ vectors if by_sample else vectors * sizes * np.count_nonzero(z, axis=0).clip(max=1)[:, None]
    whitened = (scores / sizes**power for power in _WHITENINGS)
    return [safe_divide(own, np.linalg.norm(own, axis=1, keepdims=True)).astype(np.float32) for own in whitened]


class Neighbours:
    """Kernel scores from one kind of profile.

    Args:
        profiles: [genes, components].
        anchors: the genes that the prior covers, rising.
        known: [anchors, regulators], 1 for the prior's edges.
    """

    def __init__(self, profiles: np.ndarray, anchors: np.ndarray, known: sparse.csc_array) -> None:
        self.profiles, self.anchors, self.known = profiles, anchors, known
        kernel = np.abs(profiles[anchors] @ profiles[anchors].T) ** _RIDGE_POWER
        np.fill_diagonal(kernel, 1 + _RIDGE_PENALTY)
        self._inverse = linalg.inv(kernel, overwrite_a=True, check_finite=False)
        self._dual, self._left_out = self._ridge(known)

    def left_out(self, known: sparse.csc_array) -> np.ndarray:
        """Predict each anchor's edges from those of the others, [anchors, regulators], for any table like ``known``."""
        return self._ridge(known)[1]

    def _ridge(self, known: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
        """Fit kernel ridge regression. Return its dual weights, and its exact leave-one-out predictions."""
        edges, diagonal = known.toarray(), self._inverse.diagonal()[:, None]
        pull = self._inverse.sum(1, keepdims=True)
        summed = (known.T @ self._inverse).T
        others_mean = (edges.sum(0) - edges) / np.float32(max(len(edges) - 1, 1))
        return summed - pull * edges.mean(0), edges - others_mean - (summed - pull * others_mean) / diagonal

    def scores(self, genes: np.ndarray) -> list[np.ndarray]:
        """Return each score as [genes, regulators]."""
        similarity = self.profiles[genes] @ self.profiles[self.anchors].T
        _, rows, own = np.intersect1d(genes, self.anchors, assume_unique=True, return_indices=True)
        similarity[rows, own] = 0
        by_anchor = np.ascontiguousarray(similarity.T)
        square, scores = by_anchor * by_anchor, []
        for power in _SMOOTHER_POWERS:  # Nadaraya and Watson's kernel smoother
            kernel = square.copy()
            for _ in range(power // 2 - 1):
                kernel *= square
            scores.append(np.log((self.known.T @ kernel) / (kernel.sum(0) + 1e-9) + _SMALLEST_SHARE).T)
        members = np.split(self.known.indices, self.known.indptr[1:-1])
        scores.append(np.array([by_anchor[own].max(0, initial=0) for own in members]).T)
        ridge = np.abs(square * by_anchor).T @ self._dual
        ridge[rows] = self._left_out[own]
        return [*scores, ridge]


class RegulonModel:
    """The log odds that the prior would list each pair, judged without what it lists for that target gene.

    Args:
        profiles: from ``unit_profiles``.
        known: [genes, regulators], 1 for the prior's edges.
    """

    def __init__(self, profiles: list[np.ndarray], known: sparse.csr_array) -> None:
        degree = np.diff(known.indptr) * profiles[0].any(1)
        self.anchors = np.sort(np.argsort(-degree, kind="stable")[: min(np.count_nonzero(degree), _MAX_ANCHORS)])
        self.known = sparse.csc_array(known[self.anchors], dtype=np.float32)
        self.neighbours = [Neighbours(own, self.anchors, self.known) for own in profiles]
        self._all_known, self._weights = known, np.empty(0)

    def fit(self, classifier_logits: Callable[[np.ndarray], np.ndarray]) -> None:
        """Fit the logistic regression, on the genes and regulators that the prior covers.

        Args:
            classifier_logits: maps some genes to finite logits, [those genes, regulators].
        """
        has_regulon = np.diff(self.known.indptr) > 0
        stride = max(1, len(self.anchors) * has_regulon.sum() // _MAX_NEGATIVES)

        def examples(genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            listed = self._all_known[genes].toarray() > 0
            chosen = self.applies(genes) & (listed | ((genes[:, None] + np.arange(listed.shape[1])) % stride == 0))
            scores = [*self._scores(genes), classifier_logits(genes)]
            return np.column_stack([score[chosen] for score in scores]), listed[chosen]

        chunks = np.array_split(self.anchors, -(-len(self.anchors) * max(self.known.shape) // _PAIRS_AT_ONCE))
        x, listed = map(np.concatenate, zip(*parallel_map(examples, chunks), strict=True))
        self._weights = _logistic_regression(x, listed, np.where(listed, 1.0, stride)).astype(np.float32)

    def logits(self, genes: np.ndarray, classifier_logits: np.ndarray) -> np.ndarray:
        """Return the log odds, [genes, regulators]."""
        (intercept, *slopes), scores = self._weights, [*self._scores(genes), classifier_logits]
        return np.asarray(intercept + sum(slope * score for slope, score in zip(slopes, scores, strict=True)))

    def nearest(self, genes: np.ndarray, regulator: int) -> np.ndarray:
        """Return the regulator's known targets that each gene is most like, [genes, a few]; −1 for none."""
        members = self.anchors[self.known[:, [regulator]].indices]
        similarity = np.abs(self._similarity(genes, members))
        best = np.argsort(-similarity, axis=1, kind="stable")[:, :_NAMED]
        return np.where(np.take_along_axis(similarity, best, 1) >= _ALIKE, members[best], -1)

    def signs(self, genes: np.ndarray, stated: sparse.csr_array) -> np.ndarray:
        """Return 1 or −1 for each gene, by a vote of the targets whose sign one regulon ``stated`` as [genes, 1]."""
        votes = self._similarity(genes, stated.nonzero()[0]) ** _RIDGE_POWER @ stated.data[stated.data != 0]
        return np.where(votes < 0, -1, 1)

    def _similarity(self, genes: np.ndarray, others: np.ndarray) -> np.ndarray:
        profiles = self.neighbours[1].profiles
        return profiles[genes] @ profiles[others].T * (genes[:, None] != others)

    def applies(self, genes: np.ndarray) -> np.ndarray:
        """Return [genes, regulators], true where the regulon has another member that the gene could resemble."""
        return self._other_members(genes) > 0

    def _other_members(self, genes: np.ndarray) -> np.ndarray:
        return self.known.sum(0) - self._all_known[genes].toarray() * np.isin(genes, self.anchors)[:, None]

    def _scores(self, genes: np.ndarray) -> list[np.ndarray]:
        others = self._other_members(genes)
        return [*(score for own in self.neighbours for score in own.scores(genes)), np.log1p(others, dtype=np.float32)]


def _logistic_regression(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the intercept and the slopes, by Newton's method with a light ℓ2 penalty on standardised slopes."""
    centre, spread = x.mean(0, dtype=float), x.std(0, dtype=float).clip(min=1e-9)
    x = np.column_stack([np.ones(len(x)), (x - centre) / spread])
    penalty = _L2 * (np.arange(x.shape[1]) > 0) + 1e-9
    beta = np.zeros(x.shape[1])
    beta[0] = np.log((weights @ y + 0.5) / (weights @ ~y + 0.5))

    def loss(beta: np.ndarray) -> float:
        return weights @ np.logaddexp(0, np.where(y, -1, 1) * (x @ beta)) + penalty @ beta**2 / 2

    for _ in range(_NEWTON_STEPS):
        p = expit(x @ beta)
        hessian = (x.T * (weights * p * (1 - p))) @ x + np.diag(penalty)
        step, before = np.linalg.solve(hessian, x.T @ (weights * (y - p)) - penalty * beta), loss(beta)
        while loss(beta + step) > before and np.abs(step).max() > 1e-6:
            step /= 2
        beta += step
    return np.append(beta[0] - beta[1:] @ (centre / spread), beta[1:] / spread)

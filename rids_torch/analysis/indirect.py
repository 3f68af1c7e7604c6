"""What the sparse network misses, since most of a real response passes through genes that no study can name.

    change = trust · the network's change + f(doses, context)

f is a Gaussian process (Rasmussen and Williams 2006), learned from the residuals of all experiments. Its kernel has a
response that all perturbations share, one that builds up with each gene's dose, and the same two for each context. In
a study with combinations it also has a smooth part, under which those that act alike depart from addition alike. Each
gene weighs the ratios of signal to noise by their marginal likelihood, so a noisy gene is shrunk more than a clear one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from rids_torch.analysis.experiments import Experiments
from rids_torch.stats import safe_divide, signal_share

# The kernel's constants were chosen on the real and simulated pairs of docs/reference/accuracy.md.
_SHARED, _SMOOTH = 3.0, 2.0  # the variances of those parts, against 1 for a typical gene's own
_WIDTH = 4.0  # the squared distance over which the smooth part fades, in typical responses
_DIRECTIONS = 15  # principal components of the responses, in which that distance is measured
_RATIOS = np.logspace(-2, 2, 9)  # of the signal's variance to the noise's
_NOISE_WEIGHT = 2  # experiments' worth of belief in the effects' noise, which without replicates includes some signal
_TEMPER = 2  # divides the log likelihood, since the experiments are not as independent as the model has them
LARGE_Z = 3.5  # one gene in some thousands reaches it by chance; a residual this large is kept, and not shrunk
_BLOCK = 1000  # experiments that are solved exactly, in about a second; each further block fits what the others left
_EXACT = 1e-6  # a penalty that only makes a system solvable
_MIN_SINGLES = 3  # for their mean to stand for a gene that was not tried
_FULL_DOSE = 0.25  # of its control level, the change from which such a gene counts as fully perturbed


@dataclass(frozen=True, eq=False)
class DoseSteps:
    """The stretches between a gene's measured doses, each of which adds a response of its own.

    Attributes:
        genes, sizes: [steps], the perturbed gene, and the root of the step's share of that gene's largest dose.
        starts, ends: [contexts, steps], the gene's change from the control at either end.
    """

    genes: np.ndarray
    sizes: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @staticmethod
    def of(study: Experiments) -> DoseSteps:
        """Find the steps. A dose is a share of the farthest that its context took the gene in that direction."""
        doses = study.doses.assign(
            change=study.doses["level"] - study.controls[study.doses["context"], study.doses["gene"]]
        )
        doses = doses[doses["change"] != 0].assign(size=lambda table: table["change"].abs())
        genes, reaches = [], []
        knots: list[tuple[float, float]] = []
        for (gene, side), group in doses.groupby(["gene", np.sign(doses["change"])]):
            reach = np.full(len(study.contexts), group["size"].max())
            reach[group["context"]] = group.groupby("context")["size"].transform("max")
            shares = np.unique(np.r_[0, group["size"] / reach[group["context"]]])
            genes += [gene] * (len(shares) - 1)
            knots += pairwise(shares)
            reaches += [side * reach] * (len(shares) - 1)
        (low, high), whole = np.reshape(knots, (-1, 2)).T, np.reshape(reaches, (-1, len(study.contexts))).T
        return DoseSteps(np.array(genes, int), np.sqrt(high - low), low * whole, high * whole)

    def taken(self, moved: np.ndarray, context: np.ndarray) -> np.ndarray:
        """Return how much of each step is taken, [batch, steps], from the clamped genes' changes, [batch, genes]."""
        share = (moved[:, self.genes] - self.starts[context]) / (self.ends - self.starts)[context]
        return np.nan_to_num(share).clip(0, 1) * self.sizes

    def features(self, moved: np.ndarray, context: np.ndarray) -> sparse.csr_array:
        """Return [batch, features]: how far anything is perturbed, then the steps; and those again for each context."""
        taken = self.taken(moved, context)
        common = sparse.csr_array(np.column_stack([np.square(taken).sum(1).clip(max=1), taken]))
        own = [common * (context == each)[:, None] for each in range(len(self.starts)) if len(self.starts) > 1]
        return sparse.hstack([common, *own], format="csr")


@dataclass(frozen=True, eq=False)
class IndirectEffects:
    """The learned term. Responses and variances are in units of each gene's noise. A run saves each array by its name.

    Attributes:
        trust: [1], from 0 to 1, the weight of the network.
        weights: [features, genes], the part that adds up.
        embedding, anchors, duals: the smooth part: where each feature moves the cell, [features, directions]; where
            the experiments did, [experiments, directions]; and their weights, [experiments, genes].
        prior, information: [features], each one's relative variance, and the precision with which it was measured.
        signal, noise: [genes], the variances of a typical feature's response, and of a sample.
        mean_response, spread: [genes], the mean of the single perturbations' responses, and their variance about it.
    """

    steps: DoseSteps
    trust: np.ndarray
    weights: np.ndarray
    embedding: np.ndarray
    anchors: np.ndarray
    duals: np.ndarray
    prior: np.ndarray
    information: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    mean_response: np.ndarray
    spread: np.ndarray

    def predict(self, clamp: np.ndarray, control: np.ndarray, context: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the term and its variance under ``clamp``, each [batch, genes].

        A gene that was never moved in that direction starts from the mean response, and is as uncertain as the measured
        ones differ. The variance takes the features' errors to be independent.
        """
        features = self.steps.features(clamp - control, np.full(len(clamp), context))
        untried, known = self._untried(clamp, control, context), features[:, [0]].toarray()
        mean = self.learned(features) + (untried.clip(max=1) - known).clip(min=0) * self.mean_response
        used = np.unique(features.indices)
        variances = 1 / (1 / np.outer(self.prior[used], self.signal) + self.information[used, None] / self.noise)
        return mean, features[:, used].power(2) @ variances + untried * self.spread

    def trusted_clamp(self, clamp: np.ndarray, control: np.ndarray, context: int) -> np.ndarray:
        """Return what the network is given of ``clamp``. A dose beyond those measured counts as far as it is trusted.

        No residual corrects the network out there, and the mRNA that a null allele leaves may not be active at all.
        """
        lowest, highest, ends = np.zeros(len(control)), np.zeros(len(control)), self.steps.ends[context]
        np.minimum.at(lowest, self.steps.genes, ends)
        np.maximum.at(highest, self.steps.genes, ends)
        moved = clamp - control
        beyond = moved - moved.clip(np.where(lowest < 0, lowest, -np.inf), np.where(highest > 0, highest, np.inf))
        return clamp - (1 - self.trust) * beyond

    def learned(self, features: sparse.csr_array) -> np.ndarray:
        return features @ self.weights + _smooth_kernel(features, self.embedding, self.anchors) @ self.duals

    def _untried(self, clamp: np.ndarray, control: np.ndarray, context: int) -> np.ndarray:
        """Count the genes that each row moves as no experiment did, [batch, 1]. One that hardly moves counts less."""
        moved = np.nan_to_num(clamp - control)
        rows, steps = np.nonzero(self.steps.taken(moved, np.full(len(clamp), context)))
        moved[rows, self.steps.genes[steps]] = 0
        return (np.abs(moved) / (_FULL_DOSE * control + _EXACT)).clip(max=1).sum(1, keepdims=True)


def learn_indirect_effects(study: Experiments, by_network: np.ndarray, noise: np.ndarray) -> IndirectEffects:
    """Learn the term, given the changes that the network predicts for the experiments, [experiments, genes]."""
    measured = ~np.isnan(study.changes)
    observed, by_network = (np.where(measured, each / noise, 0).astype("f4") for each in (study.changes, by_network))
    steps, alone = DoseSteps.of(study), (~np.isnan(study.clamps)).sum(1) == 1
    features = steps.features(study.clamps - study.controls[study.context], study.context)
    is_shared = np.arange(features.shape[1]) % (len(steps.genes) + 1) == 0
    own = sparse.csr_array(features * ~is_shared)
    trust = _trust(own, alone, observed, by_network, measured * study.errors[:, None])
    residuals = observed - trust * by_network

    # Real responses have heavy tails, so a single perturbation's clear residuals are taken as they are.
    clear = signal_share(residuals[alone] / study.errors[alone, None], LARGE_Z) * residuals[alone]
    sizes = np.square(_ridge(own, residuals - residuals.mean(0) * (len(residuals) >= _MIN_SINGLES), 1)).mean(1)
    prior = np.where(is_shared, _SHARED, safe_divide(sizes, sizes.sum() / max((sizes > 0).sum(), 1)) + _EXACT)
    embedding = np.zeros((len(prior), 0)) if alone.all() else _embedding(own, observed)
    mean_response, spread = _mean_response(observed[alone] if alone.any() else observed)
    learned = IndirectEffects(
        steps=steps,
        trust=np.array([trust]),
        weights=_ridge(own[alone], clear, _EXACT),
        embedding=embedding,
        anchors=np.zeros((0, embedding.shape[1])),
        duals=np.zeros((0, len(noise)), "f4"),
        prior=prior,
        information=features.power(2).T @ study.errors**-2,
        signal=np.ones(len(noise)),
        noise=np.ones(len(noise)),
        mean_response=mean_response,
        spread=spread,
    )
    blocks = -(-len(residuals) // _BLOCK)
    for block in range(blocks):
        rows = np.arange(block, len(residuals), blocks)
        left = np.where(measured[rows], residuals[rows] - learned.learned(features[rows]), 0)
        learned = _with_block(learned, features[rows], left, study.errors[rows])
    return learned


def _trust(
    features: sparse.csr_array, alone: np.ndarray, observed: np.ndarray, by_network: np.ndarray, errors: np.ndarray
) -> float:
    """Weigh the network by the slope of the combinations' departures from addition on those that it predicts.

    Without such combinations, its weight is the share of the responses that it explains, beyond their noise.
    """
    tried_alone = features[alone].sum(0) > 0
    if (rows := ~alone & (features @ (1.0 * ~tried_alone) == 0)).any():
        seen, said = (
            x[rows] - features[rows] @ _ridge(features[alone], x[alone], _EXACT) for x in (observed, by_network)
        )
        share = safe_divide(np.sum(seen * said), np.sum(said * said), 1.0)
    else:
        by_chance = np.square(errors).sum()
        missed, total = (max(np.square(x).sum() - by_chance, 0.0) for x in (observed - by_network, observed))
        share = 1 - safe_divide(np.array(missed), np.array(total))
    return float(np.clip(share, 0, 1))


def _ridge(features: sparse.csr_array, responses: np.ndarray, penalty: float) -> np.ndarray:
    """Return the coefficients of a ridge regression, [features, genes]."""
    system = features.T @ features + penalty * sparse.eye_array(features.shape[1])
    return splu(sparse.csc_array(system)).solve(features.T @ responses).astype("f4")


def _embedding(features: sparse.csr_array, observed: np.ndarray) -> np.ndarray:
    """Place each feature by its additive response along the principal components, scaled to a typical length of 1."""
    centred = observed - observed.mean(0)
    directions = np.linalg.svd(centred[:: -(-len(centred) // _BLOCK)], full_matrices=False)[2][:_DIRECTIONS]
    places = _ridge(features, centred @ directions.T, 1)
    return safe_divide(places, np.sqrt(np.square(places).sum() / max(places.any(1).sum(), 1)))


def _mean_response(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean response, and the variance about it. It fades out where it would not beat no change."""
    mean = np.zeros(responses.shape[1])
    if len(responses) >= _MIN_SINGLES:
        mean, error = responses.mean(0), responses.var(0, ddof=1).sum() / len(responses)
        real = 1 - safe_divide(error, np.square(mean).sum())  # the share of it; from a half on, the mean wins
        mean = mean * (2 * real).clip(0, 1)
    return mean, np.square(responses - mean).mean(0)


def _smooth_kernel(features: sparse.csr_array, embedding: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Return [batch, anchors]. It fades to zero with the dose, so that the control stays as it is."""
    return features[:, [0]].toarray() * _SMOOTH * np.exp(-cdist(features @ embedding, anchors, "sqeuclidean") / _WIDTH)


def _with_block(
    learned: IndirectEffects, features: sparse.csr_array, residuals: np.ndarray, errors: np.ndarray
) -> IndirectEffects:
    """Add the fit of some experiments' residuals.

    With a smooth part, it is the mean of the fits with and without it. The likelihood cannot choose between those,
    since the embedding has seen the same responses.
    """
    additive = (features * learned.prior @ features.T).toarray()
    dual, signal, noise = _posterior(additive, residuals, errors)
    if learned.embedding.shape[1]:
        places, dose = features @ learned.embedding, features[:, [0]].toarray()
        smooth = _posterior(additive + _smooth_kernel(features, learned.embedding, places) * dose.T, residuals, errors)[
            0
        ]
        dual, duals = (dual + smooth) / 2, (dose * smooth / 2).astype("f4")
        learned = replace(
            learned, anchors=np.vstack([learned.anchors, places]), duals=np.vstack([learned.duals, duals])
        )
    weights = learned.weights + (learned.prior[:, None] * (features.T @ dual)).astype("f4")
    return replace(learned, weights=weights, signal=signal, noise=noise)


def _posterior(kernel: np.ndarray, residuals: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the dual weights, [experiments, genes], and each gene's variances of the signal and of the noise."""
    values, vectors = np.linalg.eigh(kernel / np.outer(errors, errors))
    rotated, weight = vectors.T @ (residuals / errors[:, None]), _NOISE_WEIGHT + len(errors)
    variances = 1 + np.outer(_RATIOS, values.clip(min=0))  # [ratios, experiments]
    noise = (_NOISE_WEIGHT + (1 / variances) @ np.square(rotated)) / weight  # [ratios, genes]
    log_likelihood = -(np.log(variances).sum(1, keepdims=True) + weight * np.log(noise)) / 2
    chances = special.softmax(log_likelihood / _TEMPER, axis=0)
    dual = vectors @ ((_RATIOS[:, None] / variances).T @ chances * rotated) / errors[:, None]
    return dual, _RATIOS @ (chances * noise), (chances * noise).sum(0)

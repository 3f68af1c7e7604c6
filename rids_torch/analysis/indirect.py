"""What the sparse network misses, since most of a real response passes through genes that no study can name.

    change = trust · the network's change + f(doses, context)

f is a Gaussian process (Rasmussen and Williams 2006), learned from the residuals of all experiments. Its kernel has a
response that all perturbations share, one that builds up with each gene's dose, and the same two for each context. In
a study with combinations it also has a smooth part, under which those that act alike depart from addition alike. Each
gene weighs the ratios of signal to noise by their marginal likelihood, so a noisy gene is shrunk more than a clear one.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import splu

from rids_torch.analysis.experiments import Experiments
from rids_torch.nn.indirect import DoseSteps, IndirectEffects, smooth_kernel
from rids_torch.runtime.parallel import (
    MATRIX_BAND,
    by_columns,
    by_rows,
    column_runs,
    joined,
    on_this_rank,
    parallel_map,
    runs_of,
)
from rids_torch.stats import safe_divide, signal_share

# The kernel's constants were chosen on the real and simulated pairs of docs/reference/accuracy.md.
_SHARED = 3.0  # the variance of the response that all perturbations share, against 1 for a typical gene's own
_DIRECTIONS = 15  # principal components of the responses, in which the smooth part measures distance
_RATIOS = np.logspace(-2, 2, 9)  # of the signal's variance to the noise's
_NOISE_WEIGHT = 2  # experiments' worth of belief in the effects' noise, which without replicates includes some signal
_TEMPER = 2  # divides the log likelihood, since the experiments are not as independent as the model has them
LARGE_Z = 3.5  # one gene in some thousands reaches it by chance; a residual this large is kept, and not shrunk
_BLOCK = 1000  # experiments that are solved exactly, in about a second; each further block fits what the others left
_ROWS = 64  # experiments whose clamps are dense at once
_EXACT = 1e-6  # a penalty that only makes a system solvable
_MIN_SINGLES = 3  # for their mean to stand for a gene that was not tried


def learn_indirect_effects(
    study: Experiments, by_network: np.ndarray, noise: np.ndarray, dtype: torch.dtype = torch.float32
) -> IndirectEffects:
    """Learn the term, given the changes that the network predicts for the experiments, [experiments, genes]."""
    measured = ~np.isnan(study.changes)
    observed, by_network = (_in_noise(changes, measured, noise) for changes in (study.changes, by_network))
    alone = joined(lambda rows: (~np.isnan(study.clamps[rows])).sum(1) == 1, runs_of(len(observed), _ROWS), axis=0)
    steps = _dose_steps(study)
    features = _features(steps, study)
    is_shared = np.arange(features.shape[1]) % (len(steps.genes) + 1) == 0
    of_genes = sparse.csr_array(features.multiply(~is_shared))  # without the response that all perturbations share
    trust = _trust(of_genes, alone, observed, by_network, study.errors**2 @ measured.sum(1))
    residuals = by_network  # worked out in its place, since each of these arrays may take hundreds of megabytes
    residuals *= -trust
    residuals += observed

    # Real responses have heavy tails, so a single perturbation's clear residuals are taken as they are.
    def clear(some: np.ndarray) -> np.ndarray:
        return signal_share(some[alone] / study.errors[alone, None], LARGE_Z) * some[alone]

    solve = _ridge(of_genes[alone], _EXACT)
    mean_response, spread = _mean_response(observed, alone if alone.any() else ~alone)
    embedding = np.zeros((features.shape[1], 0)) if alone.all() else _embedding(of_genes, observed)
    learned = {
        "trust": np.array([trust]),
        "weights": by_columns(lambda some: solve(clear(some)), residuals),
        "embedding": embedding,
        "anchors": np.zeros((0, embedding.shape[1])),
        "duals": np.zeros((0, len(noise)), "f4"),
        "prior": np.where(is_shared, _SHARED, _relative_variances(of_genes, residuals)),
        "information": features.power(2).T @ study.errors**-2,
        "mean_response": mean_response,
        "spread": spread,
        "unit": noise,
    }
    blocks = -(-len(residuals) // _BLOCK)
    for block in range(blocks):
        rows = np.arange(block, len(residuals), blocks)
        _fit_block(learned, features[rows], residuals[rows], measured[rows], study.errors[rows])
    tensors = {
        name: torch.from_numpy(np.array(array, copy=None, order="C")).to(dtype) for name, array in learned.items()
    }
    return IndirectEffects(steps.to(dtype), **tensors)


def _in_noise(changes: np.ndarray, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the changes in units of the noise, and as zero where none was measured."""
    with on_this_rank():
        return by_rows(lambda some, kept: np.where(kept, some / noise, 0).astype("f4"), changes, measured)


def _dose_steps(study: Experiments) -> DoseSteps:
    """Find the steps. A dose is a share of the farthest that its context took the gene in that direction."""
    change = study.doses["level"] - study.controls[study.doses["context"], study.doses["gene"]]
    doses = study.doses.assign(side=np.sign(change), size=change.abs())[change != 0]
    genes, reaches = [], []
    knots: list[tuple[float, float]] = []
    sizes, contexts = doses["size"].to_numpy(), doses["context"].to_numpy()
    for (gene, side), rows in sorted(doses.groupby(["gene", "side"]).indices.items()):
        farthest = np.zeros(len(study.contexts))
        np.maximum.at(farthest, contexts[rows], sizes[rows])
        reach = np.where(farthest > 0, farthest, farthest.max())
        shares = np.unique(np.append(0, sizes[rows] / reach[contexts[rows]]))
        for knot in pairwise(shares):
            genes.append(gene)
            knots.append(knot)
            reaches.append(side * reach)
    low, high = np.reshape(knots, (-1, 2)).T
    whole = np.reshape(reaches, (-1, len(study.contexts))).T
    return DoseSteps(
        *map(torch.from_numpy, (np.array(genes, np.int64), np.sqrt(high - low), low * whole, high * whole))
    )


def _features(steps: DoseSteps, study: Experiments) -> sparse.csr_array:
    """Return the experiments' features. They are sparse, and so are computed a block at a time."""

    def of_rows(rows: slice) -> sparse.csr_array:
        context = study.context[rows]
        moved = np.nan_to_num(study.clamps[rows] - study.controls[context])
        return sparse.csr_array(steps(torch.from_numpy(moved), torch.from_numpy(context)).numpy())

    return sparse.vstack(parallel_map(of_rows, runs_of(len(study.context), _ROWS)), format="csr")


def _relative_variances(features: sparse.csr_array, residuals: np.ndarray) -> np.ndarray:
    """Estimate the variance of each feature's response, against 1 for a typical one."""
    solve, centre = _ridge(features, 1), residuals.mean(0) * (len(residuals) >= _MIN_SINGLES)
    runs = column_runs(residuals.shape)
    sizes = np.sum(parallel_map(lambda run: np.square(solve(residuals[:, run] - centre[run])).sum(1), runs), axis=0)
    typical = sizes.sum() / max(np.count_nonzero(sizes), 1)
    return safe_divide(sizes, typical) + _EXACT


def _trust(
    features: sparse.csr_array, alone: np.ndarray, observed: np.ndarray, by_network: np.ndarray, by_chance: float
) -> float:
    """Weigh the network by the slope of the combinations' departures from addition on those that it predicts.

    Without such combinations, its weight is the share of the responses that it explains, beyond the sum of
    squares that their noise gives ``by_chance``.
    """
    never_alone = np.flatnonzero(features[alone].sum(0) == 0)
    rows = ~alone & (features[:, never_alone].sum(1) == 0)
    if rows.any():
        seen, said = (
            x[rows] - features[rows] @ _ridge(features[alone], _EXACT)(x[alone]) for x in (observed, by_network)
        )
        share = safe_divide(np.sum(seen * said), np.sum(said * said), 1.0)
    else:
        squares = by_columns(
            lambda seen, said: (np.square(seen - said).sum(0), np.square(seen).sum(0)), observed, by_network
        )
        missed, total = (max(of_genes.sum() - by_chance, 0.0) for of_genes in squares)
        share = 1 - safe_divide(np.array(missed), np.array(total))
    return float(np.clip(share, 0, 1))


def _ridge(features: sparse.csr_array, penalty: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from responses [experiments, genes] to their ridge coefficients, [features, genes]."""
    factors = splu(sparse.csc_array(features.T @ features + penalty * sparse.eye_array(features.shape[1])))
    return lambda responses: factors.solve(features.T @ responses).astype("f4")


def _embedding(features: sparse.csr_array, observed: np.ndarray) -> np.ndarray:
    """Place each feature by its additive response along the principal components, scaled to a typical length of 1."""
    centred = observed - observed.mean(0)
    directions = np.linalg.svd(centred[:: -(-len(centred) // _BLOCK)], full_matrices=False)[2][:_DIRECTIONS]
    places = _ridge(features, 1)(centred @ directions.T)
    return safe_divide(places, np.sqrt(np.square(places).sum() / max(places.any(1).sum(), 1)))


def _mean_response(responses: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of some rows, and the variance about it. It fades out where it would not beat no change."""
    mean, variance = by_columns(lambda some: (some[rows].mean(0), some[rows].var(0)), responses)
    faded = np.zeros_like(mean)
    if rows.sum() >= _MIN_SINGLES:
        error = variance.sum() / (rows.sum() - 1)
        real = 1 - safe_divide(error, np.square(mean).sum())  # the share of it; from a half on, the mean wins
        faded = mean * (2 * real).clip(0, 1)
    return faded, variance + np.square(mean - faded)


def _smooth_kernel(features: sparse.csr_array, embedding: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    dose, places = features[:, [0]].toarray(), features @ embedding
    return smooth_kernel(*map(torch.from_numpy, (dose, places, anchors))).numpy()


def _fit_block(
    learned: dict[str, np.ndarray],
    features: sparse.csr_array,
    residuals: np.ndarray,
    measured: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Add to ``learned`` the fit of what it leaves of some experiments' residuals.

    With a smooth part, it is the mean of the fits with and without it. The likelihood cannot choose between those,
    since the embedding has seen the same responses.
    """
    prior, embedding = learned["prior"], learned["embedding"]
    places, dose = features @ embedding, features[:, [0]].toarray()
    kernels = [(features * prior @ features.T).toarray()]
    if embedding.shape[1]:
        kernels.append(kernels[0] + _smooth_kernel(features, embedding, places) * dose.T)
    spectra = parallel_map(lambda kernel: _spectrum(kernel, errors), kernels)
    to_anchors = _smooth_kernel(features, embedding, learned["anchors"])
    used = np.unique(features.indices)
    features = features[:, used]

    def of_genes(genes: slice) -> tuple[np.ndarray, ...]:
        left = (
            residuals[:, genes] - features @ learned["weights"][used, genes] - to_anchors @ learned["duals"][:, genes]
        )
        fits = [_posterior(*spectrum, np.where(measured[:, genes], left, 0), errors) for spectrum in spectra]
        (_, signal, noise), duals = fits[0], [dual / len(fits) for dual, _, _ in fits]
        mean_dual = sum(duals)
        added_weights = prior[used, None] * (features.T @ mean_dual)  # their posterior mean
        smooth_dual = dose * duals[1] if embedding.shape[1] else left[:0]
        return added_weights.astype("f4"), smooth_dual.astype("f4"), signal, noise

    added, duals, learned["signal"], learned["noise"] = joined(
        of_genes, runs_of(len(learned["unit"]), MATRIX_BAND), axis=-1
    )
    learned["weights"][used] += added
    if embedding.shape[1]:
        learned["anchors"] = np.vstack([learned["anchors"], places])
        learned["duals"] = np.vstack([learned["duals"], duals])


def _spectrum(kernel: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of a kernel, in units of the experiments' errors."""
    values, vectors = np.linalg.eigh(kernel / np.outer(errors, errors))
    return values, vectors


def _posterior(
    values: np.ndarray, vectors: np.ndarray, residuals: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the dual weights, [experiments, genes], and each gene's variances of the signal and of the noise."""
    rotated, weight = vectors.T @ (residuals / errors[:, None]), _NOISE_WEIGHT + len(errors)
    variances = 1 + np.outer(_RATIOS, values.clip(min=0))  # [ratios, experiments]
    noise = (_NOISE_WEIGHT + (1 / variances) @ np.square(rotated)) / weight  # [ratios, genes]
    log_likelihood = -(np.log(variances).sum(1, keepdims=True) + weight * np.log(noise)) / 2
    chances = special.softmax(log_likelihood / _TEMPER, axis=0)
    dual = vectors @ ((_RATIOS[:, None] / variances).T @ chances * rotated) / errors[:, None]
    return dual, _RATIOS @ (chances * noise), (chances * noise).sum(0)

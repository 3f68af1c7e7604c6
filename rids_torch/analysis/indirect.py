"""What the sparse network misses, since most of a real response passes through genes that no study can name.

    change = trust · the network's change + f(doses, context)

f is a Gaussian process (Rasmussen and Williams 2006), learned from the residuals of all experiments. Its kernel has a
response that all perturbations share, one that builds up with each gene's dose, and the same two for each context. In
a study with combinations it also has a smooth part, under which those that act alike depart from addition alike. Each
gene weighs the ratios of signal to noise by their marginal likelihood, so a noisy gene is shrunk more than a clear one.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse.linalg import splu

from rids_torch.analysis.experiments import Experiments
from rids_torch.nn.indirect import DoseSteps, IndirectEffects, smooth_kernel
from rids_torch.stats import safe_divide, signal_share

# The kernel's constants were chosen on the real and simulated pairs of docs/reference/accuracy.md.
_SHARED = 3.0  # the variance of the response that all perturbations share, against 1 for a typical gene's own
_DIRECTIONS = 15  # principal components of the responses, in which the smooth part measures distance
_RATIOS = np.logspace(-2, 2, 9)  # of the signal's variance to the noise's
_NOISE_WEIGHT = 2  # experiments' worth of belief in the effects' noise, which without replicates includes some signal
_TEMPER = 2  # divides the log likelihood, since the experiments are not as independent as the model has them
LARGE_Z = 3.5  # one gene in some thousands reaches it by chance; a residual this large is kept, and not shrunk
_BLOCK = 1000  # experiments that are solved exactly, in about a second; each further block fits what the others left
_EXACT = 1e-6  # a penalty that only makes a system solvable
_MIN_SINGLES = 3  # for their mean to stand for a gene that was not tried


def learn_indirect_effects(
    study: Experiments, by_network: np.ndarray, noise: np.ndarray, dtype: torch.dtype = torch.float32
) -> IndirectEffects:
    """Learn the term, given the changes that the network predicts for the experiments, [experiments, genes]."""
    measured = ~np.isnan(study.changes)
    observed = np.where(measured, study.changes / noise, 0).astype("f4")
    by_network = np.where(measured, by_network / noise, 0).astype("f4")
    alone = (~np.isnan(study.clamps)).sum(1) == 1
    steps = _dose_steps(study)
    features = _features(steps, study)
    is_shared = np.arange(features.shape[1]) % (len(steps.genes) + 1) == 0
    of_genes = sparse.csr_array(features.multiply(~is_shared))  # without the response that all perturbations share
    trust = _trust(of_genes, alone, observed, by_network, np.where(measured, study.errors[:, None], 0))
    residuals = observed - trust * by_network

    # Real responses have heavy tails, so a single perturbation's clear residuals are taken as they are.
    clear = signal_share(residuals[alone] / study.errors[alone, None], LARGE_Z) * residuals[alone]
    mean_response, spread = _mean_response(observed[alone] if alone.any() else observed)
    embedding = np.zeros((features.shape[1], 0)) if alone.all() else _embedding(of_genes, observed)
    learned = {
        "trust": np.array([trust]),
        "weights": _ridge(of_genes[alone], clear, _EXACT),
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
        smooth = _smooth_kernel(features[rows], embedding, learned["anchors"]) @ learned["duals"]
        left = residuals[rows] - features[rows] @ learned["weights"] - smooth
        learned |= _fit_block(learned, features[rows], np.where(measured[rows], left, 0), study.errors[rows])
    tensors = {name: torch.tensor(array, dtype=dtype, device="cpu") for name, array in learned.items()}
    return IndirectEffects(steps.to(dtype), **tensors)


def _dose_steps(study: Experiments) -> DoseSteps:
    """Find the steps. A dose is a share of the farthest that its context took the gene in that direction."""
    change = study.doses["level"] - study.controls[study.doses["context"], study.doses["gene"]]
    doses = study.doses.assign(side=np.sign(change), size=change.abs())[change != 0]
    genes, reaches = [], []
    knots: list[tuple[float, float]] = []
    for (gene, side), group in doses.groupby(["gene", "side"]):
        reach = np.full(len(study.contexts), group["size"].max())
        reach[group["context"]] = group.groupby("context")["size"].transform("max")
        shares = np.unique(np.r_[0, group["size"] / reach[group["context"]]])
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
    blocks = []
    for first in range(0, len(study.context), _BLOCK):
        context = study.context[first : first + _BLOCK]
        moved = np.nan_to_num(study.clamps[first : first + _BLOCK] - study.controls[context])
        blocks.append(sparse.csr_array(steps(torch.from_numpy(moved), torch.from_numpy(context)).numpy()))
    return sparse.vstack(blocks, format="csr")


def _relative_variances(features: sparse.csr_array, residuals: np.ndarray) -> np.ndarray:
    """Estimate the variance of each feature's response, against 1 for a typical one."""
    if len(residuals) >= _MIN_SINGLES:
        residuals = residuals - residuals.mean(0)
    sizes = np.square(_ridge(features, residuals, 1)).mean(1)
    typical = sizes.sum() / max(np.count_nonzero(sizes), 1)
    return safe_divide(sizes, typical) + _EXACT


def _trust(
    features: sparse.csr_array, alone: np.ndarray, observed: np.ndarray, by_network: np.ndarray, errors: np.ndarray
) -> float:
    """Weigh the network by the slope of the combinations' departures from addition on those that it predicts.

    Without such combinations, its weight is the share of the responses that it explains, beyond their noise.
    """
    never_alone = np.flatnonzero(features[alone].sum(0) == 0)
    rows = ~alone & (features[:, never_alone].sum(1) == 0)
    if rows.any():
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
    dose, places = features[:, [0]].toarray(), features @ embedding
    return smooth_kernel(*map(torch.from_numpy, (dose, places, anchors))).numpy()


def _fit_block(
    learned: dict[str, np.ndarray], features: sparse.csr_array, residuals: np.ndarray, errors: np.ndarray
) -> dict[str, np.ndarray]:
    """Add the fit of some experiments' residuals, and return what that changes of ``learned``.

    With a smooth part, it is the mean of the fits with and without it. The likelihood cannot choose between those,
    since the embedding has seen the same responses.
    """
    prior, embedding = learned["prior"], learned["embedding"]
    additive = (features * prior @ features.T).toarray()
    dual, signal, noise = _posterior(additive, residuals, errors)
    changed = {"signal": signal, "noise": noise}
    if embedding.shape[1]:
        places, dose = features @ embedding, features[:, [0]].toarray()
        with_smooth_part = additive + _smooth_kernel(features, embedding, places) * dose.T
        smooth_dual, _, _ = _posterior(with_smooth_part, residuals, errors)
        dual = (dual + smooth_dual) / 2
        changed["anchors"] = np.vstack([learned["anchors"], places])
        changed["duals"] = np.vstack([learned["duals"], (dose * smooth_dual / 2).astype("f4")])
    posterior_mean = prior[:, None] * (features.T @ dual)  # of each feature's weights, from the kernel form of the fit
    changed["weights"] = learned["weights"] + posterior_mean.astype("f4")
    return changed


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

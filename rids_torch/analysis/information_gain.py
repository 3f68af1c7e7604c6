"""Choose a batch of knockouts greedily by information gain, for a run whose edges have no probabilities.

This is Bayesian D-optimal design (Chaloner and Verdinelli, 1995). An experiment moves the regulators by some φ, and so
measures aᵀφ for the weights a of every gene. Under a Gaussian prior on a, it gains ½ log₂(1 + var(aᵀφ) / noise) bits,
where the variance is the posterior one after the other experiments.
"""

from __future__ import annotations

import numpy as np

from rids_torch import wording
from rids_torch.analysis.model import NOTICEABLE, FittedModel
from rids_torch.analysis.prediction import predict_steady_states

_EXTRA_CANDIDATES = 50  # candidates that are simulated, beyond those asked for; a rule of thumb that bounds the time


def rank_by_information_gain(model: FittedModel, n: int) -> list[tuple[str, float, str]]:
    """Return (gene, gain in bits per target gene, reason) for up to ``n`` unperturbed regulators, best first."""
    regulators, units = model.network.regulators.cpu().numpy(), model.units
    # Weights are taken to be alike in the input's units, so a gene with more to lose moves its targets more.
    expression = units.to_value(model.control) - units.to_value(0 * model.control)[: model.measured].min()
    unperturbed = regulators[~model.perturbed[regulators]]
    genes = unperturbed[np.argsort(-expression[unperturbed], kind="stable")][: n + _EXTRA_CANDIDATES]
    if not len(genes):
        return []

    changes, unit = _knockout_changes(model, genes), (expression / model.control.clip(min=1e-9))[regulators]
    moved = np.abs(changes) > NOTICEABLE * model.noise
    moved[np.arange(len(genes)), genes] = False
    planned, observed = changes[:, regulators] * unit, model.shrunk_changes[:, regulators] * unit
    # The diagonal term is what only a gene's own perturbation shows: the direction of its edges.
    covariance = planned @ planned.T + np.diag(expression[genes] ** 2)
    prior_variance, noise = (
        covariance.diagonal().copy(),
        _noise_variance(model, 2 * float(np.mean(expression[regulators] ** 2)) or 1.0),
    )
    cross_covariance = observed @ planned.T
    covariance -= cross_covariance.T @ np.linalg.solve(
        observed @ observed.T + noise * np.diag(model.single_errors**2), cross_covariance
    )

    rows, available = [], np.ones(len(genes), bool)
    for _ in range(min(n, len(genes))):
        best = int(np.where(available, covariance.diagonal(), -np.inf).argmax())
        variance, gene, available[best] = max(covariance[best, best], 0), genes[best], False
        reason = (
            f"{_describe_expression(expression[gene], expression[regulators])}"
            f"{_describe_targets(int(moved[best].sum()))}; "
            f"{variance / max(prior_variance[best], 1e-300):.0%} of what it would show is new"
        )
        rows.append((model.genes[gene], np.log2(1 + variance / noise) / 2, reason))
        covariance -= np.outer(covariance[best], covariance[best]) / (variance + noise)
    return rows


def _describe_expression(level: float, regulator_levels: np.ndarray) -> str:
    """Describe a gene's rank by expression. Empty where the regulators hardly differ, as in a table of fold changes."""
    low, high = np.quantile(regulator_levels, [0.4, 0.6])
    return (
        f"expressed above {int(100 * (regulator_levels < level).mean())}% of the regulators; "
        if high > 1.01 * low
        else ""
    )


def _describe_targets(moved: int) -> str:
    return f"predicted to move {wording.count(moved, 'gene')}" if moved else "no target known yet"


def _knockout_changes(model: FittedModel, genes: np.ndarray) -> np.ndarray:
    """Predict each knockout's changes, [knockouts, genes]. Without a steady state, only the gene itself changes."""
    clamp = np.full((len(genes), len(model.genes)), np.nan)
    clamp[np.arange(len(genes)), genes] = 0
    steady = predict_steady_states(model, clamp, tolerance=1e-3, max_time=30)
    levels = np.where(steady.settled.cpu().numpy()[:, None], steady.x.cpu().numpy(), model.control)
    return np.where(np.isnan(clamp), levels, 0) - model.control


def _noise_variance(model: FittedModel, signal_variance: float) -> float:
    """Estimate the noise variance from ``signal_variance`` and the signal-to-noise ratio so far."""
    z = model.single_changes / model.noise
    z[np.arange(len(z)), model.single_genes] = 0
    signal = np.mean(z[:, : model.measured] ** 2 - model.single_errors[:, None] ** 2) if len(z) else 1.0
    return signal_variance / float(np.clip(signal, 0.1, 1e4))

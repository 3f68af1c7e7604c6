"""Which genes to knock out next, for a run whose edges have no chances: a greedy batch of informative experiments.

An experiment moves the regulators by some φ, and so measures aᵀφ for the weights a of every gene. Under a Gaussian
prior on a, that teaches ½ log₂(1 + var(aᵀφ) / noise) bits, where the variance is what other experiments leave.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch import wording
from rids_torch.analysis.model import NOTICEABLE, FittedModel
from rids_torch.analysis.prediction import settle

_SHORTLIST = 50  # candidates that are simulated, beyond those asked for


def suggest(model: FittedModel, count: int) -> pd.DataFrame:
    """Up to ``count`` untried regulators, best first: gene, score (bits for each target gene), reason."""
    regulators, units = model.network.regulators.cpu().numpy(), model.units
    # Weights are taken to be alike in the input's units, so a gene with more to lose moves its targets more.
    depth = units.to_value(model.control) - units.to_value(0 * model.control)[: model.measured].min()
    untried = regulators[~model.perturbed[regulators]]
    genes = untried[np.argsort(-depth[untried], kind="stable")][: count + _SHORTLIST]
    if not len(genes):
        return pd.DataFrame(columns=["gene", "score", "reason"])

    changes, unit = _knockout_changes(model, genes), (depth / model.control.clip(min=1e-9))[regulators]
    moved = np.abs(changes) > NOTICEABLE * model.noise
    moved[np.arange(len(genes)), genes] = False
    planned, done = changes[:, regulators] * unit, model.clean_changes[:, regulators] * unit
    # To see a gene move is not to know that it acts: only its own perturbation tells the direction of its edges.
    covariance = planned @ planned.T + np.diag(depth[genes] ** 2)
    fresh, noise = covariance.diagonal().copy(), _noise(model, 2 * float(np.mean(depth[regulators] ** 2)) or 1.0)
    seen = done @ planned.T
    covariance -= seen.T @ np.linalg.solve(done @ done.T + noise * np.diag(model.single_errors**2), seen)

    rows, free = [], np.ones(len(genes), bool)
    for _ in range(min(count, len(genes))):
        best = int(np.where(free, covariance.diagonal(), -np.inf).argmax())
        left, gene, free[best] = max(covariance[best, best], 0), genes[best], False
        reason = (
            f"{_standing(depth[gene], depth[regulators])}{_reach(int(moved[best].sum()))}; "
            f"{left / max(fresh[best], 1e-300):.0%} of what it would show is new"
        )
        rows.append((model.genes[gene], np.log2(1 + left / noise) / 2, reason))
        covariance -= np.outer(covariance[best], covariance[best]) / (left + noise)
    return pd.DataFrame(rows, columns=["gene", "score", "reason"])


def _standing(own: float, depths: np.ndarray) -> str:
    """Says nothing where regulators hardly differ, as in fold changes, which do not tell how high a gene is."""
    low, high = np.quantile(depths, [0.4, 0.6])
    return f"expressed above {int(100 * (depths < own).mean())}% of the regulators; " if high > 1.01 * low else ""


def _reach(moved: int) -> str:
    return f"predicted to move {wording.count(moved, 'gene')}" if moved else "no target known yet"


def _knockout_changes(model: FittedModel, genes: np.ndarray) -> np.ndarray:
    """[knockouts, genes]. Where the system does not settle, nothing is claimed beyond the gene's own loss."""
    clamp = np.full((len(genes), len(model.genes)), np.nan)
    clamp[np.arange(len(genes)), genes] = 0
    rest = settle(model, clamp, tolerance=1e-3, max_time=30)
    levels = np.where(rest.settled.cpu().numpy()[:, None], rest.x.cpu().numpy(), model.control)
    return np.where(np.isnan(clamp), levels, 0) - model.control


def _noise(model: FittedModel, typical: float) -> float:
    """The variance at which an experiment's signal equals its noise, if those so far had the ``typical`` one."""
    z = model.single_changes / model.noise
    z[np.arange(len(z)), model.single_genes] = 0
    signal = np.mean(z[:, : model.measured] ** 2 - model.single_errors[:, None] ** 2) if len(z) else 1.0
    return typical / float(np.clip(signal, 0.1, 1e4))

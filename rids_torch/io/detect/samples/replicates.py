"""Check labels against replicates: samples of one perturbation and batch should resemble each other."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.io.detect.samples.log_ratios import NOISE_FLOOR, log_ratios

# Bounds on the work, which then grows only with the number of samples.
_GENES_SCREENED = 2000  # the highest
_GENES_COMPARED = 200  # of those, the most variable
_SAMPLES_COMPARED = 60  # with all others
# Rules of thumb, set so that no simulated or public study raises an alarm. Distances are mean squares.
_MIN_GENES = 10
_MIN_GROUPS = 3
_CLOSE_RATIO = 1 / 3
_OUTLIER_RATIO = 2  # times the median distance of a sample from its replicates
_MIN_WITHIN_OVER_BETWEEN = 0.75  # of the distance between any two samples
_MAJORITY = 0.6


class ReplicateCheck:
    """Distances among those of ``rows`` that have a replicate. Pseudobulk samples have none within a batch."""

    def __init__(self, data: Dataset, rows: np.ndarray) -> None:
        samples = pd.Series([(data.conditions[row], data.batches[row]) for row in rows])
        groups = pd.factorize(samples)[0]
        self._indices = np.flatnonzero(np.bincount(groups)[groups] > 1)
        if data.cells is not None or len(data.genes) < _MIN_GENES:
            self._indices = self._indices[:0]
        if not len(self._indices):
            return
        self._groups = pd.factorize(groups[self._indices])[0]
        self._batches = pd.factorize(np.array(data.batches)[rows[self._indices]])[0]
        self._controls = data.controls[rows[self._indices]]
        self._sizes = np.bincount(self._groups)[self._groups]
        self._profiles = _standardised_profiles(data, rows)[self._indices]
        self._sums = pd.DataFrame(self._profiles).groupby(self._groups).sum().to_numpy()[self._groups]
        # [samples, genes] the mean of each one's replicates, without itself
        self._replicate_means = (self._sums - self._profiles) / (self._sizes - 1)[:, None]

    def evidence_of_shuffling(self) -> str | None:
        """Return a reason if replicates are as far apart as any samples, yet most have a close match elsewhere."""
        if not len(self._indices) or self._groups.max() + 1 < _MIN_GROUPS:
            return None
        mutants = np.flatnonzero(~self._controls)  # a compendium's controls are grown in many ways
        tried = mutants[:: 1 + len(mutants) // _SAMPLES_COMPARED]
        distance = pd.DataFrame(_distances(self._profiles[tried], self._profiles))
        same_group = self._groups[tried, None] == self._groups
        other_group = ~same_group & (self._batches[tried, None] == self._batches)
        same_group[np.arange(len(tried)), tried] = False
        within, between = distance.where(same_group).mean(axis=1), distance.where(other_group)
        has_close_match = between.min(axis=1) < _CLOSE_RATIO * within
        if (
            has_close_match.mean() > _MAJORITY
            and within.mean() > _MIN_WITHIN_OVER_BETWEEN * between.mean(axis=1).mean()
        ):
            return (
                "replicates are no more alike than any two samples, while most have a close match under another label"
            )
        return None

    def swaps(self) -> list[tuple[int, int]]:
        """Return the pairs, of the worst fits, where each is far closer to the other's replicates than to its own."""
        if not len(self._indices):
            return []
        residual = ((self._profiles - self._replicate_means) ** 2).mean(axis=1)
        worst = np.argsort(-residual, kind="stable")[:_SAMPLES_COMPARED]
        noise = np.median(residual)  # even true replicates are this far apart, so only the excess counts
        distance = _distances(self._profiles[worst], self._replicate_means[worst]) - noise
        closer = distance < _CLOSE_RATIO * (residual[worst, None] - noise)
        closer &= (residual[worst, None] > _OUTLIER_RATIO * noise) & (distance < _OUTLIER_RATIO * noise)
        # Mutants that both look like the controls are alike without being replicates.
        closer &= self._controls[worst] | (distance < _CLOSE_RATIO * (self._replicate_means[worst] ** 2).mean(axis=1))
        mutual = closer & closer.T & (self._batches[worst, None] == self._batches[worst])
        swaps: dict[frozenset[int], tuple[int, int]] = {}
        for first, second in np.sort(worst[np.argwhere(mutual)]):
            if len(groups := frozenset(self._groups[[first, second]])) == 2:
                swaps.setdefault(groups, (int(self._indices[first]), int(self._indices[second])))
        return sorted(swaps.values())


def _standardised_profiles(data: Dataset, rows: np.ndarray) -> np.ndarray:
    """Return [rows, genes] log ratios over their median size, for the most variable genes."""
    subsample = np.nan_to_num(data.values[rows[:: 1 + len(rows) // _SAMPLES_COMPARED]])
    highest = np.argsort(-np.abs(subsample).mean(axis=0), kind="stable")[:_GENES_SCREENED]
    profiles = log_ratios(data, rows, highest)
    typical = np.median(np.abs(profiles), axis=0)
    profiles /= np.hypot(typical, max(np.median(typical), NOISE_FLOOR))
    return profiles[:, np.argsort(-profiles.std(axis=0), kind="stable")[:_GENES_COMPARED]]


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the [first, second] mean squared differences between rows."""
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)
    return (squares - 2 * first @ second.T) / first.shape[1]

"""What replicates say of the labels: samples of one perturbation and batch should resemble each other."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.io.detect.samples.log_ratios import NOISE_FLOOR, departures

# Bounds on the work, which then grows only with the number of samples.
_GENES_SCREENED = 2000  # the highest
_GENES = 200  # of those, the most variable
_SAMPLES_COMPARED = 60  # with all others
# Rules of thumb, set so that no simulated or public study raises an alarm. Distances are mean squares.
_FEWEST_GENES = 10
_FEWEST_GROUPS = 3
_FAR_CLOSER = 1 / 3
_MISFIT = 2  # times the usual distance of a sample from its replicates
_AS_STRANGERS = 0.75  # of the distance between any two samples
_MOST = 0.6


class Replicates:
    """Those of ``rows`` that have a replicate. Pools of cells have none within a batch."""

    def __init__(self, data: Dataset, rows: np.ndarray) -> None:
        samples = pd.Series([(data.conditions[row], data.batches[row]) for row in rows])
        groups = pd.factorize(samples)[0]
        self._places = np.flatnonzero(np.bincount(groups)[groups] > 1)
        if data.cells is not None or len(data.genes) < _FEWEST_GENES:
            self._places = self._places[:0]
        if not len(self._places):
            return
        self._groups = pd.factorize(groups[self._places])[0]
        self._batches = pd.factorize(np.array(data.batches)[rows[self._places]])[0]
        self._controls = data.controls[rows[self._places]]
        self._sizes = np.bincount(self._groups)[self._groups]
        self._points = _profiles(data, rows)[self._places]
        self._sums = pd.DataFrame(self._points).groupby(self._groups).sum().to_numpy()[self._groups]
        # [samples, genes] the mean of each one's replicates, without itself
        self._mates = (self._sums - self._points) / (self._sizes - 1)[:, None]

    def differ(self) -> str | None:
        """Why the labels seem shuffled: replicates are as far apart as strangers, yet most samples have a twin."""
        if not len(self._places) or self._groups.max() + 1 < _FEWEST_GROUPS:
            return None
        mutants = np.flatnonzero(~self._controls)  # a compendium's controls are grown in many ways
        tried = mutants[:: 1 + len(mutants) // _SAMPLES_COMPARED]
        distance = pd.DataFrame(_distances(self._points[tried], self._points))
        mate = self._groups[tried, None] == self._groups
        stranger = ~mate & (self._batches[tried, None] == self._batches)
        mate[np.arange(len(tried)), tried] = False
        to_mates, to_strangers = distance.where(mate).mean(axis=1), distance.where(stranger)
        has_twin = to_strangers.min(axis=1) < _FAR_CLOSER * to_mates
        if has_twin.mean() > _MOST and to_mates.mean() > _AS_STRANGERS * to_strangers.mean(axis=1).mean():
            return (
                "replicates are no more alike than any two samples, while most have a close match under another label"
            )
        return None

    def swaps(self) -> list[tuple[int, int]]:
        """Pairs of which each is far closer to the other's replicates than to its own, sought among the worst fits."""
        if not len(self._places):
            return []
        misfit = ((self._points - self._mates) ** 2).mean(axis=1)
        worst = np.argsort(-misfit, kind="stable")[:_SAMPLES_COMPARED]
        noise = np.median(misfit)  # which even true replicates keep between them, so only the excess tells
        distance = _distances(self._points[worst], self._mates[worst]) - noise
        closer = distance < _FAR_CLOSER * (misfit[worst, None] - noise)
        closer &= (misfit[worst, None] > _MISFIT * noise) & (distance < _MISFIT * noise)
        # Mutants that both look like the controls are alike without being replicates.
        closer &= self._controls[worst] | (distance < _FAR_CLOSER * (self._mates[worst] ** 2).mean(axis=1))
        mutual = closer & closer.T & (self._batches[worst, None] == self._batches[worst])
        swaps: dict[frozenset[int], tuple[int, int]] = {}
        for first, second in np.sort(worst[np.argwhere(mutual)]):
            if len(groups := frozenset(self._groups[[first, second]])) == 2:
                swaps.setdefault(groups, (int(self._places[first]), int(self._places[second])))
        return sorted(swaps.values())


def _profiles(data: Dataset, rows: np.ndarray) -> np.ndarray:
    """[rows, genes] in units of each gene's usual departure, for the genes that at times depart furthest."""
    some = np.nan_to_num(data.values[rows[:: 1 + len(rows) // _SAMPLES_COMPARED]])
    highest = np.argsort(-np.abs(some).mean(axis=0), kind="stable")[:_GENES_SCREENED]
    profiles = departures(data, rows, highest)
    usual = np.median(np.abs(profiles), axis=0)
    profiles /= np.hypot(usual, max(np.median(usual), NOISE_FLOOR))
    return profiles[:, np.argsort(-profiles.std(axis=0), kind="stable")[:_GENES]]


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """[first, second] mean squares of the differences."""
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)
    return (squares - 2 * first @ second.T) / first.shape[1]

"""What the perturbed genes themselves say of the labels: each should move in its own samples, and most there."""

from __future__ import annotations

import numpy as np

from rids_torch.data.dataset import Dataset, perturbed_mask
from rids_torch.io.detect.samples.log_ratios import NOISE_FLOOR, departures
from rids_torch.wording import count

# Rules of thumb, set so that no simulated or public study raises an alarm.
_MOVED = 1.0  # log2: a gene has moved beyond doubt if it is halved or doubled,
_CLEARLY = 4  # and lies this many standard deviations out
_STILL = 0.3  # of that move; a sample with less has not moved
_ALIKE = 0.6  # of that move; a sample with more has moved alike
_FEWEST_GENES = 4  # for a share of them to mean something
_FEWEST_STILL = 8  # genes that all stand still, before that is more than a run of weak guides
_BY_A_CONTROL = 1.5  # times the clear move, since no second gene bears such a swap out
_RARELY = 0.05
_MOST = 0.6
_FEW = 0.34
_MAD_TO_DEVIATION = 1.4826  # for a normal distribution


class OwnGenes:
    """The measured genes that some of ``rows`` perturb. The work grows with samples × those genes."""

    def __init__(self, data: Dataset, rows: np.ndarray) -> None:
        conditions = [data.conditions[row] for row in rows]
        measured = {gene: place for place, gene in enumerate(data.genes)}
        raised = {gene for condition in conditions for gene, mode in condition if mode == "overexpression"}
        lowered = {gene for condition in conditions for gene, mode in condition if mode != "overexpression"}
        genes = sorted((raised ^ lowered) & set(measured))
        columns = np.array([measured[gene] for gene in genes], dtype=int)
        direction = np.array([1 if gene in raised else -1 for gene in genes])
        self._controls = data.controls[rows]
        self._batches = np.unique(np.array(data.batches)[rows], return_inverse=True)[1]
        self._bulk = data.cells is None
        # [samples, genes]: whether the sample perturbs the gene, and how far the gene went the expected way.
        self._own = perturbed_mask(conditions, genes) & ~np.isnan(data.values[np.ix_(rows, columns)])
        self._move = departures(data, rows, columns) * direction
        self._move, self._own = self._move[:, self._own.any(axis=0)], self._own[:, self._own.any(axis=0)]
        others = np.ma.masked_array(np.abs(self._move), self._own)
        self._noise = np.maximum(_MAD_TO_DEVIATION * np.ma.median(others, axis=0).filled(np.inf), NOISE_FLOOR)
        self._samples = self._own.sum(axis=0)
        self._own_move = (self._move * self._own).sum(axis=0) / self._samples
        self._clear = np.maximum(_MOVED, _CLEARLY * self._noise)

    def _significance(self) -> np.ndarray:
        """[genes] the mean move in its own samples, in standard errors."""
        return self._own_move / self._noise * np.sqrt(self._samples)

    def confirm(self) -> bool:
        """Whether most of the genes move in their own samples."""
        return len(self._samples) > 0 and bool(np.median(self._significance()) > _CLEARLY / 2)

    def lie_elsewhere(self) -> str | None:
        """Why the labels seem shuffled: most genes move clearly in other samples, each in different ones."""
        if len(self._samples) < _FEWEST_GENES:
            return None
        ranked = -np.sort(-self._move, axis=0)
        best = np.cumsum(ranked, axis=0)[self._samples - 1, np.arange(len(self._samples))] / self._samples
        clear = best > self._clear
        at_home = self._own_move > _ALIKE * best
        astray = clear & ~at_home
        hosts = len(set(self._move.argmax(axis=0)[astray]))  # one sick mutant may lower all of them
        by_chance = np.median(self._own_move / np.maximum(best, NOISE_FLOOR)) < _FEW
        if hosts < _MOST * len(best) or at_home.mean() > _FEW or not by_chance or self.confirm():
            return None
        return f"{astray.sum():,} of {len(best):,} perturbed genes move far in other samples and not in their own"

    def stand_still(self) -> str | None:
        """Why the labels find no support: the genes move no more in their own samples than chance has it."""
        z = self._significance().clip(-_CLEARLY, _CLEARLY)
        if len(z) < _FEWEST_STILL or abs(z.mean()) * np.sqrt(len(z)) > _CLEARLY / 2:
            return None
        return f"the {count(len(z), 'measured target')} do not move in their own samples more than by chance"

    def move_the_wrong_way(self) -> str | None:
        wrong = self._own_move < -self._clear
        if len(wrong) < _FEWEST_GENES or wrong.mean() < _MOST:
            return None
        return f"{wrong.sum():,} of {len(wrong):,} perturbed genes move against their mode in their own samples"

    def vouch_for(self, samples: tuple[int, int]) -> bool:
        """Whether one of the samples shows what its label says."""
        rows = list(samples)
        return bool((self._own[rows] & (self._move[rows] > self._clear)).any())

    def swaps(self) -> list[tuple[int, int]]:
        """Pairs in which a gene stands still in its own sample and moves in the other, which fails its own label."""
        if not (self._bulk and self.confirm()):
            return []
        usual = max(_MOVED, _ALIKE * float(np.median(self._own_move)))
        needed = np.maximum(self._clear, usual)
        still = self._own & (self._move < _STILL * usual)
        failed = still.any(axis=1)
        rarely_fail = still.sum() <= max(1, _RARELY * self._own.sum())
        swaps = set()
        for sample, gene in np.argwhere(still).tolist():
            moves = np.where(
                self._own[:, gene] | (self._batches != self._batches[sample]), -np.inf, self._move[:, gene]
            )
            other = int(moves.argmax())
            if moves[other] < needed[gene]:
                continue
            in_return = failed[other] and (self._move[sample] > needed)[still[other]].all()
            # A control shows nothing in return, so it must be the only one in which the gene moves.
            alone = self._controls[other] and (moves > _ALIKE * moves[other])[self._controls].sum() == 1
            if in_return or (alone and rarely_fail and moves[other] > _BY_A_CONTROL * self._clear[gene]):
                swaps.add((min(sample, other), max(sample, other)))
        return sorted(swaps)

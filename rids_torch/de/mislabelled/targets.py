"""Check labels against the perturbed genes: each should change in the samples labelled with it, and most there."""

from __future__ import annotations

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.runtime.parallel import column_runs, joined
from rids_torch.sheet.conditions import mrna_targets, perturbed_mask
from rids_torch.stats import MAD_TO_SD, quantile
from rids_torch.wording import count

# Rules of thumb, set so that no simulated or public study raises an alarm.
_MIN_SHIFT = 1.0  # log2: a gene has clearly changed if it is halved or doubled,
_Z_THRESHOLD = 4  # and lies this many standard deviations out
_UNCHANGED = 0.3  # of that shift; a sample with less is unchanged
_SIMILAR = 0.6  # of that shift; a sample with more has changed similarly
_MIN_GENES = 4  # for a fraction of them to mean something
_MIN_UNCHANGED_GENES = 8  # genes that are all unchanged, before that is more than a run of weak guides
_CONTROL_SWAP_MARGIN = 1.5  # times the threshold, since no second gene confirms a swap with a control
_MAX_FAILURE_RATE = 0.05
_MAJORITY = 0.6
_MINORITY = 0.34
NOISE_FLOOR = 0.02  # log2; stands in for the noise of a study without any
_BACKGROUND = 0.1  # of a gene's high level, added before the logarithm so that noise around zero stays small
_MIN_CONTROLS = 3  # the median of fewer follows one that is mislabelled


class TargetCheck:
    """The log ratios of the measured genes that some of ``rows`` perturb. The work is samples × those genes."""

    def __init__(self, data: Dataset, rows: np.ndarray) -> None:
        conditions = [mrna_targets(data.conditions[row]) for row in rows]
        measured = {gene: column for column, gene in enumerate(data.genes)}
        raised = {gene for condition in conditions for gene, mode in condition if mode == "overexpression"}
        lowered = {gene for condition in conditions for gene, mode in condition if mode != "overexpression"}
        genes = sorted((raised ^ lowered) & set(measured))
        columns = np.array([measured[gene] for gene in genes], dtype=int)
        direction = np.array([1 if gene in raised else -1 for gene in genes])
        self._controls = data.controls[rows]
        self._batches = np.unique(np.array(data.batches)[rows], return_inverse=True)[1]
        self._bulk = data.cells is None
        # [samples, genes]: whether the sample perturbs the gene, and how far the gene went the expected way.
        perturbs = perturbed_mask(conditions, genes) & ~np.isnan(data.values)[np.ix_(rows, columns)]
        seen = perturbs.any(axis=0)
        self._perturbs, columns, direction = perturbs[:, seen], columns[seen], direction[seen]
        baseline_rows = _baseline_rows(self._batches, self._controls)

        def of_genes(run: slice) -> tuple[np.ndarray, np.ndarray]:
            logs = _logs(data, data.values[np.ix_(rows, columns[run])])
            baselines = np.array([quantile(logs[samples]) for samples in baseline_rows])
            shift = np.nan_to_num(logs - baselines[self._batches]) * direction[run]
            return shift, quantile(np.where(self._perturbs[:, run], np.nan, np.abs(shift)))

        self._shift, deviation = joined(of_genes, column_runs(self._perturbs.shape), axis=-1)
        self._noise = np.maximum(MAD_TO_SD * np.nan_to_num(deviation, nan=np.inf), NOISE_FLOOR)
        self._n_samples = self._perturbs.sum(axis=0)
        self._mean_shift = self._shift.sum(axis=0, where=self._perturbs) / self._n_samples
        self._threshold = np.maximum(_MIN_SHIFT, _Z_THRESHOLD * self._noise)

    def _z_scores(self) -> np.ndarray:
        """Return each gene's mean shift in the samples labelled with it, in standard errors."""
        return self._mean_shift / self._noise * np.sqrt(self._n_samples)

    def supports_labels(self) -> bool:
        """Whether most of the genes change in the samples labelled with them."""
        return len(self._n_samples) > 0 and bool(np.median(self._z_scores()) > _Z_THRESHOLD / 2)

    def evidence_of_shuffling(self) -> str | None:
        """Return a reason if most genes change clearly in other samples, each in different ones."""
        if len(self._n_samples) < _MIN_GENES or self.supports_labels():
            return None
        ranked = -np.sort(-self._shift, axis=0)
        best = np.cumsum(ranked, axis=0)[self._n_samples - 1, np.arange(len(self._n_samples))] / self._n_samples
        clear = best > self._threshold
        in_labelled = self._mean_shift > _SIMILAR * best
        elsewhere = clear & ~in_labelled
        n_peak_samples = len(set(self._shift.argmax(axis=0)[elsewhere]))  # one sick mutant may lower all of them
        by_chance = np.median(self._mean_shift / np.maximum(best, NOISE_FLOOR)) < _MINORITY
        if n_peak_samples < _MAJORITY * len(best) or in_labelled.mean() > _MINORITY or not by_chance:
            return None
        return f"{elsewhere.sum():,} of {len(best):,} perturbed genes move far in other samples and not in their own"

    def evidence_of_no_effect(self) -> str | None:
        """Return a reason if the genes change no more in their labelled samples than by chance."""
        z = self._z_scores().clip(-_Z_THRESHOLD, _Z_THRESHOLD)
        if len(z) < _MIN_UNCHANGED_GENES or abs(z.mean()) * np.sqrt(len(z)) > _Z_THRESHOLD / 2:
            return None
        return f"the {count(len(z), 'measured target')} do not move in their own samples more than by chance"

    def evidence_of_reversal(self) -> str | None:
        """Return a reason if most genes change in the direction opposite to their mode."""
        wrong = self._mean_shift < -self._threshold
        if len(wrong) < _MIN_GENES or wrong.mean() < _MAJORITY:
            return None
        return f"{wrong.sum():,} of {len(wrong):,} perturbed genes move against their mode in their own samples"

    def supports_either(self, samples: tuple[int, int]) -> bool:
        """Whether one of the two samples shows the change that its label implies."""
        rows = list(samples)
        return bool((self._perturbs[rows] & (self._shift[rows] > self._threshold)).any())

    def swaps(self) -> list[tuple[int, int]]:
        """Return the pairs in which one sample's target changes only in the other, which contradicts its own label."""
        if not (self._bulk and self.supports_labels()):
            return []
        typical = max(_MIN_SHIFT, _SIMILAR * float(np.median(self._mean_shift)))
        needed = np.maximum(self._threshold, typical)
        unchanged = self._perturbs & (self._shift < _UNCHANGED * typical)
        failed = unchanged.any(axis=1)
        rarely_fail = unchanged.sum() <= max(1, _MAX_FAILURE_RATE * self._perturbs.sum())
        swaps = set()
        for sample, gene in np.argwhere(unchanged).tolist():
            shifts = np.where(
                self._perturbs[:, gene] | (self._batches != self._batches[sample]), -np.inf, self._shift[:, gene]
            )
            other = int(shifts.argmax())
            if shifts[other] < needed[gene]:
                continue
            reciprocal = failed[other] and (self._shift[sample] > needed)[unchanged[other]].all()
            # A control has no target to confirm the swap, so it must be the only one in which the gene moves.
            alone = self._controls[other] and (shifts > _SIMILAR * shifts[other])[self._controls].sum() == 1
            if reciprocal or (alone and rarely_fail and shifts[other] > _CONTROL_SWAP_MARGIN * self._threshold[gene]):
                swaps.add((min(sample, other), max(sample, other)))
        return sorted(swaps)


def _baseline_rows(batches: np.ndarray, controls: np.ndarray) -> list[np.ndarray]:
    """Return the samples whose median is each batch's baseline: its controls if it has enough, and otherwise all."""
    members = (np.flatnonzero(batches == batch) for batch in range(batches.max() + 1))
    return [rows[controls[rows]] if controls[rows].sum() >= _MIN_CONTROLS else rows for rows in members]


def _logs(data: Dataset, values: np.ndarray) -> np.ndarray:
    """Return some of the study's values, [samples, genes], on a log2 scale."""
    if data.scale not in ("counts", "linear"):
        return values
    background = _BACKGROUND * quantile(values, 0.75) + (data.scale == "counts" and data.cells is None)
    return np.log2(values + np.where(background > 0, background, np.nan))

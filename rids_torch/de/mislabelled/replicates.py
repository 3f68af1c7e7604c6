"""Check labels against replicates: once batches are taken out, samples of one label should resemble each other."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.de.design import Design
from rids_torch.de.mislabelled.targets import NOISE_FLOOR
from rids_torch.de.profiles import MAX_SAMPLES, counting_noise, distances, fit_profiles, log_profiles
from rids_torch.de.variance_source import full_design
from rids_torch.errors import InputError
from rids_torch.sheet.conditions import Condition
from rids_torch.sheet.table import perturbation_labels

_MIN_GENES = 10  # with fewer, distances are too noisy
_TELLING_GENES = 200  # the most variable, in which a swap shows even if few genes respond
_COMPRESSED = 10  # times its usual size, beyond which a change counts by its logarithm, so that no one gene decides
_WORST_FITS = 60  # samples among which swaps are sought
# Rules of thumb on mean squared differences, set so that no sound simulated or public study raises an alarm.
_CLOSER = 1 / 3  # of the distance to its own replicates: a sample is then far closer to others
_MIN_GROUPS = 3  # of replicates, for a shuffle to show
_MAJORITY = 0.6
_NO_CLOSER = 0.75  # of the distance between any two samples; replicates that far apart are no more alike
_POOR_FIT = 2  # times the median distance of a sample from its replicates' mean
_OUTLIER = 3  # times the upper quartile of the distance to the nearest replicate
_APART = 1.5  # times the median of that distance, on top of it: from there on, a sample may be closer to another group
_NEGLIGIBLE = 0.02  # in log2; a typical gene then differs by a tenth


class Replicates:
    """The groups of replicates among bulk samples at steady state, and how well each sample fits its own."""

    def __init__(self, data: Dataset) -> None:
        self._data = data
        self._context = pd.factorize(data.sheet["context"])[0]
        batched = pd.factorize(pd.Series(list(zip(data.conditions, data.batches, strict=True))))[0]
        comparable = data.cells is None and len(data.genes) >= _MIN_GENES and len(batched) <= MAX_SAMPLES
        # The samples that have a replicate in their batch, and the groups of those.
        self._rows = np.flatnonzero((np.bincount(batched)[batched] > 1) & comparable)
        self._groups = pd.factorize(batched[self._rows])[0]
        self._batches = pd.factorize(np.array(data.batches)[self._rows])[0]

    @cached_property
    def _profiles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each sample's log2 change from its controls, and its context's baseline, [samples, genes]; and the genes."""
        try:
            design = full_design(self._data)
        except InputError:  # a covariate that cannot be estimated, which the tests will report
            design = Design.of_study(self._data)
        profiles, genes = log_profiles(self._data)
        fit = fit_profiles(design, profiles)
        of_context = pd.DataFrame(fit.baseline[design.batch]).groupby(self._context).transform("mean").to_numpy()
        return fit.coefficients[design.condition] + fit.residuals, of_context, genes

    @cached_property
    def _telling(self) -> np.ndarray:
        """The changes of the samples that have replicates, over their median size, in the most variable genes."""
        changes, controls = self._profiles[0], self._data.controls
        changes = changes - np.median(changes[controls] if controls.any() else changes, axis=0)  # a swap moves the mean
        typical = np.median(np.abs(changes), axis=0)
        changes = np.arcsinh(changes / np.hypot(typical, max(np.median(typical), NOISE_FLOOR)) / _COMPRESSED)
        return changes[self._rows][:, np.argsort(-changes.std(axis=0), kind="stable")[:_TELLING_GENES]]

    def evidence_of_shuffling(self) -> str | None:
        """Return a reason if replicates are as far apart as any samples, yet most have a close match elsewhere."""
        if len(set(self._groups)) < _MIN_GROUPS:
            return None
        mutants = np.flatnonzero(~self._data.controls[self._rows])  # a compendium's controls are grown in many ways
        distance = pd.DataFrame(distances(self._telling)[mutants])
        same_group = self._groups[mutants, None] == self._groups
        other_group = ~same_group & (self._batches[mutants, None] == self._batches)
        same_group[np.arange(len(mutants)), mutants] = False
        within, between = distance.where(same_group).mean(axis=1), distance.where(other_group)
        has_close_match = between.min(axis=1) < _CLOSER * within
        if has_close_match.mean() > _MAJORITY and within.mean() > _NO_CLOSER * between.mean(axis=1).mean():
            return (
                "replicates are no more alike than any two samples, while most have a close match under another label"
            )
        return None

    def swaps(self) -> list[tuple[int, int]]:
        """Return the pairs, of the worst fits, where each is far closer to the other's replicates than to its own."""
        if not len(self._rows):
            return []
        profiles, groups = self._telling, self._groups
        sums = pd.DataFrame(profiles).groupby(groups).sum().to_numpy()[groups]
        others = (sums - profiles) / (np.bincount(groups)[groups] - 1)[:, None]  # the mean of each one's replicates
        residual = ((profiles - others) ** 2).mean(axis=1)
        worst = np.argsort(-residual, kind="stable")[:_WORST_FITS]
        noise = np.median(residual)  # even true replicates are this far apart, so only the excess counts
        distance = ((profiles[worst, None] - others[worst]) ** 2).mean(axis=2) - noise
        closer = distance < _CLOSER * (residual[worst, None] - noise)
        closer &= (residual[worst, None] > _POOR_FIT * noise) & (distance < _POOR_FIT * noise)
        # Mutants that both look like the controls are alike without being replicates.
        is_control = self._data.controls[self._rows[worst]]
        closer &= is_control | (distance < _CLOSER * (others[worst] ** 2).mean(axis=1))
        mutual = closer & closer.T & (self._batches[worst, None] == self._batches[worst])
        swaps: dict[frozenset[int], tuple[int, int]] = {}
        for first, second in np.sort(worst[np.argwhere(mutual)]):
            if len(pair := frozenset(groups[[first, second]])) == 2:
                swaps.setdefault(pair, (int(self._rows[first]), int(self._rows[second])))
        return sorted(swaps.values())

    def misfits(self) -> np.ndarray:
        """Return a flag for each sample that resembles another group more than its own, or resembles nothing."""
        data = self._data
        condition = Design.of_study(data).condition
        group = _replicate_groups(data, pd.Series(condition * (self._context.max() + 1) + self._context))
        flags, size = np.full(len(group), "", dtype=object), np.bincount(group)[group]
        if (size > 1).sum() < 3:
            return flags
        changes, of_context, genes = self._profiles
        noise = counting_noise(data, genes)  # which a shallow library is granted
        distance = distances(of_context + changes) - noise + np.median(noise)
        np.fill_diagonal(distance, np.nan)
        nearest = np.fmin.reduce(np.where(group[:, None] == group, distance, np.nan), axis=1)

        # Some groups are just more varied, as knockout clones are beside cultures of one wild type.
        in_group = pd.Series(nearest).groupby(group).transform("median").where(size > 2, 0).to_numpy()
        usual = np.maximum(np.nanquantile(nearest, 0.75, method="lower"), in_group)
        outlier = nearest > np.maximum(_OUTLIER * usual, _NEGLIGIBLE)
        flags[outlier & (size > 2)] = "outlier: unlike its replicates, perhaps degraded"
        flags[outlier & (size == 2)] = "outlier: unlike its pair"
        for row, other in _resembling(distance, nearest, group):
            flags[row] = f"mislabelled: resembles {_group_name(data.conditions[other], data.sheet['context'][other])}"
        return flags


def _replicate_groups(data: Dataset, groups: pd.Series) -> np.ndarray:
    """Number the groups from 0. A lone sample joins the replicates of its genes: its fault may be its other mode."""
    size, labels = groups.map(groups.value_counts()), perturbation_labels(data.conditions)
    alike = [labels[name] for name in labels if name != "mode"]
    largest = groups[size.groupby([*alike, data.sheet["context"]]).transform("idxmax")].to_numpy()
    stray = (size == 1) & (groups.value_counts()[largest].to_numpy() > 1)
    return pd.factorize(np.where(stray, largest, groups))[0]


def _resembling(distance: np.ndarray, nearest: np.ndarray, group: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield each sample that fits another group and not its own, with a member of that group.

    ``nearest`` is each sample's distance to its nearest replicate. Even true replicates lie apart, so only the excess
    over its median counts.
    """
    typical, sizes = np.nanmedian(nearest), np.bincount(group)
    to_own = nearest - typical
    to_groups = pd.DataFrame(distance).groupby(group).median().to_numpy().T - typical  # [samples, groups]
    to_groups[:, sizes < 2] = to_groups[np.arange(len(group)), group] = np.inf
    for row in np.flatnonzero((sizes[group] > 2) & (to_own > max(_APART * typical, _NEGLIGIBLE))):
        other, replicates = to_groups[row].argmin(), (group == group[row]) & (np.arange(len(group)) != row)
        fits_there = to_groups[row, other] < min(_CLOSER * to_own[row], _APART * typical)
        replicates_agree = np.median(to_own[replicates]) < _CLOSER * to_own[row]
        groups_differ = np.median(to_groups[replicates, other]) > (1 - _CLOSER) * to_own[row]
        if fits_there and replicates_agree and groups_differ:
            yield int(row), int(np.argmax(group == other))


def _group_name(condition: Condition, context: str) -> str:
    name = "+".join(gene for gene, _ in condition) or "the controls"
    return f"{name} in {context}" if context else name

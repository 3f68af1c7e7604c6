"""Knockout, knockdown or overexpression, told from the perturbed gene's own level."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rids_torch.study.dataset import Condition, Mode, Perturbation
from rids_torch.study.labels import Target

# Levels are relative to the gene's usual level. A band runs up to the next one's start.
_GONE, _LOWERED, _UNCHANGED, _RAISED = range(4)
_ZERO = 0.02
_BANDS = [0.15, 0.8, 1.4]
_MODES: list[Mode] = ["knockout", "knockdown", "knockout", "overexpression"]


@dataclass(frozen=True)
class OwnLevel:
    """A gene in the samples that perturb it: their positions, its relative level in each, and that level's noise."""

    gene: str
    samples: np.ndarray
    ratios: np.ndarray
    noise: float
    log: bool

    @property
    def graded(self) -> bool:
        """Whether the levels spread too far to be replicates, as a series of doses does."""
        return len(self.ratios) >= 4 and bool(np.ptp(self.ratios) > max(0.8, 6 * self.noise))

    def noise_at(self, ratio: np.ndarray) -> np.ndarray:
        """On a log scale the noise shrinks with the level."""
        return self.noise * (ratio if self.log else np.ones_like(ratio))


def own_levels(
    values: np.ndarray, genes: Sequence[str], targets: Sequence[tuple[Target, ...]], batches: np.ndarray, log: bool
) -> list[OwnLevel]:
    """The level of each measured perturbed gene over that of its batch's controls, or else of the other samples."""
    columns, perturbing = {gene: place for place, gene in enumerate(genes)}, defaultdict(list)
    for sample, perturbed in enumerate(targets):
        for gene, _ in perturbed:
            perturbing[gene].append(sample)
    controls, found = np.array([not perturbed for perturbed in targets]), []
    batches = np.unique(batches, return_inverse=True)[1]
    for gene in sorted(perturbing.keys() & columns.keys()):
        level = values[:, columns[gene]]
        level = np.exp2((level - np.nanmedian(level)).clip(-60, 60)) if log else level
        others = ~np.isnan(level)
        samples = np.array([sample for sample in perturbing[gene] if others[sample]], dtype=int)
        others[samples] = False
        if not (others.any() and len(samples)):
            continue
        usual = np.empty(len(samples))
        for batch in np.unique(batches[samples]):
            near = others & (batches == batch)
            # One or two controls are too noisy a yardstick where the batch has other samples to join them.
            choices = ((near & controls, 3), (near, 1), (others & controls, 3), (others, 1))
            usual[batches[samples] == batch] = np.median(level[next(m for m, least in choices if m.sum() >= least)])
        middle, upper = np.quantile(level[others], [0.5, 0.84])
        usual = np.maximum(usual, max(upper - middle, 1e-9 * np.nanmax(np.abs(level)), 1e-300) / 10)
        found.append(OwnLevel(gene, samples, level[samples] / usual, float((upper - middle) / usual.mean()), log))
    return found


def infer_conditions(
    targets: Sequence[tuple[Target, ...]], levels: list[OwnLevel], *, one_mode: bool
) -> tuple[Condition, ...]:
    """Fill in the modes that the labels leave open. A gene that is not measured counts as knocked out.

    Samples of one gene are replicates and share a mode, unless a wide gap parts their levels or they are graded
    (never, with ``one_mode``). Where noise leaves the band of a level in doubt, it goes to the study's commonest.
    """
    levels = [left for level in levels if len((left := _still_open(level, targets)).samples)]
    exact = not one_mode and _knockouts_are_exact(levels)
    groups = [(level, rows) for level in levels for rows in _replicates(level, exact, one_mode)]
    groups = [(level, rows) for level, rows in groups if not exact or level.ratios[rows].max() > _ZERO]
    votes = np.zeros(len(_MODES))
    for level, rows in groups:
        votes[_band(level.ratios[rows].mean())] += 1 / (0.1 + level.noise) ** 2
    commonest = int(votes.argmax())
    gone = {level.gene for level in levels if _band(level.ratios.min()) == _GONE or (level.graded and not one_mode)}
    modes: dict[tuple[int, str], Mode] = {}
    for level, rows in groups:
        ratio = level.ratios[rows].mean()
        doubt = 3 * level.noise_at(ratio) / np.sqrt(len(rows))
        band = _band(ratio)
        if _band(ratio - doubt) <= commonest <= _band(ratio + doubt):
            band = commonest
        elif band == _RAISED and ratio - doubt < 1:
            band = _UNCHANGED
        beside_knockout = level.gene in gone and level.ratios[rows].min() > level.ratios.min()
        if band != _RAISED and (beside_knockout or (exact and band == _GONE)):
            band = _LOWERED
        modes.update({(int(sample), level.gene): _MODES[band] for sample in level.samples[rows]})
    return tuple(
        tuple(sorted(Perturbation(gene, mode or modes.get((sample, gene), "knockout")) for gene, mode in perturbed))
        for sample, perturbed in enumerate(targets)
    )


def _band(ratio: float) -> int:
    return int(np.searchsorted(_BANDS, ratio))


def _still_open(level: OwnLevel, targets: Sequence[tuple[Target, ...]]) -> OwnLevel:
    rows = np.array([(level.gene, None) in targets[sample] for sample in level.samples])
    return replace(level, samples=level.samples[rows], ratios=level.ratios[rows])


def _knockouts_are_exact(levels: list[OwnLevel]) -> bool:
    """Whether a knockout reads all but exactly 0 in this study, so that any other level is something else."""
    ratios = np.array([ratio for level in levels for ratio in level.ratios])
    clear = [ratio > 2 * level.noise for level in levels for ratio in level.ratios if ratio > _ZERO]
    zeros = int((ratios <= _ZERO).sum())
    return zeros >= 5 and zeros >= 0.8 * (ratios <= _BANDS[0]).sum() and 2 * sum(clear) > len(clear)


def _replicates(level: OwnLevel, exact: bool, one_mode: bool) -> list[np.ndarray]:
    order = np.argsort(level.ratios, kind="stable")
    lower, upper = level.ratios[order][:-1], level.ratios[order][1:]
    apart = (np.searchsorted(_BANDS, lower) != np.searchsorted(_BANDS, upper)) & (not one_mode)
    if not level.graded:
        apart &= upper - lower > np.maximum(np.maximum(0.2, 3.5 * level.noise_at(upper)), 0.8 * lower)
    return np.split(order, 1 + np.flatnonzero(apart | (exact & (lower <= _ZERO) & (upper > _ZERO))))

"""Knockout, knockdown or overexpression, told from the perturbed gene's own level."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rids_torch.data.dataset import Condition, Mode, Perturbation
from rids_torch.io.detect.labels.parser import Target

# Levels are relative to the gene's usual level. A band runs up to the next one's start.
_GONE, _LOWERED, _UNCHANGED, _RAISED = range(4)
# The thresholds are rules of thumb, not derived. The tests hold them to simulated studies and to DREAM3 and DREAM4.
_ZERO = 0.02  # at or under this, a level is zero but for rounding
_BANDS = [0.15, 0.8, 1.4]
_MODES: list[Mode] = ["knockout", "knockdown", "knockout", "overexpression"]
_FEWEST_DOSES = 4  # a series of doses has this many levels,
_DOSE_RANGE = 0.8  # which span this much of the usual level,
_DOSE_RANGE_IN_NOISE = 6  # and more than replicates do, at three standard deviations either way
_GAP = 0.2  # two groups of samples are parted by this much of the usual level,
_GAP_IN_NOISE = 3.5  # by this many standard deviations,
_GAP_OVER_LOWER = 0.8  # and by this share of the lower level
_FEWEST_ZEROS = 5  # knockouts are exact if this many read zero,
_SHARE_OF_ZEROS = 0.8  # and they are this share of the lowest band
_CLEAR_IN_NOISE = 2  # standard deviations above zero at which a level is clearly not zero
_DOUBT = 3  # standard errors within which a level may belong to another band
_NOISE_FLOOR = 0.1  # so that no gene without noise outvotes all others
_FEWEST_CONTROLS = 3  # one or two are too noisy a yardstick where other samples can join them
_ONE_DEVIATION_UP = 0.84  # the quantile of a normal distribution one standard deviation above its median
_LOWEST_USUAL = 0.1  # of the noise: a gene that is usually off must not make its ratios infinite
_LARGEST_LOG_RATIO = 60  # keeps powers of two, and their ratios, finite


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
        if len(self.ratios) < _FEWEST_DOSES:
            return False
        return bool(np.ptp(self.ratios) > max(_DOSE_RANGE, _DOSE_RANGE_IN_NOISE * self.noise))

    def noise_at(self, ratio: np.ndarray) -> np.ndarray:
        """On a log scale the noise shrinks with the level."""
        return self.noise * (ratio if self.log else np.ones_like(ratio))


def own_levels(
    values: np.ndarray, genes: Sequence[str], targets: Sequence[tuple[Target, ...]], batches: np.ndarray, log: bool
) -> list[OwnLevel]:
    """The level of each measured perturbed gene over that of its batch's controls, or else of the other samples."""
    columns = {gene: place for place, gene in enumerate(genes)}
    perturbing = defaultdict(list)
    for sample, perturbed in enumerate(targets):
        for gene, _ in perturbed:
            perturbing[gene].append(sample)
    controls, found = np.array([not perturbed for perturbed in targets]), []
    batches = np.unique(batches, return_inverse=True)[1]
    for gene in sorted(perturbing.keys() & columns.keys()):
        level = values[:, columns[gene]]
        if np.isnan(level).all():
            continue
        if log:
            centred = level - np.nanmedian(level)
            level = np.exp2(centred.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
        others = ~np.isnan(level)
        samples = np.array([sample for sample in perturbing[gene] if others[sample]], dtype=int)
        others[samples] = False
        if not (others.any() and len(samples)):
            continue
        usual = np.empty(len(samples))
        for batch in np.unique(batches[samples]):
            yardstick = _yardstick(others, batches == batch, controls)
            usual[batches[samples] == batch] = np.median(level[yardstick])
        middle, upper = np.quantile(level[others], [0.5, _ONE_DEVIATION_UP])
        deviation = upper - middle
        rounding = max(1e-9 * np.nanmax(np.abs(level)), 1e-300)  # stands in for the noise of a constant gene
        usual = np.maximum(usual, _LOWEST_USUAL * max(deviation, rounding))
        found.append(OwnLevel(gene, samples, level[samples] / usual, float(deviation / usual.mean()), log))
    return found


def _yardstick(others: np.ndarray, in_batch: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """[samples] those that give a gene's usual level: of its batch if there are any, and controls if enough."""
    near = others & in_batch
    candidates = near if near.any() else others
    enough_controls = (candidates & controls).sum() >= _FEWEST_CONTROLS
    return candidates & controls if enough_controls else candidates


def infer_conditions(
    targets: Sequence[tuple[Target, ...]], levels: list[OwnLevel], *, one_mode: bool
) -> tuple[Condition, ...]:
    """Fill in the modes that the labels leave open. A gene that is not measured counts as knocked out.

    Samples of one gene are replicates and share a mode, unless a wide gap parts their levels or they are graded
    (never, with ``one_mode``). Where noise leaves the band of a level in doubt, it goes to the study's commonest.
    """
    levels = [_still_open(level, targets) for level in levels]
    levels = [level for level in levels if len(level.samples)]
    exact = not one_mode and _knockouts_are_exact(levels)
    groups = [(level, rows) for level in levels for rows in _replicates(level, exact, one_mode)]
    if exact:  # the zeros are knockouts, and have no say about the rest
        groups = [(level, rows) for level, rows in groups if level.ratios[rows].max() > _ZERO]
    commonest = _commonest_band(groups)
    modes: dict[tuple[int, str], Mode] = {}
    for level, rows in groups:
        band = _likeliest_band(level, rows, commonest)
        short_of_zero = exact and band == _GONE
        if band != _RAISED and (short_of_zero or _above_a_knockout(level, rows, one_mode)):
            band = _LOWERED
        modes.update({(int(sample), level.gene): _MODES[band] for sample in level.samples[rows]})
    return tuple(
        tuple(sorted(Perturbation(gene, mode or modes.get((sample, gene), "knockout")) for gene, mode in perturbed))
        for sample, perturbed in enumerate(targets)
    )


def _commonest_band(groups: list[tuple[OwnLevel, np.ndarray]]) -> int:
    """Each group of replicates votes with the precision of its gene."""
    votes = np.zeros(len(_MODES))
    for level, rows in groups:
        band = _band(level.ratios[rows].mean())
        votes[band] += 1 / (_NOISE_FLOOR + level.noise) ** 2
    return int(votes.argmax())


def _likeliest_band(level: OwnLevel, rows: np.ndarray, commonest: int) -> int:
    ratio = level.ratios[rows].mean()
    doubt = _DOUBT * level.noise_at(ratio) / np.sqrt(len(rows))
    if _band(ratio - doubt) <= commonest <= _band(ratio + doubt):
        return commonest
    if _band(ratio) == _RAISED and ratio - doubt < 1:
        return _UNCHANGED
    return _band(ratio)


def _above_a_knockout(level: OwnLevel, rows: np.ndarray, one_mode: bool) -> bool:
    """Whether other samples take the same gene lower: to nothing, or down a series of doses."""
    lowest = level.ratios.min()
    has_knockout = _band(lowest) == _GONE or (level.graded and not one_mode)
    return has_knockout and bool(level.ratios[rows].min() > lowest)


def _band(ratio: float) -> int:
    return int(np.searchsorted(_BANDS, ratio))


def _still_open(level: OwnLevel, targets: Sequence[tuple[Target, ...]]) -> OwnLevel:
    rows = np.array([(level.gene, None) in targets[sample] for sample in level.samples])
    return replace(level, samples=level.samples[rows], ratios=level.ratios[rows])


def _knockouts_are_exact(levels: list[OwnLevel]) -> bool:
    """Whether a knockout reads all but exactly 0 in this study, so that any other level is something else."""
    ratios = np.array([ratio for level in levels for ratio in level.ratios])
    zeros = int((ratios <= _ZERO).sum())
    gone = int((ratios <= _BANDS[0]).sum())
    clear = [ratio > _CLEAR_IN_NOISE * level.noise for level in levels for ratio in level.ratios if ratio > _ZERO]
    rest_mostly_clear = sum(clear) > len(clear) / 2
    return zeros >= _FEWEST_ZEROS and zeros >= _SHARE_OF_ZEROS * gone and rest_mostly_clear


def _replicates(level: OwnLevel, exact: bool, one_mode: bool) -> list[np.ndarray]:
    """The positions in ``level`` of each group of samples that share a mode, from the lowest level up."""
    order = np.argsort(level.ratios, kind="stable")
    if one_mode:
        return [order]
    lower, upper = level.ratios[order][:-1], level.ratios[order][1:]
    apart = np.searchsorted(_BANDS, lower) != np.searchsorted(_BANDS, upper)
    if not level.graded:
        gap = upper - lower
        apart &= gap > _GAP
        apart &= gap > _GAP_IN_NOISE * level.noise_at(upper)
        apart &= gap > _GAP_OVER_LOWER * lower
    if exact:
        apart |= (lower <= _ZERO) & (upper > _ZERO)
    return np.split(order, 1 + np.flatnonzero(apart))

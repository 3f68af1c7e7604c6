"""Infer knockout, knockdown or overexpression from the expression of the perturbed gene itself."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rids_torch.notes import Question
from rids_torch.propose.labels import Labels
from rids_torch.runtime.parallel import over_ranks
from rids_torch.sheet.conditions import Condition, Mode, Perturbation
from rids_torch.sheet.grammar import Target
from rids_torch.sheet.vocabulary import is_solvent, is_vehicle
from rids_torch.wording import examples

# Levels are relative to the gene's baseline. A band runs up to the next one's start.
_ABSENT, _LOWERED, _UNCHANGED, _RAISED = range(4)
# The thresholds are rules of thumb, not derived. The tests hold them to simulated studies and to DREAM3 and DREAM4.
_ZERO = 0.02  # at or under this, a level is zero but for rounding
_BANDS = [0.15, 0.8, 1.4]
_MODES: list[Mode] = ["knockout", "knockdown", "knockout", "overexpression"]
_MIN_DOSES = 4  # a series of doses has this many levels,
_DOSE_RANGE = 0.8  # which span this much of the baseline,
_DOSE_RANGE_SDS = 6  # and more than replicates do, at three standard deviations either way
_GAP = 0.2  # two groups of samples are separated by this much of the baseline,
_GAP_SDS = 3.5  # by this many standard deviations,
_GAP_OVER_LOWER = 0.8  # and by this fraction of the lower level
_MIN_ZEROS = 5  # knockouts are exact if this many read zero,
_MIN_ZERO_FRACTION = 0.8  # and they are this fraction of the lowest band
_NONZERO_SDS = 2  # standard deviations above zero at which a level is clearly not zero
_STANDARD_ERRORS = 3  # standard errors within which a level may belong to another band
_NOISE_FLOOR = 0.1  # so that no gene without noise outvotes all others
_MIN_CONTROLS = 3  # one or two are too noisy a reference where other samples can join them
_ONE_SD_QUANTILE = 0.84  # the quantile of a normal distribution one standard deviation above its median
_MIN_BASELINE = 0.1  # of the noise: a gene that is usually off must not make its ratios infinite
_MAX_LOG_RATIO = 60  # keeps powers of two, and their ratios, finite


@dataclass(frozen=True)
class TargetLevel:
    """The expression of a perturbed gene in the samples that perturb it.

    Attributes:
        samples: the indices of those samples.
        ratios: the gene's level in each, over its baseline.
        noise: the standard deviation of such a ratio in unperturbed samples.
        log: whether the input was on a log scale.
    """

    gene: str
    samples: np.ndarray
    ratios: np.ndarray
    noise: float
    log: bool

    @property
    def graded(self) -> bool:
        """Whether the levels spread too far to be replicates, as a series of doses does."""
        if len(self.ratios) < _MIN_DOSES:
            return False
        return bool(np.ptp(self.ratios) > max(_DOSE_RANGE, _DOSE_RANGE_SDS * self.noise))

    def noise_at(self, ratio: np.ndarray) -> np.ndarray:
        """Return the standard deviation at a ratio. For input on a log scale, it is proportional to the ratio."""
        return self.noise * (ratio if self.log else np.ones_like(ratio))


def target_levels(
    values: np.ndarray, genes: Sequence[str], targets: Sequence[tuple[Target, ...]], batches: np.ndarray, log: bool
) -> list[TargetLevel]:
    """Return each measured target's level, relative to its batch's controls or else to the other samples."""
    columns = {gene: column for column, gene in enumerate(genes)}
    perturbing = defaultdict(list)
    for sample, perturbed in enumerate(targets):
        for gene, _ in perturbed:
            perturbing[gene].append(sample)
    controls = np.array([not perturbed for perturbed in targets])
    batches = np.unique(batches, return_inverse=True)[1]

    def level_of(gene: str) -> TargetLevel | None:
        level = values[:, columns[gene]].copy()
        if np.isnan(level).all():
            return None
        if log:
            centred = level - np.nanmedian(level)
            level = np.exp2(centred.clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO))
        others = ~np.isnan(level)
        samples = np.array([sample for sample in perturbing[gene] if others[sample]], dtype=int)
        others[samples] = False
        if not (others.any() and len(samples)):
            return None
        baseline = np.empty(len(samples))
        for batch in np.unique(batches[samples]):
            reference = _reference_samples(others, batches == batch, controls)
            baseline[batches[samples] == batch] = np.median(level[reference])
        median, upper = np.quantile(level[others], [0.5, _ONE_SD_QUANTILE])
        sd = upper - median
        rounding = max(1e-9 * np.nanmax(np.abs(level)), 1e-300)  # stands in for the noise of a constant gene
        baseline = np.maximum(baseline, _MIN_BASELINE * max(sd, rounding))
        return TargetLevel(gene, samples, level[samples] / baseline, float(sd / baseline.mean()), log)

    return list(filter(None, over_ranks(level_of, sorted(perturbing.keys() & columns.keys()))))


def _reference_samples(others: np.ndarray, in_batch: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Mask the samples that give a gene's baseline: those of the batch if any, and only controls if enough."""
    batch_others = others & in_batch
    candidates = batch_others if batch_others.any() else others
    enough_controls = (candidates & controls).sum() >= _MIN_CONTROLS
    return candidates & controls if enough_controls else candidates


def infer_conditions(targets: Sequence[tuple[Target, ...]], levels: list[TargetLevel]) -> tuple[Condition, ...]:
    """Fill in the modes that the labels of bulk samples do not state. A gene that is not measured is knocked out.

    Samples of one gene are replicates and share a mode, unless a wide gap separates their levels or they are graded.
    A level that is within noise of the study's commonest band is assigned to that band.
    """
    levels = _without_stated_modes(levels, targets)
    exact = _knockouts_are_exact(levels)
    groups = [(level, rows) for level in levels for rows in _replicate_groups(level, exact)]
    if exact:  # the zeros are knockouts, and do not vote on the band of the rest
        groups = [(level, rows) for level, rows in groups if level.ratios[rows].max() > _ZERO]
    commonest = _commonest_band(groups)
    modes: dict[tuple[int, str], Mode] = {}
    for level, rows in groups:
        band = _likeliest_band(level, rows, commonest)
        short_of_zero = exact and band == _ABSENT
        if band != _RAISED and (short_of_zero or _above_a_knockout(level, rows)):
            band = _LOWERED
        modes.update({(int(sample), level.gene): _MODES[band] for sample in level.samples[rows]})
    return tuple(
        tuple(sorted(Perturbation(gene, mode or modes.get((sample, gene), "knockout")) for gene, mode in perturbed))
        for sample, perturbed in enumerate(targets)
    )


def one_mode_for_all_doses(
    conditions: Sequence[Condition], targets: Sequence[tuple[Target, ...]], doses: Sequence[tuple[str, ...]]
) -> list[Condition]:
    """Give a gene's doses one mode, where it was inferred: a weak dose alone would pass for a frameshift."""
    inferred: dict[str, set[Mode]] = defaultdict(set)
    open_genes = []
    for condition, stated, amounts in zip(conditions, targets, doses, strict=True):
        open_genes.append({gene for (gene, mode), dose in zip(stated, amounts, strict=True) if dose and not mode})
        for gene, mode in condition:
            if gene in open_genes[-1]:
                inferred[gene].add(mode)
    # A gene that some doses raise and others lower keeps its modes.
    shared = {gene: modes - {"knockout"} for gene, modes in inferred.items() if len(modes - {"knockout"}) == 1}
    return [
        tuple(
            Perturbation(gene, *shared[gene] if gene in genes & shared.keys() else [mode]) for gene, mode in condition
        )
        for condition, genes in zip(conditions, open_genes, strict=True)
    ]


def ligand_question(
    values: np.ndarray,
    genes: Sequence[str],
    targets: Sequence[tuple[Target, ...]],
    batches: np.ndarray,
    table: pd.DataFrame,
    labels: Labels,
    *,
    log: bool,
) -> Question | None:
    """Ask whether bare names are ligands, where the controls only got a vehicle and none of those genes has fallen."""
    kinds = set(table["control"]) - {""}
    if not kinds or not all(map(is_vehicle, kinds)) or any(mode for each in targets for _, mode in each):
        return None
    if any(labels.parser.has_reagent(word) for label in set(table["label"]) for word in re.split(r"[\W_]+", label)):
        return None
    levels = target_levels(values, genes, targets, batches, log)
    names = [level.gene for level in levels]
    # A ligand's usual name, such as TGFb, is seldom that of its gene.
    if not (names or labels.filled) and all(map(is_solvent, kinds)):
        names = [gene for each in targets for gene, _ in each]
    if not names or any(_band(float(np.median(level.ratios))) <= _LOWERED for level in levels):
        return None
    return Question(
        f"{examples(names)} may be a ligand or a drug that was added, as no fall of its mRNA shows and "
        f"the controls are {examples(sorted(kinds))}; say what was done with --mode or a mode column: activation, "
        "inhibition, knockout, knockdown or overexpression"
    )


def infer_screen_conditions(targets: Sequence[tuple[Target, ...]], levels: list[TargetLevel]) -> tuple[Condition, ...]:
    """Give one mode to all targets of a screen whose labels state none, measured or not: one enzyme made them all.

    The exception is a target that clearly moves the other way, as where a screen both activates and represses.
    """
    levels = _without_stated_modes(levels, targets)
    commonest = _commonest_band([(level, np.arange(len(level.ratios))) for level in levels])
    modes: dict[str, Mode] = {}
    for level in levels:
        ratio = level.ratios.mean()
        margin = _STANDARD_ERRORS * level.noise_at(ratio) / np.sqrt(len(level.ratios))
        if _band(ratio + margin) <= _LOWERED if commonest == _RAISED else _band(ratio - margin) == _RAISED:
            modes[level.gene] = _MODES[_band(ratio)]
    return tuple(
        tuple(sorted(Perturbation(gene, mode or modes.get(gene, _MODES[commonest])) for gene, mode in perturbed))
        for perturbed in targets
    )


def _commonest_band(groups: list[tuple[TargetLevel, np.ndarray]]) -> int:
    """Return the commonest band, weighting each group of replicates by the precision of its gene."""
    votes = np.zeros(len(_MODES))
    for level, rows in groups:
        band = _band(level.ratios[rows].mean())
        votes[band] += 1 / (_NOISE_FLOOR + level.noise) ** 2
    return int(votes.argmax())


def _likeliest_band(level: TargetLevel, rows: np.ndarray, commonest: int) -> int:
    """Return the band of a group's mean level, or the commonest band if that is within noise of it."""
    ratio = level.ratios[rows].mean()
    margin = _STANDARD_ERRORS * level.noise_at(ratio) / np.sqrt(len(rows))
    if _band(ratio - margin) <= commonest <= _band(ratio + margin):
        return commonest
    if _band(ratio) == _RAISED and ratio - margin < 1:
        return _UNCHANGED
    return _band(ratio)


def _above_a_knockout(level: TargetLevel, rows: np.ndarray) -> bool:
    """Whether other samples take the same gene lower: to nothing, or down a series of doses."""
    lowest = level.ratios.min()
    has_knockout = _band(lowest) == _ABSENT or level.graded
    return has_knockout and bool(level.ratios[rows].min() > lowest)


def _band(ratio: float) -> int:
    return int(np.searchsorted(_BANDS, ratio))


def _without_stated_modes(levels: list[TargetLevel], targets: Sequence[tuple[Target, ...]]) -> list[TargetLevel]:
    unstated = [np.array([(level.gene, None) in targets[sample] for sample in level.samples]) for level in levels]
    pairs = zip(levels, unstated, strict=True)
    return [replace(own, samples=own.samples[rows], ratios=own.ratios[rows]) for own, rows in pairs if rows.any()]


def _knockouts_are_exact(levels: list[TargetLevel]) -> bool:
    """Whether a knockout reads all but exactly 0 in this study, so that any other level is something else."""
    ratios = np.array([ratio for level in levels for ratio in level.ratios])
    zeros = int((ratios <= _ZERO).sum())
    absent = int((ratios <= _BANDS[0]).sum())
    clear = [ratio > _NONZERO_SDS * level.noise for level in levels for ratio in level.ratios if ratio > _ZERO]
    rest_mostly_clear = sum(clear) > len(clear) / 2
    return zeros >= _MIN_ZEROS and zeros >= _MIN_ZERO_FRACTION * absent and rest_mostly_clear


def _replicate_groups(level: TargetLevel, exact: bool) -> list[np.ndarray]:
    """Split the samples of ``level`` into groups that share a mode, as indices, from the lowest level up."""
    order = np.argsort(level.ratios, kind="stable")
    lower, upper = level.ratios[order][:-1], level.ratios[order][1:]
    split = np.searchsorted(_BANDS, lower) != np.searchsorted(_BANDS, upper)
    if not level.graded:
        gap = upper - lower
        split &= gap > _GAP
        split &= gap > _GAP_SDS * level.noise_at(upper)
        split &= gap > _GAP_OVER_LOWER * lower
    if exact:
        split |= (lower <= _ZERO) & (upper > _ZERO)
    return np.split(order, 1 + np.flatnonzero(split))

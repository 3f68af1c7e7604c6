"""Detect the scale of values from their distribution, by a list of rules of which the first that applies decides."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rids_torch.data.dataset import Scale
from rids_torch.errors import InputError
from rids_torch.io.layout.scale.statistics import ValueStatistics
from rids_torch.notes import Decision

DESCRIPTIONS: dict[Scale, str] = {
    "counts": "counts",
    "linear": "linear intensities",
    "log": "log values",
    "logfc": "log fold changes",
}
MAX_LOG = 64.0  # log2 of 2e19, beyond any measured level
STRAY_NEGATIVE = 0.01  # of the values; so few negative counts are marks for a gap, and no subtracted background
_MAX_LOG_COUNT = 25.0  # log2 of 33 million reads of one gene
_MILLION, _MILLION_TOLERANCE = 1e6, 0.02  # what TPM and CPM add up to, but for rounding and a few genes left out
_BASES = {"log2": 2, "ln": np.e, "log10": 10}
_SMALL_COUNT, _INTEGER_TOLERANCE = 15, 0.02  # a logarithm with three decimals gives counts up to that back this closely
_MIN_LEVELS = 6  # different counts, each of which is that close by chance once in 25 times

# The rest are rules of thumb, not derived. The tests hold them to simulated studies and to the public data sets.
_MIN_VALUES = 50  # for a fraction of them to mean something
_INTEGER_FRACTION = 0.25  # of estimated counts; rounding to one decimal makes 0.1 of any values whole
_UNEQUAL_DEPTH = 0.1  # the standard deviation of ln depth between replicates, which normalising would have removed
_NEGATIVE_FRACTION = 0.3  # fold changes fall about as often as they rise,
_SOME_NEGATIVE = 0.05  # or at least this often,
_CENTRED_SDS = 2  # and all genes centre near 0, within this many standard deviations,
_SHIFTED_SDS = 5  # or this many if the reference is off
_WELL_BELOW_ZERO = 0.1  # of the high values; subtracting a background leaves less
_MOSTLY_NEGATIVE = 0.5  # no linear values are
_SDS_BELOW_ZERO = 2  # a gene stays below zero if its mean is this many standard deviations down,
_TAIL_BELOW_ZERO = 0.05  # and by this fraction of the high values
_LOGGED_LEVEL = 3.5  # well expressed genes have over 10 TPM, and so a log2 over this,
_LOGGED_NOISE = 0.12  # and quartiles further apart than this, as 6 % of noise gives,
_LOGGED_VARIATION = 0.35  # but by less than this fraction of the level
_SURELY_LOGGED = 13  # the highest genes have about 10,000 TPM
_NEARLY_OFF = 0.15  # of the well expressed genes' level
_PROPORTIONAL = 0.45  # the rank correlation of level and spread from which noise is taken to grow with the level
_SURELY_PROPORTIONAL = 0.7
_LINEAR_TAIL = 5  # linear levels are skewed: the high values are over this many times the typical one
_LOG_TAIL = 2.2  # log intensities lie between these multiples of the typical value
_LOG_FLOOR = 0.15
_LOG_VARIATION = 0.15  # and a gene's standard deviation is under this fraction of its mean
_LOG_KNOCKOUT = 0.4  # a perturbed gene moves by at most this fraction of its log value,
_LOG_KNOCKOUT_ON_ARRAY = 0.75  # but on a whole array it falls to the background, near a third of that value
_ARRAY_GENES = 200
_MIN_COMPARED = 10  # genes, to see any trend among them
_MIN_RANKED = 30  # genes, for a rank correlation to decide alone
_MIN_CORRELATION = 0.3
_STANDARD_ERRORS = 4.5  # by chance, a rank correlation of n genes has a standard error of 1 / √n


class ScaleGuess(NamedTuple):
    """A detected scale, the reason for it, and whether the user should check it."""

    scale: Scale
    evidence: str
    doubtful: bool = False

    def decision(self) -> Decision:
        choice = f"The values look like {DESCRIPTIONS[self.scale]}"
        return Decision("scale", choice, self.evidence, "--scale", self.doubtful)


def detect_scale(stats: ValueStatistics) -> ScaleGuess:
    """Detect the scale of bulk samples.

    Raises:
        InputError: if negative values leave the scale open.
    """
    guess = next(filter(None, (rule(stats) for rule in _RULES)), None)
    guess = guess or _default_guess(stats)
    if guess.scale == "linear" and stats.high <= MAX_LOG and stats.low < -_WELL_BELOW_ZERO * stats.high_size:
        return _check_negatives(guess, stats)
    return guess


def _default_guess(stats: ValueStatistics) -> ScaleGuess:
    if stats.low > _LOGGED_LEVEL and stats.high <= _MAX_LOG_COUNT and len(stats.means) >= _MIN_COMPARED:
        span = f"from {stats.low:.3g} to {stats.high:.3g}"
        return ScaleGuess("linear", f"nothing marks them as logarithms but their range, {span}", doubtful=True)
    return ScaleGuess("linear", "nothing marks them as counts or as logarithms")


def _check_negatives(linear: ScaleGuess, stats: ValueStatistics) -> ScaleGuess:
    """Refuse or flag linear values well below zero: clipping them would destroy fold changes."""
    if stats.negative_fraction > _SOME_NEGATIVE and stats.finite.size >= _MIN_VALUES:
        raise InputError(
            f"{stats.negative_fraction:.0%} of the values are negative, down to {stats.low:.3g}; give --scale logfc "
            "for fold changes, --scale log for logarithms, or --scale linear to raise them to zero"
        )
    return linear._replace(evidence=f"{linear.evidence}, though some are as low as {stats.low:.3g}", doubtful=True)


def _integer_counts(stats: ValueStatistics) -> ScaleGuess | None:
    if stats.low >= 0 and stats.high > 1 and stats.is_integer.all():
        return ScaleGuess("counts", "all are whole and none is negative")
    if stats.high > MAX_LOG and stats.is_integer.all() and stats.negative_fraction <= STRAY_NEGATIVE:
        return ScaleGuess("counts", "all are whole and hardly any is negative", doubtful=True)
    return None if stats.finite.any() else ScaleGuess("linear", "all are zero")


def _estimated_counts(stats: ValueStatistics) -> ScaleGuess | None:
    """Detect the counts of salmon, kallisto and RSEM, which are fractional only for multi-mapping reads."""
    if stats.low < 0 or stats.high <= MAX_LOG or stats.is_integer.all():
        return None
    floor = stats.finite[stats.finite > 0].min()  # many values may have been raised to one whole number,
    ceiling = stats.finite[~stats.is_integer].max()  # and large ones written without decimals
    between = stats.is_integer[(stats.finite > floor) & (stats.finite <= ceiling)]
    if len(between) >= _MIN_VALUES and between.mean() > _INTEGER_FRACTION:
        return ScaleGuess("counts", f"{between.mean():.0%} are whole, like the estimates of salmon or RSEM")
    if (unequal := stats.depth_between_replicates()) > _UNEQUAL_DEPTH:
        return ScaleGuess(
            "counts", f"replicates differ in depth by {unequal:.0%}, though the values are not whole", True
        )
    return None


def _fold_changes(stats: ValueStatistics) -> ScaleGuess | None:
    if stats.low >= 0:
        return None
    _refuse_signed_ratios(stats)
    if stats.controls.any() and not np.nan_to_num(stats.values[stats.controls]).any():
        return ScaleGuess("logfc", "the controls are all zero")
    if stats.standardised:
        return ScaleGuess(
            "logfc", "each gene is a z-score, which hides its level; values before scaling are better", True
        )
    if stats.distance_from_zero < _CENTRED_SDS and stats.negative_fraction > _NEGATIVE_FRACTION:
        return ScaleGuess("logfc", "every gene varies around zero")
    if stats.high > MAX_LOG:
        return None
    if stats.distance_from_zero < _CENTRED_SDS and stats.controls.any() and stats.control_distance_from_zero < 1:
        return ScaleGuess("logfc", "the controls lie around zero")
    falls_below_zero = (
        len(stats.target_values) > 0 and np.median(stats.target_values) < -_WELL_BELOW_ZERO * stats.high_size
    )
    if falls_below_zero and stats.distance_from_zero < _SHIFTED_SDS and not stats.controls.any():
        return ScaleGuess("logfc", "perturbed genes fall well below zero, and the others lie near it")
    return None


def _refuse_signed_ratios(stats: ValueStatistics) -> None:
    both_signs = stats.finite.size >= _MIN_VALUES and _SOME_NEGATIVE < stats.negative_fraction < 1 - _SOME_NEGATIVE
    if both_signs and stats.median_size < 2 and np.abs(stats.finite).min() >= 1:
        raise InputError(
            "no value lies between -1 and 1, as in fold changes that write -2 for a half; "
            "convert them to log2, or give --scale if they are something else"
        )


def _negative_logarithms(stats: ValueStatistics) -> ScaleGuess | None:
    """Detect logs by genes that stay below zero. Noise carries a linear level only just below it."""
    if stats.low >= 0 or stats.high > MAX_LOG:
        return None
    margin = np.maximum(_SDS_BELOW_ZERO * stats.sds, _TAIL_BELOW_ZERO * stats.high_size)
    if (stats.means < -margin).any() or stats.negative_fraction > _MOSTLY_NEGATIVE:
        return ScaleGuess("log", "some genes stay below zero")
    return None


def _logged_per_million(stats: ValueStatistics) -> ScaleGuess | None:
    """Detect log(1 + TPM) and log(1 + CPM) by the samples' totals."""
    if stats.low < 0 or stats.high > np.log2(1 + _MILLION):
        return None
    for name, base in _BASES.items():
        totals = np.nansum(np.expm1(stats.values[:_MIN_VALUES] * np.log(base)), axis=1)
        if (np.abs(totals / _MILLION - 1) < _MILLION_TOLERANCE).all():
            return ScaleGuess("log", f"each sample adds up to a million once {name}(1 + x) is undone")
    return None


def _logged_integers(stats: ValueStatistics) -> ScaleGuess | None:
    """Detect log(1 + count) by undoing the logarithm of the small values."""
    if stats.low < 0 or stats.high > _MAX_LOG_COUNT:
        return None
    for name, base in _BASES.items():
        small = stats.finite[stats.finite <= np.log1p(_SMALL_COUNT) / np.log(base)]
        undone = np.expm1(small * np.log(base))
        counts = np.rint(undone)
        if len(np.unique(counts)) >= _MIN_LEVELS and (np.abs(undone - counts) < _INTEGER_TOLERANCE).all():
            return ScaleGuess("log", f"they are whole numbers once {name}(1 + x) is undone")
    return None


def _log_intensities(stats: ValueStatistics) -> ScaleGuess | None:
    """Detect log intensities, which stay well above zero and change by a small fraction, even in knockouts."""
    if stats.high > MAX_LOG:
        return None
    narrow = stats.low > _LOG_FLOOR * stats.median_size and stats.high_size < _LOG_TAIL * stats.median_size
    if narrow and not _perturbed_genes_move_far(stats) and np.median(stats.sds / stats.means) < _LOG_VARIATION:
        return ScaleGuess("log", f"they keep to a narrow range, from {stats.low:.3g} to {stats.high:.3g}")
    return None


def _logged_counts(stats: ValueStatistics) -> ScaleGuess | None:
    """Detect log2(TPM + 1) by its size and noise. Linear levels can match both, but differ in their knockouts."""
    if stats.high > _MAX_LOG_COUNT or stats.upper_level < _LOGGED_LEVEL or len(stats.means) < _MIN_COMPARED:
        return None
    if not _LOGGED_NOISE < stats.upper_noise < _LOGGED_VARIATION * stats.upper_level:
        return None
    trend = stats.noise_trend(above=_NEARLY_OFF * stats.upper_level)
    if trend > _PROPORTIONAL and stats.noise_trend(above=stats.upper_level / 2) > 0:  # near 0, log(1 + x) is linear
        may_be_logs = stats.high > 2 * _LOGGED_LEVEL and stats.high_size < _LINEAR_TAIL * stats.median_size
        evidence = "their noise grows with the level, though they have the size of logs"
        return ScaleGuess("linear", evidence, doubtful=True) if may_be_logs and trend < _SURELY_PROPORTIONAL else None
    evidence = f"they end at {stats.high:.3g} and their noise does not grow with the level"
    if stats.high > _SURELY_LOGGED or not _perturbed_genes_move_far(stats):
        return ScaleGuess("log", evidence)
    if stats.lower_level < _NEARLY_OFF * stats.upper_level or _noise_falls_with_level(stats):
        return ScaleGuess("log", evidence, doubtful=trend > 0)
    return ScaleGuess("linear", "perturbed genes fall far and no gene is off, though they have the size of logs", True)


def _skewed(stats: ValueStatistics) -> ScaleGuess | None:
    if stats.high > MAX_LOG:
        return ScaleGuess("linear", f"they reach {stats.high:.3g}, which no logarithm does, and are not whole")
    if stats.high_size > _LINEAR_TAIL * stats.median_size:
        return ScaleGuess("linear", "a few are many times the typical one")
    return None


def _noise_falls_with_level(stats: ValueStatistics) -> ScaleGuess | None:
    """Detect logs by their mean-variance trend: on a linear scale, the higher genes vary more."""
    genes, correlation = stats.noise_trend_where_never_zero()
    if genes >= _MIN_RANKED and correlation < -max(_MIN_CORRELATION, _STANDARD_ERRORS / np.sqrt(genes)):
        return ScaleGuess("log", "their noise falls as the level rises")
    return None


def _perturbed_genes_move_far(stats: ValueStatistics) -> bool:
    reach = _LOG_KNOCKOUT_ON_ARRAY if stats.values.shape[1] >= _ARRAY_GENES else _LOG_KNOCKOUT
    return len(stats.target_ratios) > 0 and bool(np.median(np.abs(stats.target_ratios - 1)) > reach)


_RULES: list[Callable[[ValueStatistics], ScaleGuess | None]] = [
    _integer_counts,
    _estimated_counts,
    _fold_changes,
    _negative_logarithms,
    _logged_per_million,
    _logged_integers,
    _log_intensities,
    _logged_counts,
    _skewed,
    _noise_falls_with_level,
]

"""What the values are, told from their shape: a list of marks, of which the first that shows decides."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rids_torch.data.dataset import Scale
from rids_torch.data.notes import Decision
from rids_torch.errors import InputError
from rids_torch.io.detect.scale.statistics import Shape

DESCRIPTIONS: dict[Scale, str] = {
    "counts": "counts",
    "linear": "linear intensities",
    "log": "log values",
    "logfc": "log fold changes",
}
LARGEST_LOG = 64.0  # log2 of 2e19, beyond any measured level
_LARGEST_LOG_COUNT = 25.0  # log2 of 33 million reads of one gene
_MILLION, _OFF_A_MILLION = 1e6, 0.02  # what TPM and CPM add up to, but for rounding and a few genes left out
_BASES = {"log2": 2, "ln": np.e, "log10": 10}
_SMALL_COUNT, _OFF_WHOLE = 15, 0.02  # a logarithm with three decimals gives counts up to that back this closely
_FEWEST_LEVELS = 6  # different counts, each of which is that close by chance once in 25 times

# The rest are rules of thumb, not derived. The tests hold them to simulated studies and to the public data sets.
_FEWEST_VALUES = 50  # for a share of them to mean something
_WHOLE_SHARE = 0.25  # of estimated counts; rounding to one decimal makes 0.1 of any values whole
_UNEQUAL_DEPTH = 0.1  # the standard deviation of ln depth between replicates, which normalising would have removed
_NEGATIVE_SHARE = 0.3  # fold changes fall about as often as they rise,
_SOME_NEGATIVE = 0.05  # or at least this often,
_CENTRES_OVER_SPREAD = 2  # and all genes centre near 0, within this many standard deviations,
_SHIFTED_CENTRES = 5  # or this many if the reference is off
_WELL_BELOW_ZERO = 0.1  # of the high values; subtracting a background leaves less
_MOSTLY_NEGATIVE = 0.5  # no linear values are
_SPREADS_BELOW_ZERO = 2  # a gene stays below zero if its centre is this many standard deviations down,
_TAIL_BELOW_ZERO = 0.05  # and by this share of the high values
_LOGGED_LEVEL = 3.5  # well expressed genes have over 10 TPM, and so a log2 over this,
_LOGGED_NOISE = 0.12  # and quartiles further apart than this, as 6 % of noise gives,
_LOGGED_VARIATION = 0.35  # but by less than this share of the level
_SURELY_LOGGED = 13  # the highest genes have about 10,000 TPM
_NEARLY_OFF = 0.15  # of the well expressed genes' level
_PROPORTIONAL = 0.45  # the rank correlation of level and spread from which noise is taken to grow with the level
_SURELY_PROPORTIONAL = 0.7
_LINEAR_TAIL = 5  # linear levels are skewed: the high values are over this many times the typical one
_LOG_TAIL = 2.2  # log intensities lie between these multiples of the typical value
_LOG_FLOOR = 0.15
_LOG_VARIATION = 0.15  # and a gene's standard deviation is under this share of its mean
_LOG_KNOCKOUT = 0.4  # a perturbed gene moves by at most this share of its log value,
_LOG_KNOCKOUT_ON_ARRAY = 0.75  # but on a whole array it falls to the background, near a third of that value
_ARRAY_GENES = 200
_FEWEST_COMPARED = 10  # genes, to see any trend among them
_FEWEST_RANKED = 30  # genes, for a rank correlation to decide alone
_WEAKEST_CORRELATION = 0.3
_STANDARD_ERRORS = 4.5  # by chance, a rank correlation of n genes has a standard error of 1 / √n


class Verdict(NamedTuple):
    scale: Scale
    evidence: str
    doubtful: bool = False

    def decision(self) -> Decision:
        choice = f"The values look like {DESCRIPTIONS[self.scale]}"
        return Decision("scale", choice, self.evidence, "--scale", self.doubtful)


def detect_scale(shape: Shape) -> Verdict:
    """Judge bulk samples.

    Raises:
        InputError: if negative values leave the scale open.
    """
    verdict = next(filter(None, (mark(shape) for mark in _MARKS)), None)
    verdict = verdict or _unmarked(shape)
    if verdict.scale == "linear" and shape.high <= LARGEST_LOG and shape.low < -_WELL_BELOW_ZERO * shape.tail:
        return _with_negatives(verdict, shape)
    return verdict


def _unmarked(shape: Shape) -> Verdict:
    if shape.low > _LOGGED_LEVEL and shape.high <= _LARGEST_LOG_COUNT and len(shape.centre) >= _FEWEST_COMPARED:
        span = f"from {shape.low:.3g} to {shape.high:.3g}"
        return Verdict("linear", f"nothing marks them as logarithms but their range, {span}", doubtful=True)
    return Verdict("linear", "nothing marks them as counts or as logarithms")


def _with_negatives(linear: Verdict, shape: Shape) -> Verdict:
    """Linear values are cut off at zero, which would destroy fold changes."""
    if shape.negative_share > _SOME_NEGATIVE and shape.finite.size >= _FEWEST_VALUES:
        raise InputError(
            f"{shape.negative_share:.0%} of the values are negative, down to {shape.low:.3g}; give --scale logfc for "
            "fold changes, --scale log for logarithms, or --scale linear to raise them to zero"
        )
    return linear._replace(evidence=f"{linear.evidence}, though some are as low as {shape.low:.3g}", doubtful=True)


def _whole_numbers(shape: Shape) -> Verdict | None:
    if shape.low >= 0 and shape.high > 1 and shape.whole.all():
        return Verdict("counts", "all are whole and none is negative")
    return None if shape.finite.any() else Verdict("linear", "all are zero")


def _estimated_counts(shape: Shape) -> Verdict | None:
    """salmon, kallisto and RSEM share out only the reads that fit several genes."""
    if shape.low < 0 or shape.high <= LARGEST_LOG or shape.whole.all():
        return None
    floor = shape.finite[shape.finite > 0].min()  # many values may have been raised to one whole number,
    ceiling = shape.finite[~shape.whole].max()  # and large ones written without decimals
    between = shape.whole[(shape.finite > floor) & (shape.finite <= ceiling)]
    if len(between) >= _FEWEST_VALUES and between.mean() > _WHOLE_SHARE:
        return Verdict("counts", f"{between.mean():.0%} are whole, like the estimates of salmon or RSEM")
    if (unequal := shape.depth_between_replicates()) > _UNEQUAL_DEPTH:
        return Verdict("counts", f"replicates differ in depth by {unequal:.0%}, though the values are not whole", True)
    return None


def _fold_changes(shape: Shape) -> Verdict | None:
    if shape.low >= 0:
        return None
    _refuse_signed_ratios(shape)
    if shape.controls.any() and not np.nan_to_num(shape.values[shape.controls]).any():
        return Verdict("logfc", "the controls are all zero")
    if shape.standardised:
        return Verdict("logfc", "each gene is a z-score, which hides its level; values before scaling are better", True)
    if shape.off_centre < _CENTRES_OVER_SPREAD and shape.negative_share > _NEGATIVE_SHARE:
        return Verdict("logfc", "every gene varies around zero")
    if shape.high > LARGEST_LOG:
        return None
    if shape.off_centre < _CENTRES_OVER_SPREAD and shape.controls.any() and shape.controls_off_centre < 1:
        return Verdict("logfc", "the controls lie around zero")
    falls_below_zero = len(shape.own) > 0 and np.median(shape.own) < -_WELL_BELOW_ZERO * shape.tail
    if falls_below_zero and shape.off_centre < _SHIFTED_CENTRES and not shape.controls.any():
        return Verdict("logfc", "perturbed genes fall well below zero, and the others lie near it")
    return None


def _refuse_signed_ratios(shape: Shape) -> None:
    both_signs = shape.finite.size >= _FEWEST_VALUES and _SOME_NEGATIVE < shape.negative_share < 1 - _SOME_NEGATIVE
    if both_signs and shape.typical < 2 and np.abs(shape.finite).min() >= 1:
        raise InputError(
            "no value lies between -1 and 1, as in fold changes that write -2 for a half; "
            "convert them to log2, or give --scale if they are something else"
        )


def _negative_logarithms(shape: Shape) -> Verdict | None:
    """Noise carries a level just below zero; only on a log scale does a gene stay there."""
    if shape.low >= 0 or shape.high > LARGEST_LOG:
        return None
    margin = np.maximum(_SPREADS_BELOW_ZERO * shape.spread, _TAIL_BELOW_ZERO * shape.tail)
    if (shape.centre < -margin).any() or shape.negative_share > _MOSTLY_NEGATIVE:
        return Verdict("log", "some genes stay below zero")
    return None


def _logged_shares(shape: Shape) -> Verdict | None:
    if shape.low < 0 or shape.high > np.log2(1 + _MILLION):
        return None
    for name, base in _BASES.items():
        totals = np.nansum(np.expm1(shape.values[:_FEWEST_VALUES] * np.log(base)), axis=1)
        if (np.abs(totals / _MILLION - 1) < _OFF_A_MILLION).all():
            return Verdict("log", f"each sample adds up to a million once {name}(1 + x) is undone")
    return None


def _logged_whole_numbers(shape: Shape) -> Verdict | None:
    if shape.low < 0 or shape.high > _LARGEST_LOG_COUNT:
        return None
    for name, base in _BASES.items():
        small = shape.finite[shape.finite <= np.log1p(_SMALL_COUNT) / np.log(base)]
        undone = np.expm1(small * np.log(base))
        counts = np.rint(undone)
        if len(np.unique(counts)) >= _FEWEST_LEVELS and (np.abs(undone - counts) < _OFF_WHOLE).all():
            return Verdict("log", f"they are whole numbers once {name}(1 + x) is undone")
    return None


def _log_intensities(shape: Shape) -> Verdict | None:
    """They keep well clear of zero and move by a small part of their value, even when knocked out."""
    if shape.high > LARGEST_LOG:
        return None
    narrow = shape.low > _LOG_FLOOR * shape.typical and shape.tail < _LOG_TAIL * shape.typical
    if narrow and not _perturbed_genes_move_far(shape) and np.median(shape.spread / shape.centre) < _LOG_VARIATION:
        return Verdict("log", f"they keep to a narrow range, from {shape.low:.3g} to {shape.high:.3g}")
    return None


def _logged_counts(shape: Shape) -> Verdict | None:
    """The size and the noise of log2(TPM + 1). Linear levels can have both, and are told by their knockouts."""
    if shape.high > _LARGEST_LOG_COUNT or shape.upper_level < _LOGGED_LEVEL or len(shape.centre) < _FEWEST_COMPARED:
        return None
    if not _LOGGED_NOISE < shape.upper_noise < _LOGGED_VARIATION * shape.upper_level:
        return None
    trend = shape.noise_trend(above=_NEARLY_OFF * shape.upper_level)
    if trend > _PROPORTIONAL and shape.noise_trend(above=shape.upper_level / 2) > 0:  # near 0, log(1 + x) is linear
        may_be_logs = shape.high > 2 * _LOGGED_LEVEL and shape.tail < _LINEAR_TAIL * shape.typical
        evidence = "their noise grows with the level, though they have the size of logs"
        return Verdict("linear", evidence, doubtful=True) if may_be_logs and trend < _SURELY_PROPORTIONAL else None
    evidence = f"they end at {shape.high:.3g} and their noise does not grow with the level"
    if shape.high > _SURELY_LOGGED or not _perturbed_genes_move_far(shape):
        return Verdict("log", evidence)
    if shape.lower_level < _NEARLY_OFF * shape.upper_level or _noise_falls_with_level(shape):
        return Verdict("log", evidence, doubtful=trend > 0)
    return Verdict("linear", "perturbed genes fall far and no gene is off, though they have the size of logs", True)


def _skewed(shape: Shape) -> Verdict | None:
    if shape.high > LARGEST_LOG:
        return Verdict("linear", f"they reach {shape.high:.3g}, which no logarithm does, and are not whole")
    if shape.tail > _LINEAR_TAIL * shape.typical:
        return Verdict("linear", "a few are many times the typical one")
    return None


def _noise_falls_with_level(shape: Shape) -> Verdict | None:
    """On a linear scale, the higher genes vary more."""
    genes, correlation = shape.noise_trend_where_never_zero()
    if genes >= _FEWEST_RANKED and correlation < -max(_WEAKEST_CORRELATION, _STANDARD_ERRORS / np.sqrt(genes)):
        return Verdict("log", "their noise falls as the level rises")
    return None


def _perturbed_genes_move_far(shape: Shape) -> bool:
    reach = _LOG_KNOCKOUT_ON_ARRAY if shape.values.shape[1] >= _ARRAY_GENES else _LOG_KNOCKOUT
    return len(shape.own_ratios) > 0 and bool(np.median(np.abs(shape.own_ratios - 1)) > reach)


_MARKS: list[Callable[[Shape], Verdict | None]] = [
    _whole_numbers,
    _estimated_counts,
    _fold_changes,
    _negative_logarithms,
    _logged_shares,
    _logged_whole_numbers,
    _log_intensities,
    _logged_counts,
    _skewed,
    _noise_falls_with_level,
]

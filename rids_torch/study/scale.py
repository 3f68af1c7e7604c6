"""What the values are, told from their shape and not from their unit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.study.dataset import Scale

DESCRIPTIONS: dict[Scale, str] = {
    "counts": "counts",
    "linear": "linear intensities",
    "log": "log values",
    "logfc": "log fold changes",
}
LARGEST_LOG = 64.0  # log2 of 2e19, beyond any measured level
_GENES = 2000  # enough for the statistics across genes; it bounds the work

# The rest are rules of thumb, not derived. The tests hold them to simulated studies and to the public data sets.
_NEGATIVE_SHARE = 0.3  # fold changes fall about as often as they rise
_CENTRES_OVER_SPREAD = 2  # and all genes centre near 0, so their centres differ little more than their values do
_SPREADS_BELOW_ZERO = 2  # a gene stays below zero if its centre is this many standard deviations down,
_TAIL_BELOW_ZERO = 0.05  # and by this share of the high values
_LINEAR_TAIL = 5  # linear levels are skewed: the high values are over this many times the typical one
_LOG_TAIL = 2.2  # log intensities lie between these multiples of the typical value
_LOG_FLOOR = 0.15
_LOG_VARIATION = 0.15  # and a gene's standard deviation is under this share of its mean
_LOG_KNOCKOUT = 0.4  # a perturbed gene moves by at most this share of its log value,
_LOG_KNOCKOUT_ON_ARRAY = 0.75  # but on a whole array it falls to the background, near a third of that value
_ARRAY_GENES = 200
_FEWEST_RANKED = 30  # genes, for a rank correlation to mean something
_WEAKEST_CORRELATION = 0.3
_STANDARD_ERRORS = 4.5  # by chance, a rank correlation of n genes has a standard error of 1 / √n


def detect_scale(values: np.ndarray, controls: np.ndarray, own_ratios: np.ndarray) -> Scale:
    """Judge bulk samples.

    Args:
        values: [samples, genes], NaN where missing, with something in every column.
        controls: [samples] true for the controls.
        own_ratios: each perturbed gene's value over its usual value.
    """
    finite = values[~np.isnan(values)]
    low, high = finite.min(), finite.max()
    if low >= 0 and high > 1 and (finite == np.rint(finite)).all():
        return "counts"
    if not finite.any():
        return "linear"
    genes = _some_genes(values)
    centre, spread = genes.mean().to_numpy(), genes.std(ddof=0).to_numpy()
    typical, tail = np.quantile(np.abs(finite[finite != 0]), [0.5, 0.99])
    if low < 0:
        controls_are_zero = controls.any() and not np.nan_to_num(values[controls]).any()
        often_negative = (finite < 0).sum() > _NEGATIVE_SHARE * np.count_nonzero(finite)
        centred_alike = centre.std() < _CENTRES_OVER_SPREAD * spread.mean()
        if controls_are_zero or (often_negative and centred_alike):
            return "logfc"
        # Noise carries a level just below zero; only on a log scale does a gene stay there.
        margin = np.maximum(_SPREADS_BELOW_ZERO * spread, _TAIL_BELOW_ZERO * tail)
        if (centre < -margin).any() and high <= LARGEST_LOG:
            return "log"
    if tail > _LINEAR_TAIL * typical or high > LARGEST_LOG:
        return "linear"
    if _noise_falls_with_level(centre, spread, (genes > 0).all().to_numpy()):
        return "log"
    # Log intensities keep well clear of zero and move by a small part of their value, even when knocked out.
    narrow = low > _LOG_FLOOR * typical and tail < _LOG_TAIL * typical
    if not narrow or _perturbed_genes_move_far(own_ratios, values.shape[1]):
        return "linear"
    return "log" if np.median(spread / centre) < _LOG_VARIATION else "linear"


def _some_genes(values: np.ndarray) -> pd.DataFrame:
    """[samples, genes] evenly spaced from the lowest gene to the highest."""
    by_level = np.argsort(np.nanmean(values, axis=0))
    step = max(1, len(by_level) // _GENES)
    return pd.DataFrame(values[:, by_level[::step]])


def _perturbed_genes_move_far(own_ratios: np.ndarray, n_genes: int) -> bool:
    reach = _LOG_KNOCKOUT_ON_ARRAY if n_genes >= _ARRAY_GENES else _LOG_KNOCKOUT
    return len(own_ratios) > 0 and bool(np.median(np.abs(own_ratios - 1)) > reach)


def _noise_falls_with_level(centre: np.ndarray, spread: np.ndarray, expressed: np.ndarray) -> bool:
    """The mark of logged counts: on a linear scale, the higher genes vary more."""
    ranks = pd.DataFrame({"centre": centre[expressed], "spread": spread[expressed]}).rank()
    if len(ranks) < _FEWEST_RANKED:
        return False
    beyond_chance = _STANDARD_ERRORS / np.sqrt(len(ranks))
    return bool(ranks.corr().iloc[0, 1] < -max(_WEAKEST_CORRELATION, beyond_chance))

"""Size factors: each sample's sequencing depth, estimated from the genes that did not respond."""

from __future__ import annotations

import numpy as np

from rids_torch.runtime.parallel import over_ranks
from rids_torch.stats import quantile, row_totals, safe_divide

_TRIM_RATIO, _TRIM_LEVEL = 0.3, 0.05  # trimmed from each end of the log ratios and of the levels; edgeR's defaults
_EXPRESSED_COUNT = 10  # at the median depth, in as many samples as a group has: edgeR's filterByExpr
_GROUP_SIZES = (2, 10)  # one detection may be stray, and ten are enough
_MIN_GENES = 100  # if fewer are expressed, as in sparse counts, the others are needed too
_MIN_COUNT = 5  # in a shallow sample, genes are summed up to this expected count, at which a zero is unlikely
_DEEP_ENOUGH = 0.5  # of the largest sum of square roots of the counts; a shallower sample is a noisy reference
# Rule of thumb. Where this many more genes halve than double, or the reverse, trimming alone starts to lean.
_ONE_SIDED = 0.18
_RAMP = 4  # so that all of the surplus is left out once it is a quarter of the genes
_ROUNDS = 2  # of leaving those genes out; the centre hardly moves after the first
_REFINEMENTS = 6  # with the next two, tuned on simulated panels of 40 genes
_BIOLOGICAL_NOISE = 0.1  # a typical coefficient of variation between replicates, beyond counting noise
_DEVIATIONS = 2  # a gene this many standard deviations off has responded


def size_factors(counts: np.ndarray, smallest_group: int = 3) -> np.ndarray:
    """Estimate each sample's depth by the trimmed mean of M-values, TMM (Robinson and Oshlack 2010).

    All samples are treated alike, controls or not. Two changes make it hold in more studies: in a shallow sample,
    rare genes are summed; and a one-sided surplus of changed genes is left out, as in DEGES (Kadota et al. 2012).

    Args:
        counts: [samples, genes], NaN where missing. Every sample has a count above zero.
        smallest_group: the fewest replicates of any condition. A gene that is expressed in fewer samples is not used.

    Returns:
        [samples] numbers in proportion to the depths.
    """
    totals, abundance = row_totals(counts), row_totals(counts.T)
    detections = (counts >= _EXPRESSED_COUNT * (totals / np.median(totals))[:, None]).sum(0)
    expressed = detections >= min(np.clip(smallest_group, *_GROUP_SIZES), -(-len(counts) // 2))
    genes = np.flatnonzero(expressed | (expressed.sum() < _MIN_GENES))
    genes = genes[np.argsort(-abundance[genes], kind="stable")]
    reference = _reference_sample(counts, genes)
    of_reference, abundance = counts[reference, genes], abundance[genes]
    depths = np.array(
        over_ranks(lambda row: _relative_depth(counts[row, genes], of_reference, abundance), range(len(counts)))
    )
    depths = np.where(depths > 0, depths * totals[reference], totals)
    return _refined(counts, depths) if len(genes) < _MIN_GENES else depths


def _refined(counts: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Compare each sample with the median one, over the genes that lie within noise of it.

    In a small panel half of the genes may change, in the reference too, and that is more than trimming withstands.
    """
    for _ in range(_REFINEMENTS):
        expected = depths[:, None] * quantile(counts / depths[:, None])
        variance = 1 / expected.clip(min=1) + _BIOLOGICAL_NOISE**2
        ratio = np.log((counts + 0.5) / (expected + 0.5))
        weights = np.where((ratio**2 <= _DEVIATIONS**2 * variance) & (expected >= _MIN_COUNT), 1 / variance, 0)
        depths = depths * np.exp(safe_divide(np.nansum(weights * ratio, axis=1), weights.sum(1)))
    return depths


def _reference_sample(counts: np.ndarray, genes: np.ndarray) -> int:
    """Choose the sample whose upper quartile is the most typical, as edgeR does, among the deep ones."""

    def summary(row: int) -> tuple[float, float]:
        sample = counts[row, genes]
        return np.nansum(np.sqrt(sample)), safe_divide(quantile(sample, 0.75), np.nansum(sample), np.nan).item()

    depth, quartile = np.transpose(over_ranks(summary, range(len(counts))))
    deep = np.flatnonzero(depth >= _DEEP_ENOUGH * depth.max())
    quartile = quartile[deep]
    distance = (np.abs(quartile - quartile.mean()) / (quartile.mean() or 1)).round(9)
    return int(deep[np.lexsort((-depth[deep], distance))[0]])  # a tie, as between two samples, goes to the deeper


def _relative_depth(sample: np.ndarray, reference: np.ndarray, abundance: np.ndarray) -> float:
    """Return the ratio of two depths. The genes are sorted by ``abundance``, their total count, highest first."""
    shared = ~np.isnan(sample) & ~np.isnan(reference)
    if not (sample[shared].any() and reference[shared].any()):
        return float(np.nansum(sample) / np.nansum(reference))
    sample, reference, abundance = sample[shared], reference[shared], abundance[shared]
    expected = abundance / abundance.sum() * min(sample.sum(), reference.sum())
    groups = _rare_genes_grouped(expected, abundance)
    sample, reference = np.bincount(groups, sample), np.bincount(groups, reference)
    detected = (sample > 0) & (reference > 0)
    if not detected.any():
        return float(sample.sum() / reference.sum())
    return 2 ** _trimmed_mean_ratio(sample[detected], reference[detected])


def _rare_genes_grouped(expected: np.ndarray, abundance: np.ndarray) -> np.ndarray:
    """Number the groups: a common gene is its own, and rare ones join their neighbours until their sum is common."""
    groups = (np.minimum(expected, _MIN_COUNT) / _MIN_COUNT).cumsum().round(6).astype(int)
    rare = expected < _MIN_COUNT
    groups[rare] += 1
    # Rare genes of equal abundance stay together, so that the order of the genes does not matter.
    groups[rare] = groups[np.searchsorted(-abundance, -abundance[rare])]
    return groups


def _trimmed_mean_ratio(sample: np.ndarray, reference: np.ndarray) -> float:
    """Return the precision-weighted, doubly trimmed mean of the log2 ratios."""
    ratio, level = np.log2(sample / reference), np.log2(sample * reference)
    precision = 1 / (1 / sample + 1 / reference)
    typical_level = _central(level, _TRIM_LEVEL)

    def trimmed_mean(among: np.ndarray) -> float:
        kept = among.copy()
        kept[among] = _central(ratio[among], _TRIM_RATIO)
        if (kept & typical_level).any():
            kept &= typical_level
        return float(np.average(ratio[kept], weights=precision[kept]))

    centre = trimmed_mean(np.ones(len(ratio), bool))
    for _ in range(_ROUNDS):
        surplus = float(np.mean(ratio > centre + 1) - np.mean(ratio < centre - 1))
        if abs(surplus) <= _ONE_SIDED:
            break
        left_out = min(abs(surplus), _RAMP * (abs(surplus) - _ONE_SIDED))  # grows from none to all, without a jump
        outward = np.sign(surplus) * ratio
        centre = trimmed_mean(outward <= np.quantile(outward, 1 - left_out))
    return centre


def _central(values: np.ndarray, trim: float) -> np.ndarray:
    """Mask the values that are left when the fraction ``trim`` is cut from each end. Ties at a cut stay."""
    cut = int(len(values) * trim)
    low, high = np.sort(values)[[cut, -cut - 1]]  # which NumPy does faster than a partition at two places
    return (values >= low) & (values <= high)

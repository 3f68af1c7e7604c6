"""Sequencing depth, estimated from the genes that did not respond."""

from __future__ import annotations

import numpy as np

_AMPLE_COUNT = 5  # the usual least expected count at which a Poisson ratio is taken seriously
_FEWEST_AMPLE = 3  # the fewest genes whose median withstands one that responds
_DEVIATIONS = 3  # a gene this many standard deviations off has responded
_BIOLOGICAL_NOISE = 0.1  # a typical coefficient of variation between replicates, beyond counting noise
_ROUNDS = 3  # the start is already robust, so a few rounds of refinement do
_TINY = 1e-300  # keeps 0 / 0 at 0 for a gene that is never measured


def size_factors(counts: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """[samples] each sample's depth, in proportion to one another.

    A sample's total would do, if no abundant gene responded. So start from the median ratio to the mean control, and
    then compare totals over the genes that lie within counting noise and a tenth of that ratio.

    Args:
        counts: [samples, genes], NaN where missing. Every sample has a count above zero.
        controls: [samples] true for the controls.
    """
    basis = counts[controls] if controls.any() else counts
    measured = ~np.isnan(basis)
    depth_where_measured = np.nansum(basis, axis=1) @ measured  # [genes]
    reference = np.nansum(basis, axis=0) / np.maximum(depth_where_measured, _TINY)
    return np.array([_size_factor(sample, reference) for sample in counts])


def _size_factor(sample: np.ndarray, reference: np.ndarray) -> float:
    usable = (reference > 0) & ~np.isnan(sample)
    observed, reference = sample[usable], reference[usable]
    if not observed.any():
        return float(np.nansum(sample))
    factor = observed.sum() / reference.sum()
    ample = factor * reference >= _AMPLE_COUNT
    if ample.sum() >= _FEWEST_AMPLE:
        factor = np.median(observed[ample] / reference[ample]) or factor
    for _ in range(_ROUNDS):
        expected = factor * reference
        variance = 1 + expected + (_BIOLOGICAL_NOISE * expected) ** 2  # the 1 lets a rare gene have a stray count
        steady = (observed - expected) ** 2 <= _DEVIATIONS**2 * variance
        if observed[steady].any():
            factor = observed[steady].sum() / reference[steady].sum()
    return float(factor)

"""Sequencing depth, estimated from the genes that did not respond."""

from __future__ import annotations

import numpy as np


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
    reference = np.nansum(basis, axis=0) / np.maximum(np.nansum(basis, axis=1) @ measured, 1e-300)
    return np.array([_size_factor(sample, reference) for sample in counts])


def _size_factor(sample: np.ndarray, reference: np.ndarray) -> float:
    usable = (reference > 0) & ~np.isnan(sample)
    observed, reference = sample[usable], reference[usable]
    if not observed.any():
        return float(np.nansum(sample))
    factor = observed.sum() / reference.sum()
    if (ample := factor * reference >= 5).sum() >= 3:
        factor = np.median(observed[ample] / reference[ample]) or factor
    for _ in range(3):
        expected = factor * reference
        steady = (observed - expected) ** 2 <= 9 * (1 + expected + (0.1 * expected) ** 2)
        if observed[steady].any():
            factor = observed[steady].sum() / reference[steady].sum()
    return float(factor)

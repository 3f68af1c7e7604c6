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
LARGEST_LOG = 64.0
_GENES = 2000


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
    genes = pd.DataFrame(values[:, np.argsort(np.nanmean(values, axis=0))[:: max(1, values.shape[1] // _GENES)]])
    centre, spread = genes.mean().to_numpy(), genes.std(ddof=0).to_numpy()
    typical, tail = np.quantile(np.abs(finite[finite != 0]), [0.5, 0.99])
    if low < 0:
        zeroed = controls.any() and not np.nan_to_num(values[controls]).any()
        if zeroed or ((finite < 0).sum() > 0.3 * np.count_nonzero(finite) and centre.std() < 2 * spread.mean()):
            return "logfc"
        # Noise carries a level just below zero; only on a log scale does a gene stay there.
        stays = centre < -np.maximum(2 * spread, 0.05 * tail)
        if stays.any() and high <= LARGEST_LOG:
            return "log"
    if tail > 5 * typical or high > LARGEST_LOG:
        return "linear"
    if _noise_falls_with_level(centre, spread, (genes > 0).all().to_numpy()):
        return "log"
    # Log intensities keep well clear of zero and move by a small part of their value, even when knocked out.
    narrow = low > 0.15 * typical and tail < 2.2 * typical and np.median(spread / centre) < 0.15
    # On a whole array a deleted gene does fall to the background, near a third of its log value.
    reach = 0.75 if values.shape[1] >= 200 else 0.4
    own_moves = len(own_ratios) > 0 and np.median(np.abs(own_ratios - 1)) > reach
    return "log" if narrow and not own_moves else "linear"


def _noise_falls_with_level(centre: np.ndarray, spread: np.ndarray, expressed: np.ndarray) -> bool:
    """The mark of logged counts: on a linear scale, the higher genes vary more."""
    ranks = pd.DataFrame({"centre": centre[expressed], "spread": spread[expressed]}).rank()
    return len(ranks) >= 30 and bool(ranks.corr().iloc[0, 1] < -max(0.3, 4.5 / np.sqrt(len(ranks))))

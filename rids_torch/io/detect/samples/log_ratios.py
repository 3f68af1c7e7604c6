"""Log ratios of samples to their batch's baseline, for values on any scale."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset

NOISE_FLOOR = 0.02  # log2; stands in for the noise of a study without any
_BACKGROUND = 0.1  # of a gene's high level, added before the logarithm so that noise around zero stays small
_MIN_CONTROLS = 3  # the median of fewer follows one that is mislabelled


def log_ratios(data: Dataset, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return [rows, columns] log2 ratios to the batch's median, of its controls if it has enough; 0 where missing."""
    values = pd.DataFrame(data.values[np.ix_(rows, columns)])
    if data.scale in ("counts", "linear"):
        background = _BACKGROUND * values.quantile(0.75) + (data.scale == "counts" and data.cells is None)
        values = np.log2(values + background.where(background > 0))
    batches, controls = np.array(data.batches)[rows], data.controls[rows]
    enough = pd.Series(controls).groupby(batches).transform("sum").to_numpy() >= _MIN_CONTROLS
    reference = controls | ~enough
    baseline = values[reference].groupby(batches[reference]).median()
    return np.nan_to_num(values.to_numpy() - baseline.loc[batches].to_numpy())

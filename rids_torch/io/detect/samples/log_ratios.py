"""How far each sample departs from its batch, on a scale that suits any kind of value."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset

NOISE_FLOOR = 0.02  # log2; stands in for the noise of a study without any
_BACKGROUND = 0.1  # of a gene's high level, added before the logarithm so that noise around zero stays small
_FEWEST_CONTROLS = 3  # the median of fewer follows one that is mislabelled


def departures(data: Dataset, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """[rows, columns] log2 of each value over its batch's usual one, and 0 where it is missing."""
    values = pd.DataFrame(data.values[np.ix_(rows, columns)])
    if data.scale in ("counts", "linear"):
        background = _BACKGROUND * values.quantile(0.75) + (data.scale == "counts" and data.cells is None)
        values = np.log2(values + background.where(background > 0))
    batches, controls = np.array(data.batches)[rows], data.controls[rows]
    enough = pd.Series(controls).groupby(batches).transform("sum").to_numpy() >= _FEWEST_CONTROLS
    yardstick = controls | ~enough
    usual = values[yardstick].groupby(batches[yardstick]).median()
    return np.nan_to_num(values.to_numpy() - usual.loc[batches].to_numpy())

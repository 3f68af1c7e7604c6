"""Keep each sample's level of the genes that respond most, so that plots can show the replicates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset

_MAX_VALUES = 400_000  # about 2 MB in a run and in the report: a whole genome in twenty samples


def level_table(data: Dataset, effects: pd.DataFrame) -> pd.DataFrame:
    """Return a ``level`` for each sample of each kept ``gene``, which is an index. Samples are in their own order."""
    best = effects.groupby("gene", sort=False)["pvalue"].min().reindex(data.genes)
    kept = np.sort(np.argsort(best.to_numpy(), kind="stable")[: _MAX_VALUES // len(data.values)])
    levels = data.values[:, kept].T.astype(np.float32)
    return pd.DataFrame({"gene": kept.astype(np.int32).repeat(len(data.values)), "level": levels.ravel()})

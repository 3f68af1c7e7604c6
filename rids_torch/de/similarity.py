"""Which perturbations act alike: the cosine between their responses, and groups by average linkage."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.de.perturbations import CHANCE_CALLS
from rids_torch.stats import safe_divide

_SAME_GROUP = 0.5  # the mean cosine within a group; a rule of thumb
_COMPRESSED = 3.0  # standard errors, beyond which a response counts by its logarithm, so that no one gene decides


def responses(shrunk: np.ndarray, se: np.ndarray, is_target: np.ndarray, responding: np.ndarray) -> np.ndarray:
    """Return each perturbation's response as a unit vector, [perturbations, genes]; zeros where there is none.

    It holds the shrunken fold changes in standard errors, so a change that noise explains adds next to nothing. A
    perturbation's own targets are left out.
    """
    vectors = np.zeros(shrunk.shape, np.float32)
    for row in np.flatnonzero(responding > CHANCE_CALLS):
        z = np.nan_to_num(safe_divide(shrunk[row], se[row])) * ~is_target[row]
        z = np.arcsinh(z / _COMPRESSED)
        vectors[row] = safe_divide(z, np.sqrt(z @ z))
    return vectors


def groups(vectors: np.ndarray, responding: np.ndarray) -> pd.Series:
    """Number the groups of two or more like responses, the strongest first. The others get ""."""
    labels, rows = pd.Series("", range(len(vectors)), dtype=object), np.flatnonzero(vectors.any(1))
    if len(rows) < 2:
        return labels
    from scipy.cluster import hierarchy  # which is slow to import
    from scipy.spatial.distance import squareform

    vectors = vectors[rows]
    distances = squareform((1 - vectors @ vectors.T).clip(min=0), checks=False)
    cluster = hierarchy.fcluster(hierarchy.average(distances), 1 - _SAME_GROUP, "distance")
    by_strength = pd.Series(cluster, rows).iloc[np.argsort(-responding[rows], kind="stable")]
    grouped = by_strength[by_strength.duplicated(keep=False)]
    labels[grouped.index] = [str(number + 1) for number in pd.factorize(grouped)[0]]
    return labels

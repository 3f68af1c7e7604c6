"""Split pseudobulk samples into pseudo-replicates, by guide and at random, to estimate noise without true replicates.

Two guides a gene give one degree of freedom, and so only a rough variance. A gene's few guides are therefore split
further at random, unless they differ by more than their cells do: the finer split would then hide that difference.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from rids_torch.data.dataset import Dataset
from rids_torch.data.size_factors import size_factors
from rids_torch.stats import group_sums, safe_divide

_MIN_REPLICATES = 6  # of a sample with few guides; with four, another split moved standard errors by 6 %
_MAX_GUIDES = 8  # further guides of a gene share these pseudo-replicates
_CONTROL_REPLICATES = 12  # enough to test some controls against the others
_MAX_VALUES = 20_000_000  # 160 MB an array; a larger screen has enough perturbations to estimate its noise
_GENES_COMPARED = 1000  # the highest; they bound the work, and show best whether guides differ
_ALPHA = 0.01  # the level of the F-test; a false alarm costs only degrees of freedom


def cell_hashes(names: pd.Series) -> np.ndarray:
    """Hash the cells' names. That stands in for random numbers, so that the order of the cells does not matter."""
    return pd.util.hash_array(names.to_numpy(dtype=object) if names.is_unique else np.arange(len(names)))


def assign_pseudo_replicates(cells: pd.DataFrame, n_genes: int) -> pd.DataFrame | None:
    """Assign the cells of each pseudobulk sample to pseudo-replicates. ``pool_cells`` describes ``cells``.

    Returns:
        A row for each used cell, indexed by its position: its ``group``, its ``replicate``, its ``guide`` or "", and
        ``unsplit``, its pseudo-replicate if no guide is split further. None if even those would be too many.
    """
    assignment = cells[cells["sample"] >= 0].drop(columns="guide").rename(columns={"sample": "group", "name": "guide"})
    assignment["rank"] = pd.factorize(assignment["guide"], sort=True)[0]
    by_guide = assignment.groupby("code")["rank"].rank(method="dense").astype(int) - 1
    assignment["guide_bin"] = by_guide % np.where(assignment["control"], _CONTROL_REPLICATES, _MAX_GUIDES)
    n_guides = assignment.groupby("code")["guide_bin"].transform("max") + 1
    n_splits = np.maximum(np.where(assignment["control"], _CONTROL_REPLICATES, _MIN_REPLICATES) // n_guides, 1)
    by_hash = assignment.groupby(["group", "guide_bin"])["hash"].rank(method="first").astype(int) - 1
    assignment["split"] = by_hash % n_splits
    guided = n_guides > 1
    first_guide = assignment.groupby(["code", "guide_bin"])["guide"].transform("min") if guided.any() else ""
    keys = ["group", "guide_bin", "split"]
    assignment = assignment[["group"]].assign(
        replicate=assignment.groupby(keys).ngroup(),
        unsplit=assignment.assign(split=assignment["split"].mask(guided, 0)).groupby(keys).ngroup(),
        guide=np.where(guided, first_guide, ""),
    )
    for finest in ("replicate", "unsplit"):
        if (assignment[finest].max() + 1) * n_genes <= _MAX_VALUES:
            return assignment.assign(replicate=assignment[finest])
    return None


def pseudo_replicate_dataset(
    pseudobulk: Dataset, assignment: pd.DataFrame, means: np.ndarray, depth: np.ndarray
) -> Dataset:
    """Build the Dataset of pseudo-replicates. The cells of a guide stay together if the guides differ.

    Args:
        means: [pseudo-replicates, genes] expression per unit of the cells' ``depth``.
    """
    exposure = np.bincount(assignment["replicate"], depth[assignment.index])
    replicates = _as_dataset(pseudobulk, assignment, means, exposure)
    if not _guides_differ(replicates, assignment):
        return replicates
    unsplit = assignment.groupby("replicate")["unsplit"].first().to_numpy()
    weights = exposure[:, None] * ~np.isnan(means)
    totals, weights = (group_sums(x, unsplit, unsplit.max() + 1) for x in (weights * np.nan_to_num(means), weights))
    means, exposure = safe_divide(totals, weights, np.nan), np.bincount(unsplit, exposure)
    return _as_dataset(pseudobulk, assignment.assign(replicate=assignment["unsplit"]), means, exposure)


def _guides_differ(replicates: Dataset, assignment: pd.DataFrame) -> bool:
    """Test whether the guides of a gene differ, with the F-test of a weighted, nested analysis of variance.

    F is the mean square between the guides of a pseudobulk sample over that between the pseudo-replicates of a guide,
    both pooled over genes and samples.
    """
    assert replicates.variance is not None
    nesting = assignment.groupby("replicate")[["group", "unsplit", "guide"]].first()
    nesting = nesting[nesting["guide"] != ""]
    if nesting["unsplit"].is_unique:
        return False
    highest = np.argsort(-np.nan_to_num(replicates.values).mean(axis=0), kind="stable")[:_GENES_COMPARED]
    selected = np.ix_(nesting.index, highest)
    values = pd.DataFrame(replicates.values[selected])  # [pseudo-replicates, genes]
    variance = pd.DataFrame(replicates.variance[selected])
    weights = 1 / variance.where((variance > 0) & values.notna())

    def sum_of_squares(groups: pd.Series) -> tuple[float, int]:
        """Return the weighted sum of squares around each group's mean, and its degrees of freedom."""
        by = groups.to_numpy()
        means = (weights * values).groupby(by).transform("sum") / weights.groupby(by).transform("sum")
        df = (weights.groupby(by).count() - 1).clip(lower=0)
        return np.nansum(weights * (values - means) ** 2), df.to_numpy().sum()

    total, total_df = sum_of_squares(nesting["group"])
    within, within_df = sum_of_squares(nesting["unsplit"])
    between, between_df = total - within, total_df - within_df
    if not (within > 0 and between_df > 0):
        return True  # nothing shows that they agree
    f_statistic = (between / between_df) / (within / within_df)
    return bool(special.fdtrc(between_df, within_df, f_statistic) < _ALPHA)


def _as_dataset(pseudobulk: Dataset, assignment: pd.DataFrame, means: np.ndarray, exposure: np.ndarray) -> Dataset:
    """Give each pseudo-replicate its fraction of its sample's depth and precision. ``exposure`` is its cells' depth."""
    assert pseudobulk.cells is not None and pseudobulk.variance is not None
    replicates = assignment.groupby("replicate").agg(
        group=("group", "first"), guide=("guide", "first"), size=("group", "size")
    )
    group = replicates["group"].to_numpy()
    size = exposure
    if pseudobulk.depth is not None:  # a total would let one extreme cell lower every other gene
        size = size_factors((means * exposure[:, None]).round(6))  # whole again, so that equal counts tie
    fraction = size / np.bincount(group, size)[group]
    depth = None if pseudobulk.depth is None else pseudobulk.depth[group] * fraction
    return replace(
        pseudobulk.select(group),
        values=means if depth is None else means * (exposure / depth)[:, None],
        variance=pseudobulk.variance[group] / fraction[:, None],
        depth=depth,
        cells=replicates["size"].to_numpy(),
        guides=tuple(replicates["guide"]),
        guide_table=None,
    )

"""Cut each pool of cells into parts: by guide, and at random. They tell the noise where replicates cannot.

Two guides a gene give one degree of freedom, and so a rough measure of noise. Few guides are therefore cut further,
unless they differ by more than their own cells do: the finer parts would then hide that difference.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse, special

from rids_torch.data.dataset import Dataset
from rids_torch.data.size_factors import size_factors

_SPLITS = 4  # of a pool with few guides: three degrees of freedom, from parts that still hold many cells
_MOST_GUIDES = 8  # further guides of a gene share these parts
_CONTROL_PARTS = 12  # enough to test some controls against the others
_MOST_VALUES = 50_000_000  # of all parts together, 400 MB; a larger screen has enough perturbations to tell its noise
_GENES_COMPARED = 1000  # the highest; they bound the work, and show best whether guides differ
_BY_CHANCE = 0.01  # the level of that test; a false alarm costs only degrees of freedom


def assign_pseudo_replicates(
    about: pd.DataFrame, codes: np.ndarray, pools: np.ndarray, controls: np.ndarray
) -> pd.DataFrame:
    """A row for each cell that has a pool, indexed by its position: ``pool``, ``part``, and ``guide`` or "".

    ``whole`` numbers the parts as they are where no guide is cut further.

    Args:
        about: each cell's name, label and perhaps guide. Where labels name guides, they serve.
        codes: each cell's perturbation.
        controls: [cells] true for the unperturbed ones.
    """
    guide = about["guide"].fillna("") if "guide" in about else about["label"]
    cells = pd.DataFrame({"pool": pools, "code": codes, "guide": guide.to_numpy(), "control": controls})
    # The names stand in for random numbers, so that the order of the cells does not matter.
    names = about["name"].to_numpy(dtype=object) if about["name"].is_unique else np.arange(len(about))
    cells = cells.assign(lot=pd.util.hash_array(names))[pools >= 0]
    cells["rank"] = pd.factorize(cells["guide"], sort=True)[0]
    by_guide = cells.groupby("code")["rank"].rank(method="dense").astype(int) - 1
    cells["slot"] = by_guide % np.where(cells["control"], _CONTROL_PARTS, _MOST_GUIDES)
    slots = cells.groupby("code")["slot"].transform("max") + 1
    cuts = np.maximum(np.where(cells["control"], _CONTROL_PARTS, _SPLITS) // slots, 1)
    by_lot = cells.groupby(["pool", "slot"])["lot"].rank(method="first").astype(int) - 1
    cells["cut"] = by_lot % cuts
    guided = slots > 1
    first_guide = cells.groupby(["code", "slot"])["guide"].transform("min") if guided.any() else ""
    return cells[["pool"]].assign(
        part=cells.groupby(["pool", "slot", "cut"]).ngroup(),
        whole=cells.assign(cut=cells["cut"].mask(guided, 0)).groupby(["pool", "slot", "cut"]).ngroup(),
        guide=np.where(guided, first_guide, ""),
    )


def whole_guides(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.assign(part=cells["whole"])


def fit_in_memory(cells: pd.DataFrame, genes: int) -> bool:
    return (cells["part"].max() + 1) * genes <= _MOST_VALUES


def guides_differ(parts: Dataset, cells: pd.DataFrame) -> bool:
    """F = the mean square between the guides of a pool / that between the parts of a guide, over genes and pools."""
    assert parts.variance is not None
    nesting = cells.groupby("part")[["pool", "whole", "guide"]].first()
    nesting = nesting[nesting["guide"] != ""]
    if nesting["whole"].is_unique:
        return False
    highest = np.argsort(-np.nan_to_num(parts.values).mean(axis=0), kind="stable")[:_GENES_COMPARED]
    chosen = np.ix_(nesting.index, highest)
    values, variance = pd.DataFrame(parts.values[chosen]), pd.DataFrame(parts.variance[chosen])  # [parts, genes]
    weights = 1 / variance.where((variance > 0) & values.notna())

    def scatter(groups: pd.Series) -> tuple[float, int]:
        """The weighted sum of squares around each group's mean, and its degrees of freedom."""
        by = groups.to_numpy()
        means = (weights * values).groupby(by).transform("sum") / weights.groupby(by).transform("sum")
        freedom = (weights.groupby(by).count() - 1).clip(lower=0)
        return np.nansum(weights * (values - means) ** 2), freedom.to_numpy().sum()

    in_pools, pool_freedom = scatter(nesting["pool"])
    within, within_freedom = scatter(nesting["whole"])
    between, between_freedom = in_pools - within, pool_freedom - within_freedom
    if not (within > 0 and between_freedom > 0):
        return True  # nothing shows that they agree
    ratio = (between / between_freedom) / (within / within_freedom)
    return bool(special.fdtrc(between_freedom, within_freedom, ratio) < _BY_CHANCE)


def summing_matrix(cells: pd.DataFrame, total: int) -> sparse.csc_array:
    """[parts, ``total`` cells], which adds up the cells of each part."""
    shape = (cells["part"].max() + 1, total)
    return sparse.csc_array((np.ones(len(cells)), (cells["part"], cells.index)), shape=shape)


def pseudo_replicate_dataset(pooled: Dataset, cells: pd.DataFrame, means: np.ndarray, exposure: np.ndarray) -> Dataset:
    """``means`` is [parts, genes], per unit of ``exposure``. A part takes its pool's depth and its cells' spread."""
    assert pooled.cells is not None and pooled.variance is not None
    parts = cells.groupby("part").agg(pool=("pool", "first"), guide=("guide", "first"), size=("pool", "size"))
    pool = parts["pool"].to_numpy()
    size = exposure
    if pooled.depth is not None:  # a total would let one extreme cell lower every other gene of its part
        size = size_factors(means * exposure[:, None], pooled.controls[pool])
    share = size / np.bincount(pool, size)[pool]
    depth = None if pooled.depth is None else pooled.depth[pool] * share
    return replace(
        pooled.select(pool),
        values=means if depth is None else means * (exposure / depth)[:, None],
        variance=pooled.variance[pool] / share[:, None],
        depth=depth,
        cells=parts["size"].to_numpy(),
        guides=tuple(parts["guide"]),
    )

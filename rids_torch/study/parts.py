"""Cut each pool of cells into parts: by guide, or else at random. They tell the noise where replicates cannot."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.study.dataset import Dataset
from rids_torch.study.depth import size_factors

_SPLITS = 4  # of a pool with one guide: three degrees of freedom, from parts that still hold many cells
_MOST_GUIDES = 8  # further guides of a gene share these parts
_CONTROL_PARTS = 12  # enough to test some controls against the others
_MOST_VALUES = 50_000_000  # of all parts together, 400 MB; a larger screen has enough perturbations to tell its noise


def assign_parts(about: pd.DataFrame, codes: np.ndarray, pools: np.ndarray, controls: np.ndarray) -> pd.DataFrame:
    """A row for each cell that has a pool, indexed by its position: ``pool``, ``part``, and ``guide`` or "".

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
    by_lot = cells.groupby("pool")["lot"].rank(method="first").astype(int) - 1
    guided = by_guide.groupby(cells["code"]).transform("max") > 0
    most = np.where(cells["control"], _CONTROL_PARTS, np.where(guided, _MOST_GUIDES, _SPLITS))
    cells["slot"] = np.where(guided, by_guide, by_lot) % most
    first_guide = cells.groupby(["code", "slot"])["guide"].transform("min") if guided.any() else ""
    part = cells.groupby(["pool", "slot"]).ngroup()
    return cells[["pool"]].assign(part=part, guide=np.where(guided, first_guide, ""))


def fit_in_memory(cells: pd.DataFrame, genes: int) -> bool:
    return (cells["part"].max() + 1) * genes <= _MOST_VALUES


def summing_matrix(cells: pd.DataFrame, total: int) -> sparse.csc_array:
    """[parts, ``total`` cells], which adds up the cells of each part."""
    shape = (cells["part"].max() + 1, total)
    return sparse.csc_array((np.ones(len(cells)), (cells["part"], cells.index)), shape=shape)


def parts_dataset(pooled: Dataset, cells: pd.DataFrame, means: np.ndarray, exposure: np.ndarray) -> Dataset:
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

"""Decide which columns split the cells into replicates, and which are lanes that are only corrected for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rids_torch.io.formats.options import ReadOptions
from rids_torch.notes import Decision
from rids_torch.propose.proposal import Proposal, batch_names
from rids_torch.propose.single_cells import MIN_CELLS
from rids_torch.sheet.schema import ONE_BATCH
from rids_torch.wording import count, examples

# Rules of thumb.
_FEW_LEVELS = 4  # replicates that are kept apart however few their cells; more are merged into at most so many
_MAX_VALUES = 25_000_000  # samples × genes from such merging; a larger screen estimates its noise without replicates
_STRAY = 0.1  # of its fair share of a lane; with less, a perturbation's cells there may be wrong calls


class CellLayout(NamedTuple):
    """How the cells are pooled.

    Attributes:
        keys: a row per cell. Cells that agree in all columns form one pseudobulk sample. One column is ``batch``.
        lanes: [cells] each one's lane, −1 if it is unused; None without lanes.
        covariates: those of the sample sheet that are no lanes.
    """

    keys: pd.DataFrame
    lanes: np.ndarray | None
    covariates: tuple[str, ...]


def lay_out(samples: Proposal, used: np.ndarray, n_genes: int, options: ReadOptions, notes: list[str]) -> CellLayout:
    """Sort the nuisance columns of the ``used`` cells into those that split the cells, and lanes.

    A column is of lanes if its name says so, or if it would leave a perturbation only a few cells in each level.
    """
    metadata, factors = samples.metadata[used], samples.factors.loc[np.flatnonzero(used)]
    control = pd.Series([not target for target in samples.targets]).to_numpy()[samples.codes[used]]
    keys = samples.timing[used].assign(code=samples.codes[used]).join(factors[["context", "unit"]])
    pool = _numbered(keys)
    categories = factors[list(samples.covariates)].select_dtypes(exclude="number")
    nuisances = categories.add_prefix("covariate ").assign(
        file=metadata["file"], batch=_batches(metadata, control & ~keys["stimulated"], options, notes)
    )
    too_fine = [name for name, levels in nuisances.items() if _is_too_fine(levels, pool, control)]
    keys = keys.join(nuisances.drop(columns=too_fine))
    if "batch" in too_fine:
        keys["batch"] = _merged_batches(nuisances["batch"], pool, control, n_genes, notes)
    lanes = _numbered(nuisances[too_fine].assign(lane=metadata["lane"]))
    covariates = tuple(name for name in samples.covariates if f"covariate {name}" not in too_fine)
    if not lanes.any():
        return CellLayout(keys, None, covariates)
    names = (metadata["lane"] if metadata["lane"].nunique() > 1 else nuisances[too_fine[-1]]).astype(str).to_numpy()
    keys["batch"] = _within_linked_lanes(keys["batch"], lanes, names, keys["code"].to_numpy(), control)
    notes.extend(_lane_notes(lanes, names, control, named=not too_fine))
    every = np.full(len(used), -1)
    every[used] = lanes
    return CellLayout(keys, every, covariates)


def _numbered(keys: pd.DataFrame) -> np.ndarray:
    return keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def _batches(metadata: pd.DataFrame, control: pd.Series, options: ReadOptions, notes: list[str]) -> np.ndarray:
    """Return each cell's batch. Without a batch column, use the replicates if each has controls."""
    replicates = metadata["replicate"]
    unbatched = options.batch is None and not metadata["batch"].any()
    if unbatched and replicates.nunique() > 1 and set(replicates[control]) == set(replicates):
        column_name = next(filter(None, metadata["replicate_column"].dropna()))
        notes.append(f"Batches are from the column '{column_name}'; --batch names another, or none.")
        return batch_names(replicates, notes)
    return batch_names(metadata["batch"], notes)


def _typical_size(pool: np.ndarray, control: np.ndarray) -> float:
    """Return the size of the median perturbed cell's pool, which the many tiny pools of doublets do not sway."""
    sizes = np.bincount(pool)[pool]
    return float(np.median(sizes if control.all() else sizes[~control]))


def _is_too_fine(levels: pd.Series, pool: np.ndarray, control: np.ndarray) -> bool:
    if levels.nunique() <= _FEW_LEVELS:
        return False
    return _typical_size(_numbered(levels.to_frame("level").assign(pool=pool)), control) < MIN_CELLS


def _merged_batches(
    batches: pd.Series, pool: np.ndarray, control: np.ndarray, n_genes: int, notes: list[str]
) -> pd.Series:
    """Deal whole batches into a few. They may be true replicates, and sets of those are replicates too."""
    affordable = _MAX_VALUES // ((pool.max() + 1) * n_genes)
    n_sets = int(min(_typical_size(pool, control) // MIN_CELLS, affordable, _FEW_LEVELS))
    if n_sets < 2:
        return pd.Series(ONE_BATCH, batches.index, dtype=object)
    by_size = batches.value_counts().sort_index().sort_values(kind="stable").index
    notes.append(f"The {len(by_size):,} batches are merged into {n_sets} sets, which serve as replicates.")
    return batches.map({name: f"set {rank % n_sets + 1}" for rank, name in enumerate(by_size)})


def _within_linked_lanes(
    batches: pd.Series, lanes: np.ndarray, names: np.ndarray, codes: np.ndarray, control: np.ndarray
) -> pd.Series:
    """Make a batch of each set of lanes that shares no perturbation with the others, as in an arrayed screen.

    Only its own controls can then tell what sets its lanes apart from what its perturbations do.
    """
    n_lanes, perturbed = lanes.max() + 1, ~control
    table = pd.DataFrame({"lane": lanes, "code": codes})[perturbed].value_counts().reset_index(name="cells")
    fair = table.groupby("lane")["cells"].transform("sum") * table.groupby("code")["cells"].transform("sum")
    links = table[table["cells"] * perturbed.sum() >= _STRAY * fair]
    nodes = n_lanes + codes.max() + 1
    graph = sparse.coo_array((links["cells"], (links["lane"], n_lanes + links["code"])), shape=(nodes, nodes))
    sets = connected_components(graph, directed=False)[1][lanes]
    only_controls = ~np.isin(lanes, links["lane"])
    if only_controls.any():  # they join the set with the most controls, or else form one
        others = sets[control & ~only_controls]
        sets[only_controls] = np.bincount(others).argmax() if len(others) else -1
    if len(set(sets)) == 1:
        return batches
    first_lane = "lane " + pd.Series(names, batches.index).groupby(sets).transform("min").str.removeprefix("lane")
    return (batches + ", " + first_lane).str.removeprefix(f"{ONE_BATCH}, ")


def _lane_notes(lanes: np.ndarray, names: np.ndarray, control: np.ndarray, *, named: bool) -> list[str]:
    choice = f"Corrected for {count(int(lanes.max()) + 1, 'lane')} without splitting the cells by them"
    evidence = (
        "a lane is no replicate" if named else f"a perturbation has under {MIN_CELLS} cells in each batch or file"
    )
    notes: list[str] = [Decision("pooling", choice, evidence, "--unit or --batch")]
    if control.any() and len(lacking := np.unique(names[~np.isin(lanes, lanes[control])])):
        notes.append(
            f"No control in {count(len(lacking), 'lane')}: {examples(lacking)}. Such a lane is corrected through the "
            "perturbations that it shares with others; if it shares none, it is a batch of its own."
        )
    return notes

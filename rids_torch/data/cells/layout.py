"""Sort cells into pseudobulk samples. Some columns split them, and others are lanes that are only corrected for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rids_torch.data.cells.pseudo_replicates import cell_hashes
from rids_torch.notes import Decision
from rids_torch.sheet.schema import COLUMNS, ONE_BATCH, TIMING, stimulated_so_far
from rids_torch.wording import count, examples

# Rules of thumb.
_MIN_CELLS = 20  # in a pool, for its mean to serve as a replicate
_FEW_LEVELS = 4  # replicates that are kept apart however few their cells; more are merged into at most so many
_MAX_VALUES = 25_000_000  # samples × genes from such merging; a larger screen estimates its noise without replicates
_STRAY = 0.1  # of its fair share of a lane; with less, a perturbation's cells there may be wrong calls


class CellLayout(NamedTuple):
    """How the cells are pooled.

    Attributes:
        cells: the table of all cells that ``pool_cells`` describes.
        first_cells, batches: [samples] the first cell and the batch of each pseudobulk sample.
        lanes: [cells] each one's lane, −1 if it is unused; None without lanes.
        covariates: a row per used cell, with the covariates that are no lanes.
    """

    cells: pd.DataFrame
    first_cells: np.ndarray
    batches: np.ndarray
    lanes: np.ndarray | None
    covariates: pd.DataFrame

    def table(self, first: pd.DataFrame) -> pd.DataFrame:
        """Return the columns of text and the covariates of the pseudobulk samples, given those of their first cells.

        A numeric covariate is the mean over a sample's cells.
        """
        table = first.filter([*COLUMNS, *self.covariates]).assign(control="")
        numbers = self.covariates.select_dtypes("number")
        table[list(numbers)] = numbers.groupby(self.cells["sample"]).mean().reindex(table.index)
        fields = table[["label", "context", "batch", "unit"]].replace({"batch": {ONE_BATCH: ""}})
        names = pd.Series([", ".join(filter(None, row)) for row in fields.to_numpy()])
        copies = names.groupby(names).cumcount() + 1
        return table.assign(sample=names.mask(names.duplicated(keep=False), names + " (" + copies.astype(str) + ")"))


def lay_out(sheet: pd.DataFrame, covariates: pd.DataFrame, n_genes: int, notes: list[str]) -> CellLayout:
    """Sort the nuisance columns into those that split the cells, and lanes. Then number the pools.

    A column is of lanes if its name says so, or if it would leave a perturbation only a few cells in each level.

    Args:
        sheet: a row per cell, with its ``name`` and ``guide``, the ``code`` of its perturbation, whether that is a
            ``control``, its ``context``, ``unit``, ``file``, ``batch`` and ``lane``, and the columns of ``TIMING``.
        covariates: a row for each cell that is used, under its index in ``sheet``.
    """
    used = sheet.loc[covariates.index]
    keys, control = used[[*TIMING, "code", "context", "unit"]], used["control"].to_numpy()
    pool = _numbered(keys)
    nuisances = covariates.select_dtypes(exclude="number").add_prefix("covariate ").join(used[["file", "batch"]])
    too_fine = [name for name, levels in nuisances.items() if _is_too_fine(levels, pool, control)]
    keys = keys.join(nuisances.drop(columns=too_fine))
    if "batch" in too_fine:
        keys["batch"] = _merged_batches(used["batch"], pool, control, n_genes, notes)
    lanes, lane_of_cell = _numbered(nuisances[too_fine].assign(lane=used["lane"])), None
    if lanes.any():
        names = (used["lane"] if used["lane"].nunique() > 1 else nuisances[too_fine[-1]]).astype(str).to_numpy()
        keys["batch"] = _within_linked_lanes(keys["batch"], lanes, names, keys["code"].to_numpy(), control)
        notes.extend(_lane_notes(lanes, names, control, named=not too_fine))
        lane_of_cell = np.full(len(sheet), -1)
        lane_of_cell[used.index] = lanes
    cells, first_cells = _group_cells(sheet, keys)
    kept = [name for name in covariates if f"covariate {name}" not in too_fine]
    return CellLayout(cells, first_cells, keys["batch"][first_cells].to_numpy(), lane_of_cell, covariates[kept])


def _group_cells(sheet: pd.DataFrame, keys: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the table of cells, and each pool's first cell. The used cells that agree in all ``keys`` form a pool."""
    sample, guide = np.full((2, len(sheet)), -1)
    sample[keys.index] = _numbered(keys)
    guide[keys.index] = _numbered(keys[["code", "context"]].assign(name=sheet["guide"]))
    first_cells = keys.index.to_numpy()[np.unique(sample[keys.index], return_index=True)[1]]
    controls = sheet["control"].to_numpy()[first_cells] & ~stimulated_so_far(keys.loc[first_cells])
    cells = pd.DataFrame({"sample": sample, "code": sheet["code"], "guide": guide, "name": sheet["guide"]})
    return cells.assign(control=np.append(controls, False)[sample], hash=cell_hashes(sheet["name"])), first_cells


def _numbered(keys: pd.DataFrame) -> np.ndarray:
    return keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()


def _typical_size(pool: np.ndarray, control: np.ndarray) -> float:
    """Return the size of the median perturbed cell's pool, which the many tiny pools of doublets do not sway."""
    sizes = np.bincount(pool)[pool]
    return float(np.median(sizes if control.all() else sizes[~control]))


def _is_too_fine(levels: pd.Series, pool: np.ndarray, control: np.ndarray) -> bool:
    if levels.nunique() <= _FEW_LEVELS:
        return False
    return _typical_size(_numbered(levels.to_frame("level").assign(pool=pool)), control) < _MIN_CELLS


def _merged_batches(
    batches: pd.Series, pool: np.ndarray, control: np.ndarray, n_genes: int, notes: list[str]
) -> pd.Series:
    """Deal whole batches into a few. They may be true replicates, and sets of those are replicates too."""
    affordable = _MAX_VALUES // ((pool.max() + 1) * n_genes)
    n_sets = int(min(_typical_size(pool, control) // _MIN_CELLS, affordable, _FEW_LEVELS))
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
        "a lane is no replicate" if named else f"a perturbation has under {_MIN_CELLS} cells in each batch or file"
    )
    notes: list[str] = [Decision("pooling", choice, evidence, "--unit or --batch")]
    if control.any() and len(lacking := np.unique(names[~np.isin(lanes, lanes[control])])):
        notes.append(
            f"No control in {count(len(lacking), 'lane')}: {examples(lacking)}. Such a lane is corrected through the "
            "perturbations that it shares with others; if it shares none, it is a batch of its own."
        )
    return notes

"""Estimate the share of cells that escaped their guide: they carry it, and look like controls.

As in Mixscape (Papalexi et al. 2021), each cell is scored along its perturbation's response. Half of the escaped cells
score below the controls' median, and next to none of the others. Twice that share is Storey's (2002) estimate of π₀.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from rids_torch.data.cells.guides import GuideChecks
from rids_torch.data.cells.matrix import CellBlock, CellMatrix
from rids_torch.data.cells.reference import Reference
from rids_torch.io.formats.matrix import zero_filled

_CONTROLS = 1000  # cells that are scored along every response; their median is then known to 0.04 deviations
_MIN_CONTROLS = 20
_SEPARATED = 2.0  # standard deviations of the controls; at less, over 5 % of the responding cells pass for escaped


def escaped_shares(
    matrix: CellMatrix, reference: Reference, guides: GuideChecks, cells: pd.DataFrame, depth: np.ndarray
) -> np.ndarray:
    """Return each guide's share of escaped cells, [guides]. It is NaN where single cells show no clear response.

    Args:
        cells: for each cell, its pseudobulk ``sample``, its ``guide``, a ``hash`` and whether it is a ``control``.
    """
    guide, markers = cells["guide"].to_numpy(), guides.markers
    controls = np.sort(cells["hash"][cells["control"]].nsmallest(_CONTROLS).index.to_numpy())
    shares = np.full(len(guides.table), np.nan)
    if not markers.nnz or len(controls) < _MIN_CONTROLS:
        return shares
    comparison, stratum = guides.comparison[guide], reference.stratum[cells["sample"].to_numpy()]
    own, of_controls = _sums(matrix, markers, comparison, controls)
    unperturbed = markers @ np.nan_to_num(reference.levels).T  # [comparisons, strata]
    own = own / np.where(guide >= 0, depth, 1) - unperturbed[comparison, stratum]
    of_controls = of_controls / depth[controls, None] - unperturbed[:, stratum[controls]].T
    spread = np.where(np.diff(markers.indptr) > 0, of_controls.std(0), np.nan).clip(min=1e-12)
    score = (own - np.median(of_controls, axis=0)[comparison]) / spread[comparison]
    scored = pd.DataFrame({"guide": guide, "comparison": comparison, "score": score, "escaped": 2.0 * (score < 0)})
    scored = scored[(guide >= 0) & ~np.isnan(score)]
    whole = scored.groupby("comparison")[["score", "escaped"]].transform("mean")
    clear = (whole["score"] >= _SEPARATED * (1 - whole["escaped"])) & (whole["escaped"] < 1)
    by_guide = scored[clear].groupby("guide")["escaped"].mean().clip(upper=1)
    shares[by_guide.index] = by_guide
    return shares


def _sums(
    matrix: CellMatrix, markers: sparse.csr_array, comparison: np.ndarray, controls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sum each cell's values with the weights of its own comparison, and those of the ``controls`` with all."""
    has_markers, marker_genes = np.diff(markers.indptr)[comparison] > 0, np.unique(markers.indices)

    def of_block(block: CellBlock) -> tuple[np.ndarray, np.ndarray, np.ndarray, sparse.csr_array]:
        values, scored = zero_filled(block.values), np.flatnonzero(has_markers[block.rows])
        runs = np.array_split(scored, 1 + len(scored) // values.shape[0])  # so that no copy is larger than the block
        sums = [values[block.cells[run]].multiply(markers[comparison[block.rows[run]]]).sum(axis=1) for run in runs]
        _, in_block, among_controls = np.intersect1d(block.rows, controls, assume_unique=True, return_indices=True)
        return block.rows[scored], np.concatenate(sums), among_controls, values[block.cells[in_block]][:, marker_genes]

    of_cells, control_values = np.zeros(len(comparison)), np.zeros((len(controls), len(marker_genes)))
    for rows, sums, among_controls, values in matrix.map_blocks(of_block):
        of_cells[rows] += sums
        control_values[among_controls] += values.toarray()
    of_controls = markers[:, marker_genes] @ control_values.T  # [comparisons, controls]
    return of_cells, of_controls.T

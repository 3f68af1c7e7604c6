"""Build a Dataset from single cells: one pseudobulk sample for each perturbation, batch and time point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.cells.layout import lay_out
from rids_torch.data.cells.matrix import CellMatrix
from rids_torch.data.cells.pooling import Pools, cell_depths, pool_cells, without_empty_genes
from rids_torch.data.cells.reference import against_other_cells
from rids_torch.data.dataset import Dataset
from rids_torch.de.cell_confounders import confounding_columns
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.layout.scale.cells import in_log1p_range, scan_cells, shared_log1p_base, shared_scale
from rids_torch.propose.multiplicity import one_target_a_row
from rids_torch.propose.proposal import Proposal
from rids_torch.propose.single_cells import cell_sheet, likely_doublets
from rids_torch.propose.time_course_modes import infer_modes, informative_samples
from rids_torch.sheet.conditions import CONTROL, Condition, Perturbation
from rids_torch.sheet.schema import COLUMNS, strata
from rids_torch.sheet.table import PERTURBATION_KEYS, design_table, perturbation_labels


def pseudobulk_dataset(
    matrices: list[Matrix],
    genes: list[str],
    gene_indices: list[np.ndarray],
    labelled: Proposal,
    options: ReadOptions,
    notes: list[str],
) -> Dataset:
    """Aggregate the cells into pseudobulk samples and their pseudo-replicates, infer the modes, and check the guides.

    The values are streamed: one pass for the scale and each cell's depth, one for all sums, and one for the escapes.
    """
    scans = [scan_cells(matrix, options.scale) for matrix in matrices]
    scale = shared_scale(scans, matrices, options.scale, notes)
    depth, usable = cell_depths(np.concatenate([scan.depth for scan in scans]), labelled.codes >= 0, scale, notes)
    samples, cell_of_row = one_target_a_row(labelled, notes)
    used = usable[cell_of_row]
    covariates = samples.factors.loc[np.flatnonzero(used), list(samples.covariates)]
    layout = lay_out(cell_sheet(samples, used, options, notes), covariates, len(genes), notes)
    matrix = CellMatrix(matrices, gene_indices, len(genes), cell_of_row)
    pools = pool_cells(matrix, layout, depth[cell_of_row], scale)

    first, pool_of_cell = layout.first_cells, layout.cells["sample"]
    table = layout.table(samples.table(first, samples.metadata["label"].to_numpy()[first], layout.batches))
    notes.append(pools.note(int(usable.sum()), timed=samples.timing["time"].iloc[first].notna().any()))
    sheet = samples.sheet(first, table, _conditions(pools, genes, samples, first, table, notes), notes)
    data = pools.dataset(genes, sheet, shared_log1p_base(scans, matrices) if scale == "log" else None)
    unused = samples.factors.drop(columns=[*COLUMNS, *samples.covariates], errors="ignore")
    notes.extend(confounding_columns(data, unused, pool_of_cell, matrix, pools.cell_depth))
    if samples is not labelled:
        data = against_other_cells(data)
    data = without_empty_genes(data, notes)
    read_as = _read_as(data, pool_of_cell) if samples is labelled else _read_as_combinations(data, labelled)
    return replace(data, cell_design=_cell_design(labelled.metadata, read_as))


def _conditions(
    pools: Pools, genes: list[str], samples: Proposal, first_cells: np.ndarray, table: pd.DataFrame, notes: list[str]
) -> tuple[Condition, ...]:
    """Return each pseudobulk sample's targets with their modes."""
    targets = [samples.targets[code] for code in samples.codes[first_cells]]
    timing, batches = samples.timing.iloc[first_cells], np.array(strata(table), dtype=object)
    log1p = pools.scale == "log" and in_log1p_range(pools.values)
    informative = informative_samples(targets, batches, timing)
    informative &= ~likely_doublets(targets, pools.sizes, informative)
    values, log = np.expm1(pools.values) if log1p else pools.values, pools.scale in ("log", "logfc") and not log1p
    return infer_modes(values, genes, targets, batches, timing, informative, notes, log=log, screen=True)


def _read_as(data: Dataset, groups: pd.Series) -> pd.DataFrame:
    """Return each cell's perturbation and mode, which are empty if it is unused."""
    return design_table(data.design).filter(PERTURBATION_KEYS).reindex(groups, fill_value="").reset_index(drop=True)


def _read_as_combinations(data: Dataset, labelled: Proposal) -> pd.DataFrame:
    """Return the same for cells that count for several samples."""
    modes = dict(target for condition in data.conditions for target in condition)
    conditions = [
        tuple(Perturbation(gene, mode or modes.get(gene, "knockout")) for gene, mode in targets)
        for targets in labelled.targets
    ]
    table = perturbation_labels(labelled.dosed(conditions, range(len(conditions))))
    return table.replace({"perturbation": {"": CONTROL}}).reindex(labelled.codes, fill_value="").reset_index(drop=True)


def _cell_design(metadata: pd.DataFrame, read_as: pd.DataFrame) -> pd.DataFrame:
    """Return what each label was read as. If a design gave each cell its label, the cells are listed instead."""
    if metadata["listed"].any() and not metadata["by_label"].any():
        stated = metadata.filter(["batch", "lane", "guide", "context", "unit"])
        return pd.concat([metadata["name"].rename("sample"), read_as, stated.loc[:, stated.any()]], axis=1)
    labels = metadata["sheet_key" if metadata["by_label"].any() else "label"].rename("sample")
    stated = metadata[["context", "unit", "batch"]]
    table, used = read_as.join(stated.loc[:, stated.any()]), read_as["perturbation"] != ""
    # What differs among the cells of a label stays with the cells, since a column of the sheet would overrule it.
    varies = table[used].groupby(labels).nunique().max() > 1
    columns = [name for name in table if name == "perturbation" or not varies[name]]
    by_label = pd.concat([table[used], table[~used]]).groupby(labels)
    return by_label[columns].first().assign(cells=by_label.size()).reset_index()

"""Build a Dataset from single cells: one pseudobulk sample for each perturbation, batch and time point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.cells.matrix import CellMatrix
from rids_torch.data.cells.pooling import Pools, pool_cells
from rids_torch.data.cells.pseudo_replicates import assign_pseudo_replicates, cell_hashes, pseudo_replicate_dataset
from rids_torch.data.cells.reference import against_other_cells
from rids_torch.data.dataset import Dataset, Scale
from rids_torch.de.cell_confounders import confounding_columns
from rids_torch.errors import InputError
from rids_torch.io.formats.limits import check_size
from rids_torch.io.formats.matrix import Matrix
from rids_torch.io.formats.options import ReadOptions
from rids_torch.io.layout.scale.cells import in_log1p_range, scan_cells, shared_log1p_base, shared_scale
from rids_torch.propose.lanes import CellLayout, lay_out
from rids_torch.propose.multiplicity import one_target_a_row
from rids_torch.propose.proposal import Proposal
from rids_torch.propose.single_cells import likely_doublets
from rids_torch.propose.time_course_modes import control_mask, infer_modes, informative_samples
from rids_torch.sheet.conditions import Condition, Perturbation
from rids_torch.sheet.schema import COLUMNS, ONE_BATCH, strata
from rids_torch.sheet.table import PERTURBATION_KEYS, design_table, perturbation_labels
from rids_torch.wording import count, examples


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
    depth, usable = _depths(np.concatenate([scan.depth for scan in scans]), labelled.codes >= 0, scale, notes)
    samples, cell_of_row = one_target_a_row(labelled, notes)
    layout = lay_out(samples, usable[cell_of_row], len(genes), options, notes)
    cells, first_cells = _group_cells(samples, layout)
    check_size(
        f"the table of {len(first_cells):,} pools and {len(genes):,} genes",
        len(first_cells) * len(genes),
        "values",
        "pool across batches with --batch none, or keep fewer genes",
    )
    matrix = CellMatrix(matrices, gene_indices, len(genes), cell_of_row)
    assignment = assign_pseudo_replicates(cells, len(genes))
    pools = pool_cells(matrix, cells, depth[cell_of_row], assignment, layout.lanes, scale)

    table = _pseudobulk_sheet(samples, layout, cells["sample"].to_numpy(), first_cells)
    timing, sizes = samples.timing.iloc[first_cells], np.bincount(cells["sample"] + 1)[1:]
    grouped_by = "perturbation, batch and time" if timing["time"].notna().any() else "perturbation and batch"
    notes.append(
        f"Pooled {count(int(usable.sum()), 'cell')} by {grouped_by}, {sizes.min():,} to {sizes.max():,} in a "
        f"pool (median {np.median(sizes):,.0f})."
    )
    conditions = _conditions(pools, genes, samples, first_cells, table, sizes, scale, notes)
    data = Dataset(
        tuple(genes),
        pools.values,
        samples.sheet(first_cells, table, conditions, notes),
        scale,
        pools.variance,
        log1p_base=shared_log1p_base(scans, matrices) if scale == "log" else None,
        depth=pools.depth,
        cells=sizes,
    )
    unused = samples.factors.drop(columns=[*COLUMNS, *samples.covariates], errors="ignore")
    notes.extend(confounding_columns(data, unused, cells["sample"], matrix, pools.cell_depth))
    data = replace(data, guide_table=pools.guide_table(data))
    if assignment is not None and pools.replicate_means is not None:
        data = replace(data, parts=pseudo_replicate_dataset(data, assignment, pools.replicate_means, pools.cell_depth))
    if samples is not labelled:
        data = against_other_cells(data)
    data = _without_empty_genes(data, notes)
    read_as = _read_as(data, cells["sample"]) if samples is labelled else _read_as_combinations(data, labelled)
    return replace(data, cell_design=_cell_design(labelled.metadata, read_as))


def _depths(totals: np.ndarray, labelled: np.ndarray, scale: Scale, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's depth, which is 1 on average, and a mask of the cells that can be used."""
    if scale != "counts":
        return np.ones(len(totals)), labelled
    usable = labelled & (totals > 0)
    if not usable.any():
        raise InputError("no labelled cell has any counts; check --layer")
    if empty := int((labelled & ~usable).sum()):
        notes.append(f"Left out {count(empty, 'cell')} without any counts.")
    return totals / totals[usable].mean(), usable


def _group_cells(samples: Proposal, layout: CellLayout) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the table of cells that ``pool_cells`` describes, and each pseudobulk sample's first cell."""
    metadata, keys = samples.metadata, layout.keys
    # Without a column of guides, the labels stand for them where a perturbation has several.
    several_labels = metadata["label"].groupby(samples.codes).transform("nunique") > 1
    names = metadata["guide"].fillna("") if "guide" in metadata else metadata["label"].where(several_labels, "")

    def numbered(by: pd.DataFrame) -> pd.Series:
        return by.groupby(list(by), sort=False, dropna=False).ngroup().reindex(metadata.index, fill_value=-1)

    sample, guide = numbered(keys), numbered(keys[["code", "context"]].assign(name=names))
    first_cells = keys.index.to_numpy()[np.unique(sample[keys.index], return_index=True)[1]]
    controls = control_mask([samples.targets[code] for code in samples.codes[first_cells]], keys.loc[first_cells])
    cells = pd.DataFrame({"sample": sample, "code": samples.codes, "guide": guide, "name": names})
    return cells.assign(control=np.append(controls, False)[sample], hash=cell_hashes(metadata["name"])), first_cells


def _pseudobulk_sheet(
    samples: Proposal, layout: CellLayout, groups: np.ndarray, first_cells: np.ndarray
) -> pd.DataFrame:
    """Return the sheet of the pseudobulk samples. A numeric covariate is the mean over a sample's cells."""
    labels, batches = samples.metadata["label"].to_numpy()[first_cells], layout.keys["batch"][first_cells].to_numpy()
    sheet = samples.table(first_cells, labels, batches).filter([*COLUMNS, *layout.covariates]).assign(control="")
    cells = samples.factors[list(layout.covariates)].select_dtypes("number")
    sheet[list(cells)] = cells.groupby(groups[cells.index]).mean().reindex(sheet.index)
    fields = sheet[["label", "context", "batch", "unit"]].replace({"batch": {ONE_BATCH: ""}})
    names = pd.Series([", ".join(filter(None, row)) for row in fields.to_numpy()])
    copies = names.groupby(names).cumcount() + 1
    return sheet.assign(sample=names.mask(names.duplicated(keep=False), names + " (" + copies.astype(str) + ")"))


def _conditions(
    pools: Pools,
    genes: list[str],
    samples: Proposal,
    first_cells: np.ndarray,
    sheet: pd.DataFrame,
    sizes: np.ndarray,
    scale: Scale,
    notes: list[str],
) -> tuple[Condition, ...]:
    """Return each pseudobulk sample's targets with their modes."""
    targets = [samples.targets[code] for code in samples.codes[first_cells]]
    timing, batches = samples.timing.iloc[first_cells], np.array(strata(sheet), dtype=object)
    log1p = scale == "log" and in_log1p_range(pools.values)
    informative = informative_samples(targets, batches, timing)
    informative &= ~likely_doublets(targets, sizes, informative)
    values, log = np.expm1(pools.values) if log1p else pools.values, scale in ("log", "logfc") and not log1p
    return infer_modes(values, genes, targets, batches, timing, informative, notes, log=log, screen=True)


def _without_empty_genes(data: Dataset, notes: list[str]) -> Dataset:
    if (present := ~np.isnan(data.values).all(axis=0)).all():
        return data
    notes.append(f"Left out genes without any value: {examples(np.array(data.genes)[~present])}.")
    return data.select_genes(np.flatnonzero(present))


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
    table = perturbation_labels(labelled.dosed(conditions, range(len(conditions)))).replace(
        {"perturbation": {"": "control"}}
    )
    return table.reindex(labelled.codes, fill_value="").reset_index(drop=True)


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

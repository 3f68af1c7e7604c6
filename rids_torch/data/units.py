"""Experimental units: merge the rows that are no independent replicates, and pair the units that span perturbations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rids_torch.data.dataset import Dataset
from rids_torch.sheet.schema import ONE_BATCH, model_matrix
from rids_torch.stats import group_sums, safe_divide

_BLOCK = "unit (as a block)"  # the name of that covariate


def independent_samples(data: Dataset) -> Dataset:
    """Return a row for each unit, perturbation, context and time, like edgeR's ``sumTechReps``.

    A unit that holds several perturbations becomes a block, so that they are compared within it.
    """
    units = data.sheet["unit"]
    if not units.any():
        return data
    alone = np.where(units == "", np.arange(len(units)), -1)
    keys = data.timing().assign(condition=pd.factorize(pd.Series(data.conditions))[0], alone=alone)
    keys = keys.join(data.sheet[["unit", "context"]])
    groups = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    if groups.max() + 1 < len(groups):
        data = _with_mean_covariates(merge_samples(data, groups), data, groups)
    return _with_blocks(data)


def merge_samples(data: Dataset, groups: np.ndarray) -> Dataset:
    """Merge the samples of each group, numbered from 0: sum their counts, or average other values.

    A merged sample has the annotations of its first member. Pseudo-replicates are dropped.
    """
    count = groups.max() + 1
    weight = next((size for size in (data.depth, data.cells) if size is not None), np.ones(len(groups)))[:, None]
    total = group_sums(weight * ~np.isnan(data.values), groups, count)
    variance = data.variance
    if variance is not None:
        variance = safe_divide(group_sums(weight**2 * np.nan_to_num(variance), groups, count), total**2, np.nan)
    return replace(
        replace(data, parts=None).select(np.unique(groups, return_index=True)[1]),
        values=safe_divide(group_sums(weight * np.nan_to_num(data.values), groups, count), total, np.nan),
        variance=variance,
        depth=None if data.depth is None else np.bincount(groups, data.depth),
        cells=None if data.cells is None else np.bincount(groups, data.cells).astype(int),
        guides=None,
    )


def _with_mean_covariates(merged: Dataset, data: Dataset, groups: np.ndarray) -> Dataset:
    """Name each merged sample after its unit, and give it the mean of its members' covariates.

    Where members differ in a category, such as the batch, it becomes a number for each level: the fraction in it.
    """
    sheet, covariates = merged.sheet.copy(), list(merged.covariates)
    sheet["sample"] = sheet["sample"].mask(np.bincount(groups) > 1, sheet["unit"])
    for name in ("batch", *data.covariates):
        if data.sheet[name].groupby(groups).nunique().max() == 1:
            continue
        fractions = model_matrix(data.sheet[[name]]).groupby(groups).mean()
        levels = [f"{name} ({number + 1})" for number in range(fractions.shape[1])]
        sheet[levels] = fractions.to_numpy()
        covariates = [*(other for other in covariates if other != name), *levels]
        if name == "batch":
            sheet["batch"] = ONE_BATCH
    return replace(merged, design=replace(merged.design.with_table(sheet), covariates=tuple(covariates)))


def _with_blocks(data: Dataset) -> Dataset:
    """Turn the units that hold several perturbations into blocks. Their rows are then independent."""
    sheet = data.sheet
    conditions = pd.Series(pd.factorize(pd.Series(data.conditions))[0])
    paired = (conditions.groupby(sheet["unit"]).transform("nunique") > 1) & (sheet["unit"] != "")
    if not paired.any():
        return data
    has_control = pd.Series(data.controls).groupby([sheet["unit"], sheet["context"]]).transform("any")
    if sheet["batch"].nunique() == 1 and (paired & has_control).all():  # then they can be batches, which is faster
        return replace(data, design=data.design.assign(batch=sheet["unit"], unit=""), parts=None)
    sheet = sheet.assign(**{_BLOCK: sheet["unit"].where(paired, "")}, unit=sheet["unit"].mask(paired, ""))
    design = replace(data.design.with_table(sheet), covariates=(*data.covariates, _BLOCK))
    return replace(data, design=design, parts=None)

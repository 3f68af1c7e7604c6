"""Convert between a study and the tensors that a fitted network trains on."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.data.dataset import Dataset
from rids_torch.de.contexts import across_contexts
from rids_torch.de.estimate import estimate_effects
from rids_torch.errors import InputError
from rids_torch.sheet.table import design_table
from rids_torch.training.scaled_data import ScaledData, scale_data, typical_depth
from rids_torch.wording import examples


class _Triple(NamedTuple):
    levels: Tensor
    clamps: Tensor
    weights: Tensor


class StudyTensors(_Triple):
    """A study as tensors on the network's device. It unpacks into the first three, each [samples, ``Result.genes``].

    Attributes:
        levels: on the network's scale, and all finite.
        clamps: the level at which a perturbed gene is held; NaN where the gene is free.
        weights: what multiplies each residual; zero where the gene is perturbed or was not measured.
        times: [samples], NaN for a steady state.
        steady: [samples], true for the steady states without a stimulus, which the clamps alone should explain.
        series, contexts, labels: arrays of text, [samples]: the time course and the context, or "", and the
            perturbation, such as "control" or "G1+G7".
    """

    times: Tensor
    steady: Tensor
    series: np.ndarray
    contexts: np.ndarray
    labels: np.ndarray

    def __repr__(self) -> str:
        return f"<StudyTensors: levels, clamps and weights, each of shape {tuple(self.levels.shape)}>"


def aligned(model: FittedModel, data: Dataset) -> Dataset:
    """Put ``data`` into the order of genes and at the depth of ``model``."""
    units, measured = model.units, model.genes[: model.measured]
    columns = pd.Index(data.genes, dtype=object).get_indexer(measured)
    if (columns < 0).any():
        absent = [gene for gene, column in zip(measured, columns, strict=True) if column < 0]
        raise InputError(f"the study lacks {len(absent):,} of the network's genes: {examples(absent)}")
    if unknown := sorted(set(data.perturbed) - set(model.genes)):
        raise InputError(f"the study perturbs genes that the network does not have: {examples(unknown)}")
    if units.logarithmic != (data.scale in ("log", "logfc")):
        fitted_on = "logarithms" if units.logarithmic else "levels that are not logarithms"
        raise InputError(f"the network was fitted on {fitted_on}, but this study's scale is {data.scale}")
    data = data.select_genes(columns)
    return data.rescaled(units.depth / depth) if units.depth and (depth := typical_depth(data)) else data


def scale_study(model: FittedModel, data: Dataset, *, correct: bool) -> ScaledData:
    """Put ``aligned`` data on the scale of ``model``. ``correct`` goes to ``scale_data``."""
    units = model.units
    measured_units = replace(units, low=units.low[: model.measured], span=units.span[: model.measured])
    return scale_data(
        data,
        across_contexts(estimate_effects(data)),
        measured_units,
        correct=correct,
        unmeasured=model.genes[model.measured :],
    )


def study_tensors(model: FittedModel, study: ScaledData, data: Dataset) -> StudyTensors:
    """Return the levels, clamps and residual weights of a scaled study, with what its ``data`` say of each sample."""
    clamps = np.where(study.perturbed, study.levels, np.nan)
    weights = study.known * np.sqrt(study.precision)[:, None]
    tensors, timing = StudyTensors(*map(model.tensor, (study.levels, clamps, weights))), data.timing()
    tensors.times, tensors.steady = (
        model.tensor(timing["time"].to_numpy()),
        model.tensor(~data.timed & ~data.disturbed) > 0,
    )
    texts = timing["series"], data.sheet["context"], design_table(data.design)["perturbation"]
    tensors.series, tensors.contexts, tensors.labels = (column.to_numpy(dtype=object) for column in texts)
    return tensors


def to_table(model: FittedModel, levels: Tensor) -> pd.DataFrame:
    """Convert levels on the network's scale to a table of the measured genes, in the input's units."""
    if not isinstance(levels, Tensor) or levels.ndim not in (1, 2) or levels.shape[-1] != len(model.genes):
        got = f"shape {tuple(levels.shape)}" if isinstance(levels, Tensor) else type(levels).__name__
        raise InputError(f"levels must be a tensor of [samples, {len(model.genes)} genes], not {got}")
    values = model.units.to_value(torch.atleast_2d(levels).detach().cpu().double().numpy())
    return pd.DataFrame(values[:, : model.measured], columns=list(model.genes[: model.measured]))

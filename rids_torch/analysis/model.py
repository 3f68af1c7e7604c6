"""A fitted network, with what it takes to predict and plan in the input's units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.data.scaling import Units
from rids_torch.nn.network import Network
from rids_torch.stats import signal_share
from rids_torch.training.scaled_data import ScaledData

NOTICEABLE = 2.5  # standard errors


@dataclass(frozen=True, eq=False)
class FittedModel:
    """Levels are on the network's scale, and every array's last axis lists ``genes``.

    Attributes:
        genes: the measured genes, then the perturbed ones that were not measured.
        control: the unperturbed levels.
        noise: the standard deviation of one sample.
        perturbed: true for the genes that some sample perturbs.
        single_genes: [singles], the gene of each perturbation that was observed alone.
        single_changes: [singles, genes], the change that it brought, its own gene's included.
        single_errors: [singles], the standard error of those changes, in units of ``noise``.
        anchored: whether its equations are corrected to those changes, as befits a network that was trained gene by
            gene alone.
        doubts: where edges have chances, the source, target, weight on h, chance and variance of the doubtful ones.
    """

    network: Network
    genes: tuple[str, ...]
    measured: int
    units: Units
    control: np.ndarray
    noise: np.ndarray
    perturbed: np.ndarray
    single_genes: np.ndarray
    single_changes: np.ndarray
    single_errors: np.ndarray
    anchored: bool = True
    doubts: pd.DataFrame | None = None

    @cached_property
    def clean_changes(self) -> np.ndarray:
        """``single_changes``, with those that noise could explain shrunk away; the perturbed gene keeps its own."""
        kept = signal_share(self.single_changes / (self.single_errors[:, None] * self.noise), NOTICEABLE)
        kept[np.arange(len(kept)), self.single_genes] = 1
        return self.single_changes * kept

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values).to(self.network.A)


def fitted_model(network: Network, scaled: ScaledData, *, anchored: bool) -> FittedModel:
    """Also holds each unmeasured gene at its control level, 1, for no equation tells its basal rate."""
    network.basal_rate.data[scaled.measured :] = 1
    compared, index = scaled.contrasts, scaled.index
    singles = [row for row, condition in enumerate(compared.conditions) if len(condition) == 1]
    genes = np.array([index[compared.conditions[row][0].gene] for row in singles], dtype=np.int64)
    changes = np.nan_to_num(compared.change[singles]).astype(np.float32)
    errors = compared.error[singles]
    for place, (change, row, gene) in enumerate(zip(changes, singles, genes, strict=True)):
        samples = [condition == compared.conditions[row] for condition in scaled.conditions]
        change[gene] = scaled.levels[samples, gene].mean() - compared.control[gene]
        # A test must allow for a response of all genes being a fault of the sample; a prediction is better not to.
        errors[place] = min(errors[place], np.sqrt(2 / scaled.precision[samples].sum()))
    return FittedModel(
        network=network,
        genes=scaled.genes,
        measured=scaled.measured,
        units=scaled.units,
        control=compared.control,
        noise=compared.noise,
        perturbed=scaled.perturbed.sum(0) > 0,
        single_genes=genes,
        single_changes=changes,
        single_errors=errors,
        anchored=anchored,
    )

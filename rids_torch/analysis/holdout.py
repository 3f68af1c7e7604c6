"""How well perturbations that the fit never saw are predicted: a test that needs no gold standard."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rids_torch.analysis.check import describe
from rids_torch.analysis.fitted import Fitted
from rids_torch.analysis.prediction import settle
from rids_torch.errors import InputError
from rids_torch.evidence.frame import ASSUMED
from rids_torch.evidence.robust import mean
from rids_torch.study.dataset import Condition, Dataset


def choose_held_out(data: Dataset, seed: int) -> list[Condition]:
    """A fifth of the conditions. Those that alone tell of an unmeasured gene stay, for nothing else predicts it."""
    conditions = sorted({condition for condition in data.conditions if condition})
    measured, alone = set(data.genes), {condition[0].gene for condition in conditions if len(condition) == 1}
    free = [c for c in conditions if all(p.gene in measured or (len(c) > 1 and p.gene in alone) for p in c)]
    if len(conditions) < 3 or not free:
        raise InputError(
            f"--holdout needs 3 or more perturbations, one of them of a measured gene; there are {len(conditions)}, "
            f"and {len(free)} could be held out"
        )
    count = max(1, round(len(conditions) / 5))
    return [free[place] for place in sorted(np.random.default_rng(seed).permutation(len(free))[:count])]


def held_out_errors(model: Fitted, data: Dataset, held_out: list[Condition]) -> pd.DataFrame:
    """A row per condition: the mean squared error over its unclamped genes, and that of predicting no change.

    Both are in the input's units, and both are shifted by how far the sample's batch lies from the study's controls.
    A prediction that diverged is scored as no change.
    """
    index, genes, batches = {gene: i for i, gene in enumerate(model.genes)}, model.measured, np.array(data.batches)
    control, values = model.units.to_value(model.control)[:genes], data.values.copy()
    overall = mean(data.values, data.controls * 1.0)
    for batch in set(batches[data.controls]):
        values[batches == batch] -= np.nan_to_num(
            mean(data.values, (data.controls & (batches == batch)) * 1.0) - overall
        )
    clamp, observed = np.full((len(held_out), len(index)), np.nan), np.empty((len(held_out), genes))
    for row, condition in enumerate(held_out):
        samples = np.array([other == condition for other in data.conditions]) * 1.0
        observed[row] = mean(values, samples)
        seen = model.units.to_level(np.pad(mean(data.values, samples), (0, len(index) - genes), constant_values=np.nan))
        for gene, mode in condition:
            assumed = mode == "knockout" or np.isnan(seen[index[gene]])
            clamp[row, index[gene]] = ASSUMED[mode] * model.control[index[gene]] if assumed else seen[index[gene]]
    rest = settle(model, clamp.clip(min=0))
    predicted = model.units.to_value(rest.x.cpu().double().numpy())[:, :genes]
    predicted[rest.diverged.cpu().numpy()] = control
    observed[~np.isnan(clamp[:, :genes])] = np.nan
    errors = {"error": predicted - observed, "no_change": control - observed}
    table = {name: mean(error.T**2, np.ones(genes)) for name, error in errors.items()}
    return pd.DataFrame({"condition": map(describe, held_out), **table, "settled": rest.settled.cpu().numpy()})

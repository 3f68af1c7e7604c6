"""Which samples are tested, and what tells their noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rids_torch.data.dataset import Dataset, perturbed_mask
from rids_torch.de.design import Layout
from rids_torch.de.observations import FEWEST_OTHERS, Observations

_EXACT = 1e6  # the weight of a value without noise: far above that of any group of samples


def noise_source(data: Dataset) -> tuple[Dataset, str]:
    """The samples to test, and the best measure of noise that they offer."""
    if _replicated(data):
        return data, "replicates"
    if data.parts is not None and _replicated(data.parts):
        mostly_guided = 2 * sum(map(bool, data.parts.guides or ())) >= len(data.parts.conditions)
        return data.parts, "guides" if mostly_guided else "split pools"
    perturbations = len(set(data.conditions) - {()})
    return data, "other perturbations" if perturbations >= FEWEST_OTHERS else "other genes"


def _replicated(samples: Dataset) -> bool:
    """Replicates serve where they give a degree of freedom for every other perturbation."""
    layout = Layout.of(samples.conditions, samples.batches)
    freedom = layout.freedom(~zero_references(samples)[:, None])[0]
    return bool(freedom >= max((len(layout.conditions) - 1) / 2, 1))


def leans(source: str) -> bool:
    """Whether the noise is told by the changes themselves, most of which are null."""
    return source in ("other perturbations", "other genes")


def zero_references(data: Dataset) -> np.ndarray:
    """[samples], true for the controls among fold changes that are zero by definition, and so measure nothing."""
    if data.scale != "logfc":
        return np.zeros(len(data.conditions), bool)
    return data.controls & ~np.nan_to_num(data.values).any(1)


def against_zero(data: Dataset, source: str) -> bool:
    """Fold changes without a measured control are tested against zero. A screen has a better reference in itself."""
    measured_controls = data.controls & ~zero_references(data)
    return data.scale == "logfc" and not measured_controls.any() and source != "other perturbations"


def observations(data: Dataset, source: str) -> Observations:
    layout, present = Layout.of(data.conditions, data.batches), ~np.isnan(data.values)
    measured = present & ~zero_references(data)[:, None]
    tells_noise = measured & ~perturbed_mask(data.conditions, data.genes)
    values = np.where(present, data.values, 0.0)
    if (data.scale in ("counts", "linear") or data.log1p_base is not None) and not leans(source):
        # Replicates that all detect nothing agree whatever the noise.
        tells_noise &= (layout.by_condition(values) > 0)[layout.condition]
    observed = Observations(layout, values, present * data.precision[:, None], tells_noise)
    return _with_exact_zeros(observed) if against_zero(data, source) else observed


def _with_exact_zeros(observed: Observations) -> Observations:
    layout, batches = observed.layout, np.arange(len(observed.layout.batches))
    zeros = np.zeros((len(batches), observed.values.shape[1]))
    return Observations(
        replace(layout, condition=np.append(layout.condition, 0 * batches), batch=np.append(layout.batch, batches)),
        np.vstack([observed.values, zeros]),
        np.vstack([observed.weights, zeros + _EXACT]),
        np.vstack([observed.tells_noise, zeros.astype(bool)]),
    )

"""Log expression profiles of the samples, on which their quality is judged, and what the design leaves of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rids_torch.data.dataset import Dataset
from rids_torch.de.covariates import CovariateFit
from rids_torch.de.design import Design
from rids_torch.de.least_squares import fit_least_squares
from rids_torch.de.observations import ModelFit, Observations
from rids_torch.de.variance_source import full_design
from rids_torch.stats import mean

MIN_GENES = 50  # with fewer, the distances between samples are too noisy to flag any
MAX_SAMPLES = 2000  # the work grows with their square; more bulk samples than that are no single study
_PROFILE_GENES = 2000  # the highest, which are measured best
_BACKGROUND = 0.1  # of a gene's mean, added to linear values so that noise around zero stays small


def log_profiles(data: Dataset, n_genes: int = _PROFILE_GENES) -> tuple[np.ndarray, np.ndarray]:
    """Return the centred log2 levels of the highest genes, [samples, genes], 0 where missing, and those genes."""
    genes = highest_genes(data, n_genes)
    return centred_logs(data, genes), genes


def highest_genes(data: Dataset, n_genes: int) -> np.ndarray:
    """Return the indices of so many genes, the highest first. Fold changes hide the level, so they go by name."""
    level = np.nan_to_num(mean(data.values, np.ones(len(data.values))), nan=-np.inf)
    return np.lexsort((data.genes, np.zeros_like(level) if data.scale == "logfc" else -level))[:n_genes]


def centred_logs(data: Dataset, genes: np.ndarray) -> np.ndarray:
    """Return the centred log2 levels of some genes, [samples, genes], 0 where missing."""
    values, alike = data.values[:, genes], np.ones(len(data.values))
    logs = _to_log2(data, values, mean(values, alike))
    return np.nan_to_num(logs - mean(logs, alike))


def _to_log2(data: Dataset, values: np.ndarray, level: np.ndarray) -> np.ndarray:
    if data.scale in ("log", "logfc"):
        return values
    background = np.where(level > 0, _BACKGROUND * level, 1.0)
    return np.log2(values + (np.minimum(background, 1) if data.scale == "counts" else background))


def distances(profiles: np.ndarray) -> np.ndarray:
    """Return the mean squared differences between samples, [samples, samples]."""
    gram = profiles @ profiles.T / profiles.shape[1]
    return gram.diagonal()[:, None] + gram.diagonal() - 2 * gram


def counting_noise(data: Dataset, genes: np.ndarray) -> np.ndarray:
    """Return the distance that Poisson noise alone puts between two samples, [samples, samples]; 0 without counts."""
    if data.scale != "counts" or data.depth is None:
        return np.zeros((len(data.values),) * 2)
    values = np.nan_to_num(data.values[:, genes])
    variance = (values / (values + 1) ** 2).mean(1) / data.depth / np.log(2) ** 2
    return variance[:, None] + variance


def fit_profiles(design: Design, profiles: np.ndarray) -> ModelFit:
    """Fit the design to complete, equally weighted columns [samples, any]."""
    return fit_least_squares(Observations(design, profiles, np.ones(profiles.shape), np.ones(profiles.shape, bool)))


def without_covariates(data: Dataset) -> Dataset:
    """Subtract what the covariates explain from the log values, as limma's ``removeBatchEffect`` does."""
    design = full_design(data)
    if not design.covariates.size:
        return data
    level = np.nan_to_num(mean(data.values, np.ones(len(data.values))))
    logs = _to_log2(data, data.values, level)
    observed = Observations(design, np.nan_to_num(logs), 1.0 * ~np.isnan(logs), ~np.isnan(logs))
    slopes = [CovariateFit(design, observed.weights[:, at]).solve(observed.values[:, at])[2] for at in observed.blocks]
    shift = design.covariates @ np.hstack(slopes)
    return replace(data, values=data.values - shift if data.scale in ("log", "logfc") else data.values / 2**shift)

"""The features of each gene, of each regulator and of the whole study. ``classifier/feature_table.py`` lists them."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.de.estimate import Effects
from rids_torch.features.coexpression import Profiles
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.fit import Regression
from rids_torch.features.shortlist import Shortlist
from rids_torch.features.time_courses import TimeSteps
from rids_torch.runtime.parallel import by_columns
from rids_torch.stats import NORMAL_QUARTILE
from rids_torch.training.equations import Equations
from rids_torch.training.scaled_data import ScaledData

_RESPONSE_THRESHOLD = 3  # standard errors, from which a gene counts as responding; a rule of thumb
_MAX_VALUES = 5_000_000  # from which quantiles are taken
_RESPONSE_FEATURES = ("responder_share", "responders", "specificity", "background")


def assemble_features(
    listed: Shortlist,
    effects: Effects,
    scaled: ScaledData,
    equations: Equations,
    responses: PerturbationResponse,
    regression: Regression,
    profiles: Profiles,
    steps: TimeSteps | None,
) -> EdgeFeatures:
    """Add the node and study features to those of the listed pairs.

    Sizes are given as logarithms, so that the classifier can form their ratios by subtraction.
    """
    tensor, regulators = equations.tensor, equations.regulators
    genes = {name: tensor(values) for name, values in _gene_features(effects, scaled).items()}
    genes["skew"] = profiles.skew
    targets = genes | {name: _log(size) for name, size in listed.target_sizes.items()}
    sources = {name: values[regulators] for name, values in genes.items()}
    sources |= {name: _log(size) for name, size in listed.source_sizes.items()}
    sources |= {name: tensor(values) for name, values in _perturbation_features(scaled, regulators, responses).items()}
    sources["target_share"] = regression.prior.rate.logit()
    study = _study_features(effects, scaled, len(regulators), responses, profiles) | _time_course_features(
        scaled, steps
    )
    study |= {"prior_trust": 0.0} | _response_shape(responses)
    indices = torch.tensor(regulators, device=listed.candidates.device)
    pairs = listed.candidates, listed.allowed, listed.signed, listed.unsigned
    return EdgeFeatures(indices, *pairs, targets, sources, study, profiles.whitened).to(torch.float32)


def _log(size: Tensor) -> Tensor:
    return (size + 0.1).log()


def _gene_features(effects: Effects, scaled: ScaledData) -> dict[str, np.ndarray]:
    contrasts, unmeasured = scaled.contrasts, len(scaled.genes) - scaled.measured
    is_linear = not scaled.units.logarithmic

    def count_responses(change: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return (np.abs(change / contrasts.error[:, None] / noise) > _RESPONSE_THRESHOLD).sum(0)

    responses = by_columns(count_responses, contrasts.change, contrasts.noise)
    spread = by_columns(lambda levels: levels.std(0), scaled.levels)
    # Fold changes do not show how highly a gene is expressed, and their controls lie about zero.
    has_abundance = effects.control.min() >= 0 or effects.control.max() <= 0
    abundance = (pd.Series(effects.control).rank().to_numpy() - 0.5) / scaled.measured - 0.5
    return {
        "measured": np.arange(len(scaled.genes)) < scaled.measured,
        "level": contrasts.control,
        "linear_level": contrasts.control * is_linear,
        "abundance": np.pad(abundance * has_abundance, (0, unmeasured)),
        "noise": np.log(contrasts.noise.clip(1e-3, 1)),
        "signal_to_noise": np.log((spread / contrasts.noise).clip(0.3, 100)),
        "responsiveness": np.log((responses + 0.5) / (len(contrasts.change) + 5)),
    }


def _response_features(response: np.ndarray, specific_squares: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the ``_RESPONSE_FEATURES`` of some perturbed regulators, from their responses [genes, regulators]."""
    response = np.nan_to_num(response)
    responded = np.abs(response) > _RESPONSE_THRESHOLD
    return (
        np.log1p(100 * responded.mean(0)),
        np.log1p(responded.sum(0)),
        specific_squares / ((response**2).sum(0) + 1),
        np.log(np.median(np.abs(response), axis=0) + 0.1),
    )


def _perturbation_features(
    scaled: ScaledData, regulators: np.ndarray, responses: PerturbationResponse
) -> dict[str, np.ndarray]:
    values = by_columns(_response_features, responses.z, responses.specific_squares)
    of_perturbed = dict(zip(_RESPONSE_FEATURES, values, strict=True)) | {"sign_balance": responses.sign_balance}
    features = {name: np.zeros(len(regulators)) for name in of_perturbed}
    for name, feature in of_perturbed.items():
        features[name][responses.columns] = feature
    perturbed = scaled.perturbed[:, regulators]
    alone = perturbed & (scaled.perturbed.sum(1) == 1)[:, None]
    return features | {
        "perturbed": perturbed.any(0),
        "perturbed_alone": alone.any(0),
        "perturbed_samples": np.log1p(perturbed.sum(0)),
    }


def _time_course_features(scaled: ScaledData, steps: TimeSteps | None) -> dict[str, float]:
    return {
        "stimulus_share": float(scaled.disturbed.mean()),
        "time_course_share": float(scaled.timed.mean()),
        "n_time_steps": float(np.log1p(len(steps.elapsed))) if steps else 0.0,
        "time_step_length": float(np.log(np.median(steps.elapsed) / steps.tau)) if steps else 0.0,
    }


def _study_features(
    effects: Effects, scaled: ScaledData, regulators: int, responses: PerturbationResponse, profiles: Profiles
) -> dict[str, float]:
    noise = scaled.contrasts.noise[: scaled.measured]
    features = {
        "n_samples": np.log(len(scaled.levels)),
        "n_regulators": np.log(regulators),
        "perturbed_regulator_share": len(responses.columns) / regulators,
        "perturbed_sample_share": scaled.perturbed.any(1).mean(),
        "log_scale": scaled.units.logarithmic,
        "counts": effects.base_mean is not None,
        "replication": not effects.source.startswith("other"),
        "noise": np.log(np.median(noise).clip(min=1e-4)),
        "response_scale": np.log(responses.width * responses.inflation).clip(max=10),
        "first_component_share": profiles.first_share,
        "effective_components": -np.log(max(profiles.concentration, 1e-6)),
    }
    return {name: float(value) for name, value in features.items()}


def _response_shape(responses: PerturbationResponse) -> dict[str, float]:
    """Describe the responses' tails. Outliers thicken them gradually and everywhere; edges stand apart, and in hubs."""
    z = responses.z
    observed = np.abs(z[(z > 0) | (z < 0)][:: 1 + z.size // _MAX_VALUES])
    if not len(observed):
        return dict.fromkeys(("response_shoulder", "response_tail", "responder_dispersion"), 0.0)
    quartile, middle, shoulder, tail = np.quantile(observed, [0.25, 0.5, 0.85, 0.99])
    threshold = _RESPONSE_THRESHOLD * max(quartile / NORMAL_QUARTILE, 1)
    responders = by_columns(lambda some: (np.abs(some) > threshold).sum(0), z)
    return {
        "response_shoulder": float(np.log(shoulder / middle).clip(max=3)),
        "response_tail": float(np.log(tail / shoulder).clip(max=4)),
        "responder_dispersion": float(np.log((responders.var() + 0.5) / (responders.mean() + 0.5))),
    }

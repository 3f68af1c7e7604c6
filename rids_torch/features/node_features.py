"""What is known of each gene, of each regulator and of the whole study, apart from any one pair."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.de.estimate import Effects
from rids_torch.features.coexpression import Covariation
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.features.perturbation_response import PerturbationResponse
from rids_torch.features.regression.fit import Regression
from rids_torch.features.shortlist import Shortlist
from rids_torch.features.time_courses import TimeSteps
from rids_torch.training.equations import Equations
from rids_torch.training.scaled_data import ScaledData

_MOVED = 3  # standard errors


def assemble_features(
    listed: Shortlist,
    effects: Effects,
    scaled: ScaledData,
    equations: Equations,
    direct: PerturbationResponse,
    regression: Regression,
    together: Covariation,
    courses: TimeSteps | None,
) -> EdgeFeatures:
    """Sizes are given as logarithms, so that the judge can form their ratios by subtraction."""
    tensor, regulators = equations.tensor, equations.regulators
    genes = {name: tensor(fact) for name, fact in _gene_facts(effects, scaled).items()}
    genes["skew"] = together.free.pow(3).sum(1)
    targets = genes | {name: _log(size) for name, size in listed.by_target.items()}
    sources = {name: fact[regulators] for name, fact in genes.items()}
    sources |= {name: _log(size) for name, size in listed.by_source.items()}
    sources |= {name: tensor(fact) for name, fact in _perturbation_facts(scaled, regulators, direct).items()}
    sources["rate"] = regression.prior.rate.logit()
    study = _study_facts(effects, scaled, len(regulators), direct, together) | _time_facts(scaled, courses)
    study["prior trust"] = regression.prior.trust * bool(listed.unsigned["prior"].any())
    positions = torch.tensor(regulators, device=listed.candidates.device)
    pairs = listed.candidates, listed.allowed, listed.signed, listed.unsigned
    return EdgeFeatures(positions, *pairs, targets, sources, study, together.white).to(torch.float32)


def _log(size: Tensor) -> Tensor:
    return (size + 0.1).log()


def _gene_facts(effects: Effects, scaled: ScaledData) -> dict[str, np.ndarray]:
    contrasts, unmeasured = scaled.contrasts, len(scaled.genes) - scaled.measured
    is_linear = not scaled.units.logarithmic
    moved = np.nan_to_num(np.abs(contrasts.change / contrasts.error[:, None] / contrasts.noise)) > _MOVED
    # Fold changes do not tell how high a gene is, and their controls lie about zero.
    told = effects.control.min() >= 0 or effects.control.max() <= 0
    abundance = (pd.Series(effects.control).rank().to_numpy() - 0.5) / scaled.measured - 0.5
    return {
        "measured": np.arange(len(scaled.genes)) < scaled.measured,
        "level": contrasts.control,
        "linear level": contrasts.control * is_linear,
        "abundance": np.pad(abundance * told, (0, unmeasured)),
        "noise": np.log(contrasts.noise.clip(1e-3, 1)),
        "liveliness": np.log((scaled.levels.std(0) / contrasts.noise).clip(0.3, 100)),
        "responsiveness": np.log((moved.sum(0) + 0.5) / (len(moved) + 5)),
    }


def _perturbation_facts(
    scaled: ScaledData, regulators: np.ndarray, direct: PerturbationResponse
) -> dict[str, np.ndarray]:
    response, specific = (np.nan_to_num(direct.planes[name]) for name in ("response", "response_specific"))
    moved, energy = np.abs(response) > _MOVED, (response**2).sum(0) + 1
    own = {
        "breadth": np.log1p(100 * moved.mean(0)),
        "responders": np.log1p(moved.sum(0)),
        "specificity": (specific**2).sum(0) / energy,
        "background": np.log(np.median(np.abs(response), axis=0) + 0.1),
        "lean": direct.lean,
    }
    facts = {name: np.zeros(len(regulators)) for name in own}
    for name, values in own.items():
        facts[name][direct.columns] = values
    perturbed = scaled.perturbed[:, regulators]
    alone = perturbed & (scaled.perturbed.sum(1) == 1)[:, None]
    return facts | {"perturbed": perturbed.any(0), "alone": alone.any(0), "samples": np.log1p(perturbed.sum(0))}


def _time_facts(scaled: ScaledData, courses: TimeSteps | None) -> dict[str, float]:
    return {
        "share of samples under a stimulus": float(scaled.disturbed.mean()),
        "share of samples in time courses": float(scaled.timed.mean()),
        "number of time steps": float(np.log1p(len(courses.elapsed))) if courses else 0.0,
        "length of a time step": float(np.log(np.median(courses.elapsed) / courses.tau)) if courses else 0.0,
    }


def _study_facts(
    effects: Effects, scaled: ScaledData, regulators: int, direct: PerturbationResponse, together: Covariation
) -> dict[str, float]:
    """Their names are those that a warning uses."""
    spectrum, noise = together.spectrum, scaled.contrasts.noise[: scaled.measured]
    facts = {
        "number of samples": np.log(len(scaled.levels)),
        "number of regulators": np.log(regulators),
        "share of regulators perturbed": len(direct.columns) / regulators,
        "share of samples perturbed": scaled.perturbed.any(1).mean(),
        "log scale": scaled.units.logarithmic,
        "counts": effects.abundance is not None,
        "replication": not effects.source.startswith("other"),
        "noise": np.log(np.median(noise).clip(min=1e-4)),
        "size of the responses": np.log(direct.width * direct.sharpness).clip(max=10),
        "share of the variance in one pattern": spectrum[0],
        "number of patterns": -spectrum.square().sum().clamp(min=1e-6).log(),
    }
    return {name: float(value) for name, value in facts.items()}

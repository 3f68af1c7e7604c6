"""Predict steady states under new perturbations."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.experiments import experiments_of
from rids_torch.analysis.indirect import LARGE_Z, learn_indirect_effects
from rids_torch.analysis.model import FittedModel
from rids_torch.data.dataset import Dataset
from rids_torch.errors import InputError
from rids_torch.nn.dynamics import SteadyState, steady_state
from rids_torch.nn.response import evaluate, level_off
from rids_torch.runtime.parallel import parallel_map
from rids_torch.sheet.conditions import PROTEIN_MODES, Mode
from rids_torch.sheet.grammar import parse_label
from rids_torch.stats import MAD_TO_SD, signal_share
from rids_torch.training.scaled_data import ASSUMED, ScaledData

_ROUGHLY = {"tolerance": 1e-3, "max_time": 50}  # steady to far below the noise, for the study's own experiments
_BATCH = 64  # experiments that are integrated at once
# Headroom × noise. It gives a twentieth of the range at usual noise; tried on simulated, DREAM4's and CellBox's pairs.
_HEADROOM_SCALE = 0.003
_AMOUNT = re.compile(r"\s*=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([xX×]?)\s*(?:[+,]|$)")


def with_indirect_effects(model: FittedModel, scaled: ScaledData, data: Dataset) -> FittedModel:
    """Return the model with the study's contexts and doses, and with what its network misses of the experiments."""
    study = experiments_of(scaled, data)
    model = replace(model, doses=study.doses, contexts=study.contexts, context_controls=study.controls)
    if study.doses.empty:
        return model

    @torch.no_grad()
    def network_changes(rows: np.ndarray) -> np.ndarray:
        within = model.within(study.contexts[study.context[rows[0]]])
        steady = _integrate(within, study.held[rows], **_ROUGHLY)
        return np.where(steady.diverged.cpu().numpy()[:, None], 0, steady.x.cpu().numpy() - within.control)

    of_contexts = [np.flatnonzero(study.context == context) for context in np.unique(study.context)]
    batches = [batch for rows in of_contexts for batch in np.array_split(rows, -(-len(rows) // _BATCH))]
    by_network = np.empty_like(study.changes)
    for rows, changes in zip(batches, parallel_map(network_changes, batches), strict=True):
        by_network[rows] = changes
    return replace(model, indirect=learn_indirect_effects(study, by_network, model.noise))


def predict(model: FittedModel, labels: Sequence[str], *, network_only: bool = False) -> pd.DataFrame:
    """Predict the steady state under each label: a row per label and a column per measured gene, in the input's units.

    ``attrs["settled"]`` says for each row whether the system reached a steady state. One that diverged is NaN.
    """
    clamp = np.array([clamp_for(model, label) for label in labels])
    steady = predict_steady_states(model, clamp, network_only=network_only)
    values = model.units.to_value(steady.x.cpu().double().numpy())[:, : model.measured]
    values[steady.diverged.cpu().numpy()] = np.nan
    table = pd.DataFrame(values, pd.Index(labels, name="perturbation"), list(model.genes[: model.measured]))
    table.attrs["settled"] = steady.settled.tolist()
    return table


def clamp_for(model: FittedModel, label: str) -> np.ndarray:
    """Parse a label into a clamp: [genes], each perturbed gene's level, and NaN for the others.

    ``=0.2x`` is a multiple of the control, and ``=3.5`` a value in the input's units.
    """
    if not isinstance(label, str) or not label.strip():
        raise InputError(f"a perturbation is a label such as 'G1+G7' or 'G1=0.2x', not {label!r}")
    index, clamp = {gene: i for i, gene in enumerate(model.genes)}, np.full(len(model.genes), np.nan)
    pieces = [label] if label in index else _AMOUNT.split(label)
    for names, number, times_sign in zip(pieces[::3], [*pieces[1::3], ""], [*pieces[2::3], ""], strict=True):
        targets = parse_label(names, model.genes) if names.strip() else ()
        if number and not targets:
            raise InputError(f"{label!r} gives an amount but no gene; write it as G1=0.2x")
        for position, (gene, mode) in enumerate(targets, 1):
            if gene not in index:
                remedy = "write an amount as =0.2x or =3.5" if "=" in gene else f"they are named like {model.genes[0]}"
                raise InputError(f"{gene!r} in {label!r} is none of the run's {len(index):,} genes; {remedy}")
            if index[gene] >= model.measured and not model.perturbed[index[gene]]:
                raise InputError(f"{gene} was neither measured nor perturbed, so the study cannot say how far it acts")
            if not np.isnan(clamp[index[gene]]):
                raise InputError(f"{label!r} names {gene} twice")
            if number and position == len(targets):
                clamp[index[gene]] = _level(model, index[gene], float(number), bool(times_sign))
            else:
                clamp[index[gene]] = usual_level(model, index[gene], mode)
    return clamp


def usual_level(model: FittedModel, gene: int, mode: Mode | None) -> float:
    """Return the level that a label without an amount stands for.

    A mode means what the study did to the gene in that mode, at its strongest. A bare name is a knockout. But if a
    screen of cells perturbed the gene, it is what the screen did: that leaves some mRNA whether or not it leaves any
    protein, so going further would overshoot what was measured.
    """
    if model.doses is not None and (mode or model.screen):
        tried = model.doses[(model.doses["gene"] == gene) & (model.doses["mode"] == mode if mode else True)]
        here = tried[tried["context"] == model.context]
        tried = here if len(here) else tried
        if len(tried):
            changes = tried["level"] - model.controls[tried["context"], gene]
            change = changes[changes.abs().idxmax()] if mode else changes.min()
            return 0.0 if mode == "knockout" else max(float(model.control[gene] + change), 0.0)
    changes = model.single_changes[model.single_genes == gene, gene]
    if mode is None and model.screen and len(changes):
        return max(float(model.control[gene] + changes.min()), 0.0)
    return _level(model, gene, ASSUMED[mode or "knockout"], True)


def assumed_level(model: FittedModel, gene: int, mode: Mode) -> float:
    """Return the level of a gene under a mode, where its mRNA does not give it."""
    if gene < model.measured and mode not in PROTEIN_MODES:
        return ASSUMED[mode] * float(model.control[gene])
    return _level(model, gene, ASSUMED[mode], True)


def _level(model: FittedModel, gene: int, amount: float, relative: bool) -> float:
    """Convert an amount, a multiple of the control if ``relative``, to a level on the network's scale."""
    if not np.isfinite(amount) or (amount < 0 and (relative or not model.units.logarithmic)):
        raise InputError(f"{model.genes[gene]} cannot be held at {amount:g}{'x' * relative}; give zero or more")
    if relative:
        return float(amount if gene >= model.measured else model.units.multiply(model.control, amount)[gene])
    if gene >= model.measured:
        raise InputError(f"{model.genes[gene]} was not measured, so it has no unit; give a share, such as =0.5x")
    return max(0.0, float(model.units.to_level(np.full(len(model.genes), amount))[gene]))


@torch.no_grad()
def predict_steady_states(
    model: FittedModel,
    clamp: np.ndarray,
    missed: dict[int, np.ndarray] | None = None,
    *,
    network_only: bool = False,
    **limits: float,
) -> SteadyState:
    """Integrate from the control under ``clamp`` [batch, genes], and add what the network misses.

    ``missed`` goes to ``response_residuals``, and ``limits`` to ``steady_state``.
    """
    if network_only:
        control = model.tensor(model.control)
        return steady_state(model.network, control, model.tensor(clamp), offset=control_offset(model)[None], **limits)
    steady = _integrate(model, trusted_clamp(model, clamp), **limits)
    residuals = response_residuals(model, clamp, limits.get("tolerance"), missed)
    return steady._replace(x=levelled(model, trusted(model, steady.x, clamp) + residuals, clamp))


def trusted_clamp(model: FittedModel, clamp: np.ndarray) -> np.ndarray:
    return clamp if model.indirect is None else model.indirect.trusted_clamp(clamp, model.control, model.context)


def trusted(model: FittedModel, x: Tensor, clamp: np.ndarray) -> Tensor:
    """Shrink the network's changes of the unclamped genes to the share that the study bears out. Hold the others."""
    if model.indirect is None:
        return x
    shrunk = torch.lerp(model.tensor(model.control), x, model.indirect.trust.item())
    return torch.where(model.tensor(np.isnan(clamp)).bool(), shrunk, model.tensor(clamp))


def levelled(model: FittedModel, x: Tensor, clamp: np.ndarray) -> Tensor:
    """Cap the unclamped genes softly above their highest measured level, which is 1, since promoters saturate.

    The noisier the gene, the lower the cap: its highest measurement then already lies above any level that it reached.
    """
    if model.edge_posterior is None:  # the paper's method, format 1, or a network that was trained further
        return x
    free = model.tensor(np.isnan(clamp)).bool()
    return torch.where(free, level_off(x, model.tensor(_HEADROOM_SCALE / model.noise)), x)


def _integrate(model: FittedModel, clamp: np.ndarray, **limits: Any) -> SteadyState:
    start = model.tensor(model.control)
    return steady_state(model.network, start, model.tensor(clamp), offset=basal_offsets(model, clamp), **limits)


@torch.no_grad()
def control_offset(model: FittedModel) -> Tensor:
    """Return what must be added to the basal rates for the control to be an exact steady state, [genes]."""
    control = model.tensor(model.control)
    return control - model.network(control)


@torch.no_grad()
def basal_offsets(model: FittedModel, clamp: np.ndarray) -> Tensor:
    """Return what a prediction adds to the basal rates, [batch, genes].

    That is ``control_offset``, and ``_equation_residuals`` or ``_probability_discounts``.
    """
    base = control_offset(model)
    return base + (_equation_residuals(model, clamp, base) if model.anchored else _probability_discounts(model, clamp))


def _equation_residuals(model: FittedModel, clamp: np.ndarray, base: Tensor) -> Tensor:
    """Return the equations' residuals under each clamped gene's single perturbations, interpolated to its dose."""
    used = _matching_singles(model, clamp)
    genes, states = model.single_genes[used], model.control + model.shrunk_changes[used]
    perturbed_entries = (np.arange(len(used)), genes)
    if not len(used):
        return model.tensor(np.zeros_like(clamp))
    residuals = model.tensor(states) - model.network(model.tensor(states)) - base
    residuals[perturbed_entries] = 0
    return model.tensor(_dose_weights(model, clamp, genes, states[perturbed_entries])) @ residuals


def _probability_discounts(model: FittedModel, clamp: np.ndarray) -> Tensor:
    """Return offsets that scale the edges of a clamped gene by their probability, if the study never perturbed it.

    Such a gene may only be correlated with the true regulator.
    """
    discounts = model.tensor(np.zeros_like(clamp))
    if model.edge_posterior is None:
        return discounts
    edges = model.edge_posterior[(~np.isnan(clamp).all(0) & ~model.perturbed)[model.edge_posterior["source"]]]
    source, target = edges["source"].to_numpy(), torch.tensor(edges["target"].to_numpy(), device=discounts.device)
    levels = np.vstack([model.control, np.where(np.isnan(clamp), model.control, clamp)])[:, source]
    genes = torch.tensor(source, device=target.device)
    h = evaluate(model.network.response, model.tensor(levels), model.network.b[target][None], genes)
    discount = model.tensor((edges["weight"] * (1 - edges["chance"])).to_numpy())
    return discounts.index_add(1, target, discount * (h[:1] - h[1:]))


@torch.no_grad()
def response_residuals(
    model: FittedModel, clamp: np.ndarray, tolerance: float | None = None, missed: dict[int, np.ndarray] | None = None
) -> Tensor:
    """Return what the network misses of each clamped gene's measured response, shrunk for noise: [batch, genes].

    It is next to nothing where the true network is sparse, and large for a drug that moves every protein a little.
    The runs of earlier releases take it from the single perturbations, and ``missed`` keeps those between calls.
    """
    if model.indirect is not None:
        return model.tensor(
            model.indirect.predict(clamp, model.control, model.context)[0] * model.noise * np.isnan(clamp)
        )
    used, missed = _matching_singles(model, clamp), {} if missed is None else missed
    if model.anchored or not len(used):
        return model.tensor(np.zeros_like(clamp))
    if len(new := np.setdiff1d(used, list(missed))):
        missed |= zip(new, _missed_responses(model, new, tolerance), strict=True)
    genes = model.single_genes[used]
    doses = _dose_weights(model, clamp, genes, model.control[genes] + model.single_changes[used, genes])
    return model.tensor(doses @ np.array([missed[single] for single in used]) * np.isnan(clamp))


def _missed_responses(model: FittedModel, singles: np.ndarray, tolerance: float | None) -> np.ndarray:
    """Return the shrunken residuals of some single perturbations, [singles, genes]."""
    states = model.control + model.single_changes[singles]
    perturbed_entries = (np.arange(len(singles)), model.single_genes[singles])
    alone = np.full(states.shape, np.nan)
    alone[perturbed_entries] = states[perturbed_entries]
    steady = _integrate(model, alone, tolerance=tolerance)
    residuals = np.where(steady.diverged.cpu().numpy()[:, None], 0, states - steady.x.cpu().numpy())
    z = residuals / (model.single_errors[singles, None] * model.noise)
    z_variance = (MAD_TO_SD * np.median(np.abs(z[:, : model.measured]), axis=1, keepdims=True)) ** 2
    # James–Stein shrinkage (1961), but a residual with a large z-score is kept.
    return np.maximum(1 - 1 / z_variance.clip(min=1), signal_share(z, LARGE_Z)) * residuals


def _matching_singles(model: FittedModel, clamp: np.ndarray) -> np.ndarray:
    """Return the indices of the single perturbations whose gene some row clamps."""
    return np.flatnonzero(~np.isnan(clamp[:, model.single_genes]).all(0))


def _dose_weights(model: FittedModel, clamp: np.ndarray, genes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the weights [batch, singles] that interpolate linearly between a gene's observed levels and its control.

    They are constant beyond those levels.
    """
    doses = np.zeros((len(clamp), len(genes)))
    for single, gene in enumerate(genes):
        same_gene = np.flatnonzero(genes == gene)
        knots, heights = np.append(levels[same_gene], model.control[gene]), np.append(same_gene == single, 0)
        order = np.argsort(knots)
        doses[:, single] = np.nan_to_num(np.interp(clamp[:, gene], knots[order], heights[order]))
    return doses

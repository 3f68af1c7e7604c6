"""Steady states under perturbations that were not tried."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.errors import InputError
from rids_torch.io.detect.labels.parser import parse_label
from rids_torch.nn.dynamics import SteadyState, steady_state
from rids_torch.stats import MAD_TO_SD, signal_share
from rids_torch.training.scaled_data import ASSUMED

_STANDS_OUT = 3.5  # standard errors, which one gene in some thousands reaches by chance
_ROOM = 0.003  # a twentieth of the range at usual noise; tried on simulated pairs, on DREAM4's and on CellBox's
_AMOUNT = re.compile(r"\s*=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([xX×]?)\s*(?:[+,]|$)")


def predict(model: FittedModel, labels: Sequence[str]) -> pd.DataFrame:
    """A row per label and a column per measured gene, in the input's units.

    ``attrs["settled"]`` says for each row whether the system came to rest. One that diverged is NaN.
    """
    rest = settle(model, np.array([clamp_for(model, label) for label in labels]))
    values = model.units.to_value(rest.x.cpu().double().numpy())[:, : model.measured]
    values[rest.diverged.cpu().numpy()] = np.nan
    table = pd.DataFrame(values, pd.Index(labels, name="perturbation"), list(model.genes[: model.measured]))
    table.attrs["settled"] = rest.settled.tolist()
    return table


def clamp_for(model: FittedModel, label: str) -> np.ndarray:
    """[genes], NaN where free. A bare name is a knockout, ``=0.2x`` a share of the control, ``=3.5`` a value."""
    if not isinstance(label, str) or not label.strip():
        raise InputError(f"a perturbation is a label such as 'G1+G7' or 'G1=0.2x', not {label!r}")
    index, clamp = {gene: i for i, gene in enumerate(model.genes)}, np.full(len(model.genes), np.nan)
    pieces = [label] if label in index else _AMOUNT.split(label)
    for names, number, times in zip(pieces[::3], [*pieces[1::3], ""], [*pieces[2::3], ""], strict=True):
        targets = parse_label(names, model.genes) if names.strip() else ()
        if number and not targets:
            raise InputError(f"{label!r} gives an amount but no gene; write it as G1=0.2x")
        for place, (gene, mode) in enumerate(targets, 1):
            if gene not in index:
                remedy = "write an amount as =0.2x or =3.5" if "=" in gene else f"they are named like {model.genes[0]}"
                raise InputError(f"{gene!r} in {label!r} is none of the run's {len(index):,} genes; {remedy}")
            if not np.isnan(clamp[index[gene]]):
                raise InputError(f"{label!r} names {gene} twice")
            amount = (float(number), bool(times)) if number and place == len(targets) else None
            clamp[index[gene]] = _level(model, index[gene], *(amount or (ASSUMED[mode or "knockout"], True)))
    return clamp


def _level(model: FittedModel, gene: int, amount: float, relative: bool) -> float:
    if not np.isfinite(amount) or (amount < 0 and (relative or not model.units.logarithmic)):
        raise InputError(f"{model.genes[gene]} cannot be held at {amount:g}{'x' * relative}; give zero or more")
    if relative:
        return float(amount if gene >= model.measured else model.units.multiply(model.control, amount)[gene])
    if gene >= model.measured:
        raise InputError(f"{model.genes[gene]} was not measured, so it has no unit; give a share, such as =0.5x")
    return max(0.0, float(model.units.to_level(np.full(len(model.genes), amount))[gene]))


@torch.no_grad()
def settle(model: FittedModel, clamp: np.ndarray, **limits: float) -> SteadyState:
    """Integrate from the control under ``clamp`` [batch, genes]. ``limits`` go to ``steady_state``."""
    rest = _integrated(model, clamp, **limits)
    return rest._replace(x=levelled(model, rest.x + leftovers(model, clamp), clamp))


def levelled(model: FittedModel, x: Tensor, clamp: np.ndarray) -> Tensor:
    """Promoters saturate, so a free gene levels off above the highest level that was measured, which is 1.

    The noisier the gene, the sooner: its highest measurement then already lies above any level that it reached.
    """
    if model.doubts is None:  # the paper's method, an earlier format, or a network that its user trained further
        return x
    room, excess = model.tensor(_ROOM / model.noise), (x - 1).relu() * model.tensor(np.isnan(clamp))
    return x - excess + room * torch.tanh(excess / room)


def _integrated(model: FittedModel, clamp: np.ndarray, **limits: float) -> SteadyState:
    start = model.tensor(model.control)
    return steady_state(model.network, start, model.tensor(clamp), offset=offsets(model, clamp), **limits)


@torch.no_grad()
def offsets(model: FittedModel, clamp: np.ndarray) -> Tensor:
    """[batch, genes], added to the basal rates. They make the control an exact steady state, and do a little more."""
    control = model.tensor(model.control)
    base = control - model.network(control)
    return base + (_anchors(model, clamp, base) if model.anchored else _discounts(model, clamp))


def _anchors(model: FittedModel, clamp: np.ndarray, base: Tensor) -> Tensor:
    """Where a clamped gene was also perturbed alone, what the equations leave unexplained, by the dose."""
    used = _singles_of(model, clamp)
    genes, states = model.single_genes[used], model.control + model.clean_changes[used]
    own = (np.arange(len(used)), genes)
    if not len(used):
        return model.tensor(np.zeros_like(clamp))
    unexplained = model.tensor(states) - model.network(model.tensor(states)) - base
    unexplained[own] = 0
    return model.tensor(_doses(model, clamp, genes, states[own])) @ unexplained


def _discounts(model: FittedModel, clamp: np.ndarray) -> Tensor:
    """A gene that was never perturbed may only mirror the true regulator, so its edges act by their chance alone."""
    discounts = model.tensor(np.zeros_like(clamp))
    if model.doubts is None:
        return discounts
    edges = model.doubts[(~np.isnan(clamp).all(0) & ~model.perturbed)[model.doubts["source"]]]
    source, target = edges["source"].to_numpy(), torch.tensor(edges["target"].to_numpy(), device=discounts.device)
    levels = np.vstack([model.control, np.where(np.isnan(clamp), model.control, clamp)])[:, source]
    h = model.network.response(model.tensor(levels), model.network.b[target][None])
    doubted = model.tensor((edges["weight"] * (1 - edges["chance"])).to_numpy())
    return discounts.index_add(1, target, doubted * (h[:1] - h[1:]))


@torch.no_grad()
def leftovers(model: FittedModel, clamp: np.ndarray) -> Tensor:
    """[batch, genes]: what the network misses of each clamped gene's measured response, as far as that is no noise.

    It is next to nothing where the network is sparse. A drug that moves every protein a little leaves much.
    """
    used = _singles_of(model, clamp)
    if model.anchored or not len(used):
        return model.tensor(np.zeros_like(clamp))
    genes, states = model.single_genes[used], model.control + model.single_changes[used]
    own = (np.arange(len(used)), genes)
    alone = np.full(states.shape, np.nan)
    alone[own] = states[own]
    rest = _integrated(model, alone)
    missed = np.where(rest.diverged.cpu().numpy()[:, None], 0, states - rest.x.cpu().numpy())
    z = missed / (model.single_errors[used, None] * model.noise)
    spread = (MAD_TO_SD * np.median(np.abs(z[:, : model.measured]), axis=1, keepdims=True)) ** 2
    real = np.maximum(1 - 1 / spread.clip(min=1), signal_share(z, _STANDS_OUT))  # as James and Stein shrink, or more
    return model.tensor(_doses(model, clamp, genes, states[own]) @ (real * missed) * np.isnan(clamp))


def _singles_of(model: FittedModel, clamp: np.ndarray) -> np.ndarray:
    """The measured single perturbations of the genes that some row clamps."""
    return np.flatnonzero(~np.isnan(clamp[:, model.single_genes]).all(0))


def _doses(model: FittedModel, clamp: np.ndarray, genes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """[batch, singles]: interpolates between each gene's observed levels and its control, and is flat beyond them."""
    doses = np.zeros((len(clamp), len(genes)))
    for single, gene in enumerate(genes):
        peers = np.flatnonzero(genes == gene)
        knots, heights = np.append(levels[peers], model.control[gene]), np.append(peers == single, 0)
        order = np.argsort(knots)
        doses[:, single] = np.nan_to_num(np.interp(clamp[:, gene], knots[order], heights[order]))
    return doses

"""Prediction intervals, by propagating the uncertainty of the edges, of the model's form and of the noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from rids_torch.analysis.labels import clamp_for
from rids_torch.analysis.model import FittedModel
from rids_torch.analysis.prediction import predict_steady_states
from rids_torch.errors import InputError
from rids_torch.nn.network import Network
from rids_torch.nn.response import evaluate
from rids_torch.ranking import Ranking

# These are rules of thumb.
_MIN_PROBABILITY = 0.03  # a less likely edge lies outside any interval that is asked for
_PATH_LENGTH = 3  # the length of the paths along which variance is propagated
_EDGE_ERROR = 0.25  # the relative error of a certain edge's effect: regulators do not simply add, nor is h exact
_DEPARTURE = 0.25  # of a typical response's variance, how far any combination may stray; set on the real pairs
_NOISE_FRACTION = 0.5  # of a sample's noise, what remains in a gene's estimated level


def weight_variances(network: Network, ranking: Ranking) -> pd.DataFrame:
    """Estimate the variance of each weight, for the edges that have a weight or may be real. Genes are indices.

    An edge without a weight may still be as strong as a typical one, unless its regulator was perturbed. Its
    probability enters twice, since a rare large effect adds far more to the variance than to an interval.
    """
    probability = ranking.logits.sigmoid()
    weight = (network.weight.detach() * network.gain[network.columns]).float()
    mean_square = (probability * weight.square()).sum() / (probability * (weight != 0)).sum().clamp(min=1e-6)
    unperturbed = ~ranking.perturbed[ranking.candidates]
    square = torch.where(weight != 0, weight.square(), mean_square * probability * unperturbed)
    kept = (weight != 0) | (unperturbed & (probability >= _MIN_PROBABILITY))
    columns = {
        "source": ranking.regulators[ranking.candidates],
        "target": torch.arange(len(kept), device=kept.device)[:, None].expand_as(kept),
        "weight": weight,
        "chance": probability,
        "variance": _variance(probability, weight, square),
    }
    return pd.DataFrame({name: column[kept].cpu().numpy() for name, column in columns.items()})


def revised_variances(earlier: pd.DataFrame, network: Network) -> pd.DataFrame:
    """Return the table of ``weight_variances`` for a network that was trained further.

    Each edge keeps its probability. One that the fit did not list was allowed by the user, and is taken to be real.
    """
    weight = (network.weight * network.gain[network.columns]).detach()
    target, slot = weight.nonzero(as_tuple=True)
    source = network.regulators[network.columns.expand_as(weight)[target, slot]]
    columns = {"source": source, "target": target, "weight": weight[target, slot].float()}
    trained = pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()})
    edges = earlier.drop(columns="weight").merge(trained, how="outer").fillna({"weight": 0.0, "chance": 1.0})
    of_weight = _variance(edges["chance"], edges["weight"], edges["weight"] ** 2)
    return edges.assign(variance=of_weight.where(edges["weight"] != 0, edges["variance"]))


def _variance(probability: Any, weight: Any, square_if_real: Any) -> Any:
    """Return a weight's variance: that from whether the edge is real, and that from its size if it is."""
    return probability * (1 - probability) * square_if_real + probability * (_EDGE_ERROR * weight) ** 2


@torch.no_grad()
def intervals(model: FittedModel, labels: Sequence[str], level: float, *, noise: bool = False) -> pd.DataFrame:
    """Predict steady states with normal intervals of coverage ``level``, in the input's units.

    They are for the true level, or with ``noise`` for a new sample.

    Returns a row per label and measured gene: perturbation, gene, predicted, low, high. They are NaN where it diverged.
    """
    if not 0 < level < 1:
        raise InputError(f"an interval's level must lie between 0 and 1, such as 0.9, not {level}")
    if model.edge_posterior is None:
        raise InputError("intervals need the edges' probabilities, which only a new fit with the default preset has")
    clamp = np.array([clamp_for(model, label) for label in labels])
    steady = predict_steady_states(model, clamp)
    sd = torch.stack(
        [_standard_deviation(model, model.edge_posterior, x, row) for x, row in zip(steady.x, clamp, strict=True)]
    )
    sd = (sd.square() + _further_variance(model, model.tensor(clamp), noise)).sqrt()
    x = steady.x.masked_fill(steady.diverged[:, None], torch.nan).cpu().double().numpy()
    half_width = ndtri((1 + level) / 2) * sd.cpu().double().numpy()
    ends = {"predicted": x, "low": x - half_width, "high": x + half_width}
    index = pd.MultiIndex.from_product([labels, model.genes[: model.measured]], names=["perturbation", "gene"])
    values = {name: model.units.to_value(end)[:, : model.measured].ravel() for name, end in ends.items()}
    table = pd.DataFrame(values, index).reset_index()
    table.attrs["settled"] = steady.settled.tolist()
    return table


def _further_variance(model: FittedModel, clamp: Tensor, noise: bool) -> Tensor:
    """Return the variance of the control and of what the network misses, and with ``noise`` that of a sample."""
    of_sample, indirect = model.tensor(model.noise).square(), model.indirect
    variance = (_NOISE_FRACTION**2 + noise) * of_sample
    if indirect is not None:
        given = clamp, model.tensor(model.control).expand_as(clamp), torch.full((len(clamp),), model.context)
        departure = (_EDGE_ERROR * indirect(*given)).square() + _DEPARTURE * indirect.signal.to(clamp) * of_sample
        combined = (~clamp.isnan()).sum(1, keepdim=True) > 1
        variance = (
            variance * indirect.noise.to(clamp) + indirect._variance(*given) + torch.where(combined, departure, 0.0)
        )
    return torch.where(clamp.isnan(), variance, 0.0)


def _standard_deviation(model: FittedModel, edges: pd.DataFrame, x: Tensor, clamp: np.ndarray) -> Tensor:
    """Estimate the standard deviation that the edges give each gene about ``x``, [genes]. It is zero if clamped."""
    source, target = (torch.tensor(edges[end].to_numpy(), device=x.device) for end in ("source", "target"))
    weight, variance = (model.tensor(edges[name].to_numpy()) for name in ("weight", "variance"))
    free, b = model.tensor(np.isnan(clamp)), model.network.b[target]

    def h(levels: Tensor) -> Tensor:
        return evaluate(model.network.response, levels[source], b, source)

    direct = (
        torch.zeros_like(x).index_add(0, target, variance * (h(x) - h(model.tensor(model.control))).square()) * free
    )
    total = direct
    for _ in range(_PATH_LENGTH):
        h_sd = (h(x + total.sqrt()) - h(x - total.sqrt())) / 2
        total = direct.index_add(0, target, (weight * h_sd).square()) * free
    total = total * (1 if model.indirect is None else model.indirect.trust.item() ** 2)
    return total.sqrt()

"""How far a prediction may be off: from doubt about the edges, from the shape of the model, and from noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.analysis.prediction import clamp_for, settle
from rids_torch.errors import InputError
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.nn.network import Network

_LEAST_CHANCE = 0.03  # a rarer edge lies outside any interval that is asked for
_ROUNDS = 3  # links along which doubt is passed on
_EDGE_ERROR = 0.25  # of a sure edge's effect: regulators do not simply add, nor is h exact
_NOISE_SHARE = 0.5  # of a sample's noise, what stays in the level that a gene is expected at


def weight_variances(network: Network, evidence: EdgeFeatures, log_odds: Tensor) -> pd.DataFrame:
    """The edges that act or may, as ``FittedModel.doubts`` holds them, with genes as positions.

    An edge without a weight may still be as strong as a typical one, unless its regulator's perturbation says no. Its
    chance counts twice, since a rare surprise adds to the variance far more than to an interval.
    """
    chance = log_odds.sigmoid()
    weight = (network.weight.detach() * network.gain[network.columns]).float()
    typical = (chance * weight.square()).sum() / (chance * (weight != 0)).sum().clamp(min=1e-6)
    untried = evidence.sources["perturbed"][evidence.candidates] == 0
    size = torch.where(weight != 0, weight.square(), typical * chance * untried)
    presence = chance * (1 - chance) * size
    kept = (weight != 0) | (untried & (chance >= _LEAST_CHANCE))
    columns = {
        "source": evidence.regulators[evidence.candidates],
        "target": torch.arange(len(kept), device=kept.device)[:, None].expand_as(kept),
        "weight": weight,
        "chance": chance,
        "variance": presence + chance * (_EDGE_ERROR * weight).square(),
    }
    return pd.DataFrame({name: column[kept].cpu().numpy() for name, column in columns.items()})


@torch.no_grad()
def intervals(model: FittedModel, labels: Sequence[str], level: float) -> pd.DataFrame:
    """A row for each label and measured gene: perturbation, gene, predicted, low, high; NaN where it diverged."""
    if not 0 < level < 1:
        raise InputError(f"an interval holds a share between 0 and 1, such as 0.9, not {level}")
    if model.doubts is None:
        raise InputError("intervals need the chances of the edges, which only a new fit with the default preset has")
    clamp = np.array([clamp_for(model, label) for label in labels])
    rest = settle(model, clamp)
    deviation = torch.stack([_deviation(model, model.doubts, x, own) for x, own in zip(rest.x, clamp, strict=True)])
    x = rest.x.masked_fill(rest.diverged[:, None], torch.nan).cpu().double().numpy()
    reach = ndtri((1 + level) / 2) * deviation.cpu().double().numpy()
    ends = {"predicted": x, "low": x - reach, "high": x + reach}
    index = pd.MultiIndex.from_product([labels, model.genes[: model.measured]], names=["perturbation", "gene"])
    values = {name: model.units.to_value(end)[:, : model.measured].ravel() for name, end in ends.items()}
    table = pd.DataFrame(values, index).reset_index()
    table.attrs["settled"] = rest.settled.tolist()
    return table


def _deviation(model: FittedModel, doubts: pd.DataFrame, x: Tensor, clamp: np.ndarray) -> Tensor:
    """[genes], about the steady state ``x``; zero for a gene that is held."""
    source, target = (torch.tensor(doubts[end].to_numpy(), device=x.device) for end in ("source", "target"))
    weight, variance = (model.tensor(doubts[name].to_numpy()) for name in ("weight", "variance"))
    free, b = model.tensor(np.isnan(clamp)), model.network.b[target]

    def h(levels: Tensor) -> Tensor:
        return model.network.response(levels[source], b)

    own = torch.zeros_like(x).index_add(0, target, variance * (h(x) - h(model.tensor(model.control))).square()) * free
    total = own
    for _ in range(_ROUNDS):
        swing = (h(x + total.sqrt()) - h(x - total.sqrt())) / 2
        total = own.index_add(0, target, (weight * swing).square()) * free
    return (total + (_NOISE_SHARE * model.tensor(model.noise)).square() * free).sqrt()

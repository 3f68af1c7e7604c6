"""The ranked list of edges."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from rids_torch.analysis.model import FittedModel
from rids_torch.classifier.graph import Graph
from rids_torch.features.edge_features import EdgeFeatures
from rids_torch.nn.network import Network

_WORTH_NAMING = 0.02  # the chance of both steps of a detour, below which no gene is named for it


def edge_weights(network: Network, otherwise: Tensor) -> Tensor:
    """Shaped like A, on h. Where the mask or the proximal step left a zero, ``otherwise`` still gives a sign."""
    weight = network.weight.detach() * network.gain[network.columns]
    return torch.where(weight != 0, weight, otherwise)


def rank_edges(model: FittedModel, weight: Tensor, score: Tensor, top: int) -> pd.DataFrame:
    """The ``top`` edges by ``score``, with genes as positions and no chances yet.

    ``weight`` and ``score`` are shaped like A; a weight of zero or a score of −∞ is no edge. The weight is put into
    the target's units, at its control level.
    """
    weight = weight.detach().cpu()
    scores = score.detach().cpu().masked_fill(weight == 0, -torch.inf).flatten().numpy()
    lowest = np.partition(scores, -top)[-top] if top < len(scores) else -np.inf
    places = np.flatnonzero((scores >= lowest) & (scores > -np.inf))
    places = places[np.argsort(-scores[places], kind="stable")][:top]
    target, place = np.divmod(places, score.shape[1])
    column = np.broadcast_to(model.network.columns.cpu().numpy(), score.shape)[target, place]
    return pd.DataFrame(
        {
            "source": model.network.regulators.cpu().numpy()[column],
            "target": target,
            "weight": weight.numpy()[target, place] * model.units.slope(model.control)[target],
            "score": scores[places].astype(float),
            "qvalue": np.nan,
            "probability": np.nan,
        }
    )


def with_probabilities(edges: pd.DataFrame) -> pd.DataFrame:
    """From scores that are log odds. The q-value is the expected share of false edges from the top down to a row."""
    false = expit(-edges["score"].to_numpy())
    qvalue = np.maximum.accumulate(false.cumsum() / np.arange(1, len(edges) + 1))  # it rises anyway, but for rounding
    return edges.assign(qvalue=qvalue, probability=expit(edges["score"].to_numpy()))


def explain(edges: pd.DataFrame, evidence: EdgeFeatures, log_odds: Tensor) -> pd.DataFrame:
    """A row for each of ``edges``, whose genes are positions. ``Result.evidence`` describes the columns.

    ``between`` is a position too, or −1.
    """
    graph, chance = Graph(evidence), log_odds.sigmoid().flatten()
    shortcut, first, last = graph.triangles(log_odds)
    through = chance[first] * chance[last]
    likeliest = torch.zeros_like(chance).scatter_reduce_(0, shortcut, through, "amax")
    best = (through == likeliest[shortcut]) & (through >= _WORTH_NAMING)
    between = torch.full_like(graph.source, -1)
    between.scatter_reduce_(0, shortcut[best], evidence.regulators[graph.source[last[best]]], "amax")

    source, target = (torch.tensor(edges[end].to_numpy(), device=chance.device) for end in ("source", "target"))
    column = graph.column[source]
    edge = graph.edge(target, column)
    was_perturbed = evidence.sources["perturbed"][column] > 0
    columns = {
        "response": torch.where(was_perturbed, evidence.signed["response"].flatten()[edge], torch.nan),
        "regression": evidence.signed["partial"].flatten()[edge],
        "between": between[edge],
        "between_probability": torch.where(between >= 0, likeliest, torch.nan)[edge],
    }
    return pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()})

"""The ranked list of edges."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from torch import Tensor

from rids_torch.analysis.expected_gain import expected_gains
from rids_torch.analysis.model import FittedModel
from rids_torch.classifier.graph import Graph
from rids_torch.nn.network import Network
from rids_torch.nn.response import evaluate
from rids_torch.ranking import Ranking
from rids_torch.training.scaled_data import ScaledData

_MIN_PATH_PROBABILITY = 0.02  # of a two-step path, below which its middle gene is not reported; a rule of thumb
_CLEAR_RESPONSE = 3.0  # standard errors; a rule of thumb


def edge_tables(model: FittedModel, ranking: Ranking, top: int) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Return the ``top`` edges, and the tables that explain them and that suggest experiments."""
    weights, trained = edge_weights(model.network, ranking)
    near = {name: ranking.reasons[name] for name in ("distance", "bound") if name in ranking.reasons}
    edges = with_probabilities(rank_edges(model, weights, ranking.logits, top, trained=trained, **near))
    edges = edges.replace({"distance": {np.inf: np.nan}})  # no peak on its chromosome
    tables = dict(ranking.tables) | {"evidence": explain(edges, ranking), "gains": expected_gains(model, ranking)}
    if ranking.resembles:
        names = np.array(ranking.genes, dtype=object)
        tables["evidence"]["resembles"] = ranking.resembles(names[edges["source"]], names[edges["target"]])
    return edges, tables


def edge_weights(network: Network, ranking: Ranking) -> tuple[Tensor, Tensor]:
    """Return each edge's weight on h, and whether that is the trained A · g. Both are shaped like A.

    Where the mask or the proximal step left a zero, the regression's estimate stands in, so that the edge has a sign.
    If the target clearly responded to the regulator's perturbation, that response gives the sign. It also stands in for
    an unlikely edge's weight of the other sign, which only trims what other paths overshoot.
    """
    weight, response = network.weight.detach() * network.gain[network.columns], ranking.reasons["response"]
    logits = ranking.logits
    estimates = ranking.weights * logits.sigmoid()
    stand_in = torch.where(response.abs() >= _CLEAR_RESPONSE, estimates.abs() * response.sign(), estimates)
    if network.nonnegative:
        stand_in = stand_in.clamp(min=0)
    trained = (weight != 0) & ~((weight * stand_in < 0) & (logits < 0))
    return torch.where(trained, weight, stand_in), trained


@torch.no_grad()
def edge_strengths(model: FittedModel, study: ScaledData) -> Tensor:
    """Return how far each edge moves its target over the study, in standard deviations of the target's noise.

    That is its weight times the rise of h from the regulator's lowest level to its highest. It is shaped like A.
    """
    network = model.network
    source = network.regulators[network.columns].expand_as(network.A)
    lowest, highest = (model.tensor(end)[source] for end in (study.levels.min(0), study.levels.max(0)))
    low, high = (evaluate(network.response, end, network.b[:, None], source) for end in (lowest, highest))
    weight = network.weight * network.gain[network.columns]
    rise = high - low
    effect = weight * rise
    return effect.abs() / model.tensor(model.noise)[:, None]


def rank_edges(model: FittedModel, weight: Tensor, score: Tensor, top: int, **columns: Tensor) -> pd.DataFrame:
    """List the ``top`` edges by ``score``, with genes as indices, and with NaN for the q-value and probability.

    ``weight`` and ``score`` are shaped like A; a weight of zero or a score of −∞ is no edge. The weight is converted to
    the target's units, at its control level. Any further ``columns`` have that shape too.
    """
    weight = weight.detach().cpu()
    scores = score.detach().cpu().masked_fill(weight == 0, -torch.inf).flatten().numpy()
    lowest = np.partition(scores, -top)[-top] if top < len(scores) else -np.inf
    entries = np.flatnonzero((scores >= lowest) & (scores > -np.inf))
    entries = entries[np.argsort(-scores[entries], kind="stable")][:top]
    target, slot = np.divmod(entries, score.shape[1])
    column = np.broadcast_to(model.network.columns.cpu().numpy(), score.shape)[target, slot]
    return pd.DataFrame(
        {
            "source": model.network.regulators.cpu().numpy()[column],
            "target": target,
            "weight": weight.numpy()[target, slot] * model.units.slope(model.control)[target],
            "score": scores[entries].astype(float),
            "qvalue": np.nan,
            "probability": np.nan,
        }
        | {name: values.cpu().numpy()[target, slot] for name, values in columns.items()}
    )


def weight_snapshots(model: FittedModel, weights: Tensor) -> pd.DataFrame:
    """Tabulate the sizes of A's unmasked entries over training, from [steps, edges].

    Returns ``source`` and ``target`` as indices, and a numbered column for each step.
    """
    network = model.network
    target, slot = network.mask.nonzero(as_tuple=True)
    column = network.columns[target, slot]
    sizes = pd.DataFrame((weights * network.gain[column].cpu()).abs().T.numpy())
    return sizes.assign(source=network.regulators[column].cpu().numpy(), target=target.cpu().numpy())


def with_probabilities(edges: pd.DataFrame) -> pd.DataFrame:
    """Fill in the probabilities and q-values of ranked edges whose scores are logits.

    The q-value is the Bayesian false discovery rate (Newton and others, 2004): the expected fraction of false edges
    from the top of the list down to that row.
    """
    null_probability = expit(-edges["score"].to_numpy())
    qvalue = np.maximum.accumulate(
        null_probability.cumsum() / np.arange(1, len(edges) + 1)
    )  # it rises anyway, but for rounding
    return edges.assign(qvalue=qvalue, probability=expit(edges["score"].to_numpy()))


def explain(edges: pd.DataFrame, ranking: Ranking) -> pd.DataFrame:
    """Tabulate the evidence for each of ``edges``, whose genes are indices. ``Result.evidence`` describes the columns.

    ``between`` is an index too, or −1.
    """
    graph, logits = Graph(ranking), ranking.logits
    probability = logits.sigmoid().flatten()
    shortcut, first, last = graph.triangles(logits)
    path_probability = probability[first] * probability[last]
    likeliest = _maximum_by(shortcut, path_probability, torch.zeros_like(probability))
    best = (path_probability == likeliest[shortcut]) & (path_probability >= _MIN_PATH_PROBABILITY)
    middle = ranking.regulators[graph.source[last[best]]]
    between = _maximum_by(shortcut[best], middle, torch.full_like(graph.source, -1))

    source, target = (torch.tensor(edges[end].to_numpy(), device=probability.device) for end in ("source", "target"))
    column = graph.column[source]
    edge = graph.edge(target, column)
    reasons = {name: values.flatten()[edge] for name, values in ranking.reasons.items()}
    was_sought = (ranking.testable[column] > 0) | (between[edge] >= 0)
    path = torch.where(between >= 0, likeliest, torch.nan)[edge]
    # The regression adjusts for the other regulators that it had, so a lone one's only repeats its response.
    was_adjusted = (reasons["regression"] != 0) & (ranking.findings["classified"] > 1)
    columns = {
        "response": torch.where(ranking.perturbed[column], reasons["response"], torch.nan),
        "regression": torch.where(was_adjusted, reasons["regression"], torch.nan),
        "between": between[edge],
        "between_probability": path,
        "between_sought": was_sought,
    }
    if shares := {name: values for name, values in reasons.items() if name.startswith("from_")}:
        columns |= {"from_expression": logits.flatten()[edge] - sum(shares.values())} | shares
    return pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()})


def _maximum_by(groups: Tensor, values: Tensor, start: Tensor) -> Tensor:
    """Return each group's largest value, or its ``start``. It is found on the CPU, since MPS may lack the operation."""
    return start.cpu().scatter_reduce(0, groups.cpu(), values.cpu(), "amax").to(start.device)

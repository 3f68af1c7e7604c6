"""Where a regulator binds, from ChIP-seq or CUT&RUN, as evidence for which of its responders are direct.

A gene that responds indirectly lies as near to a peak as one of like expression that does not respond. A direct target
lies nearer, and to stronger peaks. The excess gives the share that is direct, for each size and sign of response. So
the study itself shows whether the regulator activates or represses, from how far, and how many targets it has.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from rids_torch.de.responses import Response, Responses
from rids_torch.evidence.two_groups import Parameter, as_tensor, fit_two_groups, log_ratio_of_listing
from rids_torch.io.knowledge.binding import BoundGenes
from rids_torch.ranking import Ranking
from rids_torch.stats import mean, safe_divide

ALPHA = 1e-4  # of the test against chance; low, since neighbouring genes share their peaks and their responses
_STRATA = 5  # of expression, within which genes are compared: open, active genes attract peaks of any protein
_UNBOUND = 0.003  # a direct target's weight far from any peak, against 1 at a typical one; its peak may be missed
# The log10 of the distance at which a peak counts half: from promoters (500 bases) to enhancers (50,000). Then how
# much more a peak counts for each standard deviation of its signal, and of its width.
_OF_PEAKS = (Parameter(3.7, 0.5), Parameter(0.0, 0.5), Parameter(0.0, 0.5))
_OF_A_LIST = (Parameter(np.log(100), 0.5),)  # a list is often from other cells, and misses more
# In log10 bases: a peak's weight falls from 3/4 to 1/4 over a three-fold distance. With a slower fall, the many far
# genes pass for direct ones.
_FALL_OFF = 0.2
_NEAREST = 100  # bases; a summit or a start site is known no better
_SMALL_CHANGE = 0.05  # log2, added before the logarithm of a fold change
_CLEARLY_ONE_WAY = 0.75  # of the direct targets must go one way, for a regulator to be called an activator or repressor
_REACHED = 0.75  # of the direct targets have a peak within the reach
_RANK_EDGES = (0, 50, 150, 400, 1000, 2500)  # of the groups of responders in the figure, on each side
_MIN_GROUP = 10  # genes in such a group


class Binding:
    """The genes near each regulator's peaks, or on its list of bound genes."""

    def __init__(self, bound: Mapping[str, BoundGenes]) -> None:
        self._bound = bound

    def update(self, ranking: Ranking, responses: Responses) -> Ranking:
        """Return the ranking given the binding. A regulator whose binding fails the test keeps its log odds."""
        logits, reasons, findings, tables = ranking.logits.clone(), dict(ranking.reasons), {}, []
        for regulator, bound in self._bound.items():
            bound = bound.of_genes(responses.data.genes)
            targets, places = ranking.edges_from(regulator)
            before = ranking.logits[targets, places].cpu().double().numpy()
            signs = ranking.reasons["sign"][targets, places].cpu().numpy()
            response = responses.to(regulator) if regulator in responses else None
            after, findings[regulator] = _weigh(bound, targets, before, signs, response, _expression_strata(responses))
            logits[targets, places] = torch.from_numpy(after).to(logits)
            name, values = ("bound", bound.listed) if bound.distance is None else ("distance", bound.distance[:, 0])
            reasons.setdefault(name, torch.full_like(logits, torch.nan))
            reasons[name][targets, places] = torch.from_numpy(np.where(bound.known, values, np.nan)[targets]).to(logits)
            if response is not None:
                table = _bound_by_response(bound, findings[regulator]["reach"], response, _expression_strata(responses))
                tables.append(table.assign(source=regulator))
        made = {"binding": pd.concat(tables, ignore_index=True)} if tables else {}
        ranking = replace(ranking, reasons=reasons, findings=ranking.findings | {"binding": findings})
        return replace(ranking, tables=ranking.tables | made).with_logits(logits, "binding")


def _weigh(
    bound: BoundGenes,
    targets: np.ndarray,
    logits: np.ndarray,
    signs: np.ndarray,
    response: Response | None,
    strata: np.ndarray,
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the log odds of one regulator's edges to ``targets``, and its entry in ``run.json``."""
    background = _background(bound, response, strata)
    log_ratio = (
        _of_a_list(bound, background, strata) if bound.distance is None else _of_peaks(bound, background, strata)
    )
    parameters, known = _OF_A_LIST if bound.distance is None else _OF_PEAKS, as_tensor(bound.known[targets])
    covariates = np.ones((len(targets), 1)) if response is None else _covariates(response)[targets]
    fit = fit_two_groups(logits, lambda values: log_ratio(values)[targets] * known, parameters, covariates)
    pvalue = float(special.chdtrc(len(parameters) + covariates.shape[1], max(fit.statistic, 0)))
    record: dict[str, Any] = {"passed": pvalue <= ALPHA, "statistic": fit.statistic, "pvalue": pvalue}
    record |= {"direction": None, "activating_share": None, "reach": None, "targets": None, "doubt": bound.doubt}
    if not record["passed"]:
        return logits, record
    probability = special.expit(fit.logits)
    activating = float(probability @ ((signs if response is None else response.z[targets]) > 0) / probability.sum())
    one_way = "activates" if activating > 0.5 else "represses"
    record["direction"] = one_way if max(activating, 1 - activating) >= _CLEARLY_ONE_WAY else "both"
    record["reach"] = None if bound.distance is None else _reach(bound.distance[targets, 0], probability)
    return fit.logits, record | {"activating_share": activating, "targets": round(float(probability.sum()))}


def _reach(distance: np.ndarray, probability: np.ndarray) -> int:
    """Return the distance within which most of the direct targets have a peak."""
    order = np.argsort(distance)
    order = order[np.isfinite(distance[order])]
    covered = probability[order].cumsum()
    return int(distance[order][np.searchsorted(covered, _REACHED * covered[-1])])


def _expression_strata(responses: Responses) -> np.ndarray:
    """Number each gene's fifth of the expression. Fold changes without a mean count all get the same."""
    data, level = responses.data, responses.effects.base_mean
    if level is None and data.scale == "logfc":
        return np.zeros(len(data.genes), int)
    level = mean(data.values, np.ones(len(data.values))) if level is None else level
    return np.argsort(np.argsort(level, kind="stable")) * _STRATA // len(level)


def _background(bound: BoundGenes, response: Response | None, strata: np.ndarray) -> np.ndarray:
    """Return [strata, genes] weights that average over the genes of each stratum that do not respond."""
    weights = bound.known * (1.0 if response is None else 1 - response.responds + _UNBOUND)
    weights = weights * (strata == np.arange(_STRATA)[:, None])
    return safe_divide(weights, weights.sum(axis=1, keepdims=True))


def _of_peaks(bound: BoundGenes, background: np.ndarray, strata: np.ndarray) -> Callable[[Tensor], Tensor]:
    """Return the function from the parameters to each gene's log likelihood ratio. A gene's best peak counts."""
    assert bound.distance is not None
    far = as_tensor(np.log10(np.nan_to_num(bound.distance, nan=np.inf).clip(max=1e10) + _NEAREST))
    signal, width, average = as_tensor(bound.signal), as_tensor(bound.width), as_tensor(background)

    def log_ratio(values: Tensor) -> Tensor:
        half_weight, by_signal, by_width = values
        peaks = torch.sigmoid((half_weight - far) / _FALL_OFF) * torch.exp(by_signal * signal + by_width * width)
        occupancy = _UNBOUND + peaks.amax(dim=1)
        return occupancy.log() - (average @ occupancy).clamp(min=_UNBOUND).log()[strata]

    return log_ratio


def _of_a_list(bound: BoundGenes, background: np.ndarray, strata: np.ndarray) -> Callable[[Tensor], Tensor]:
    listed, chance = as_tensor(bound.listed), as_tensor((background @ bound.listed)[strata])
    return lambda values: log_ratio_of_listing(values[0], listed, chance)


def _covariates(response: Response) -> np.ndarray:
    """Return [genes, 6]: a constant, the response's significance and its size, for each side apart."""
    sizes = np.column_stack([np.log1p(np.abs(response.z)), np.log(np.abs(response.log2fc) + _SMALL_CHANGE)])
    columns = np.column_stack([np.ones(len(sizes)), safe_divide(sizes - sizes.mean(axis=0), sizes.std(axis=0))])
    activated = (response.z > 0)[:, None]
    return np.hstack([columns * activated, columns * ~activated])


def _bound_by_response(bound: BoundGenes, reach: int | None, response: Response, strata: np.ndarray) -> pd.DataFrame:
    """Tabulate the share of ``bound`` genes in groups of responders, beside that of like genes that do not respond."""
    window = 0 if bound.distance is None else reach or round(10 ** _OF_PEAKS[0].mean, -3)
    is_bound = bound.listed if bound.distance is None else bound.distance[:, 0] <= window
    expected, rows = (_background(bound, response, strata) @ is_bound)[strata], []
    for side, chosen in (("activated", response.z > 0), ("repressed", response.z < 0)):
        genes = np.flatnonzero(chosen & bound.known)
        genes = genes[np.argsort(response.rank[genes])]
        for start, group in zip(_RANK_EDGES, np.split(genes, _RANK_EDGES[1:]), strict=True):
            if len(group) >= _MIN_GROUP:
                rows.append(
                    (side, start + 1, start + len(group), is_bound[group].mean(), expected[group].mean(), window)
                )
    return pd.DataFrame(rows, columns=["side", "first", "last", "bound", "background", "window"])

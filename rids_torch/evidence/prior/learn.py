"""A prior network as evidence: test it, extend its regulons, and weigh its own edges."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from scipy.special import expit
from torch import Tensor

from rids_torch.de.activities import GeneSets, score_activities
from rids_torch.de.fdr import FDR
from rids_torch.de.responses import Responses
from rids_torch.evidence.prior.combine import Classified, combine
from rids_torch.evidence.prior.known_edges import KnownEdges, entries
from rids_torch.evidence.prior.regulons import RegulonModel, unit_profiles
from rids_torch.evidence.prior.validation import PriorTest, check_prior
from rids_torch.evidence.two_groups import fit_listing_gain
from rids_torch.ranking import Ranking
from rids_torch.stats import safe_divide
from rids_torch.training.scaled_data import ScaledData

# Rules of thumb.
_MIN_STATES = 10  # with fewer, any two genes that respond alike look like targets of one regulator
_MIN_TRUST = 0.01  # below which the regulons would change nothing
_RESPONDS = 3.0  # standard errors
_OVERRULED = 0.5  # a sign in the data this strong, about two standard errors, overrules that of the prior
_SHRUNK = 0.5  # of the slope on one regulator, since others share the credit


class Prior:
    """Known edges, as a table of ``source``, ``target`` and ``weight``. The sources need not be genes of the study.

    Args:
        scaled: the study, on the genes of the ranking.
    """

    def __init__(self, edges: pd.DataFrame, scaled: ScaledData, nonnegative: bool) -> None:
        self._edges, self._scaled, self._nonnegative = edges, scaled, nonnegative

    def update(self, ranking: Ranking, responses: Responses) -> Ranking:
        """Return the ranking given the prior, with the pairs that it makes likely added to the lists."""
        wider, known, model, test = self._tested(ranking, responses)
        before = Classified.of(
            wider, np.pad(self._scaled.varies_unperturbed, (0, len(wider.genes) - len(ranking.genes)))
        )
        gain = _log_gain(before, known)
        supported = None if test else _supported(responses, self._edges, known, wider.regulator_names)
        columns, logits, start = combine(before, known, model, _trust(test, known), gain, supported)
        relisted = wider.relisted(columns, np.where(np.isfinite(logits), start, -np.inf))
        relisted = relisted.with_logits(torch.from_numpy(logits).to(ranking.logits), "prior")
        record = _record(test, wider.regulator_names, len(self._edges), gain)
        return replace(
            relisted,
            weights=self._first_weights(relisted, known, model),
            findings=ranking.findings | {"prior": record},
            resembles=partial(_resembled_targets, model, wider.genes, wider.regulator_names) if model else None,
        )

    def _all_regulators(self, ranking: Ranking) -> Ranking:
        sources = sorted(set(self._edges["source"]))
        return ranking.widened([*ranking.genes, *(gene for gene in sources if gene not in self._scaled.index)], sources)

    def _tested(
        self, ranking: Ranking, responses: Responses
    ) -> tuple[Ranking, KnownEdges, RegulonModel | None, PriorTest | None]:
        """Test the regulons. Only if they hold can anything speak for a regulator that is not in the data."""
        scaled, test = self._scaled, None
        if responses.data.design.count_states() >= _MIN_STATES:
            wider = self._all_regulators(ranking)
            known = KnownEdges.of(self._edges, wider.genes, wider.regulator_names)
            weights = (scaled.known * np.sqrt(scaled.precision)[:, None]).astype(np.float32)
            added = [(0, len(wider.genes) - len(ranking.genes)), (0, 0)]
            model = RegulonModel(
                [np.pad(each, added) for each in unit_profiles(scaled.levels, weights)], known.strength.sign()
            )
            if (test := check_prior(model)) and test.trust >= _MIN_TRUST:
                return wider, known, model, test
        wider = ranking.widened(ranking.genes, [gene for gene in set(self._edges["source"]) if gene in scaled.index])
        return wider, KnownEdges.of(self._edges, wider.genes, wider.regulator_names), None, test

    def _first_weights(self, ranking: Ranking, known: KnownEdges, model: RegulonModel | None) -> Tensor:
        """Give each new pair a weight, and each known edge the prior's sign unless the data clearly show the other."""
        weights, columns = ranking.weights.cpu().numpy().copy(), ranking.candidates.cpu().numpy()
        targets = np.broadcast_to(np.arange(len(columns))[:, None], columns.shape)
        new = np.nonzero(ranking.allowed.cpu().numpy() & (weights == 0))
        weights[new] = _slopes(self._scaled, ranking.regulators.cpu().numpy(), targets[new], columns[new], known, model)
        stated = entries(known.sign, targets, columns)
        follows = (stated != 0) & (-stated * ranking.reasons["sign"].cpu().numpy() < _OVERRULED)
        weights = np.where(follows, stated * np.abs(weights), weights)
        return torch.from_numpy(weights.clip(min=0) if self._nonnegative else weights).to(ranking.weights)


def prior_feature(prior: pd.DataFrame, genes: tuple[str, ...], regulators: Tensor, candidates: Tensor) -> Tensor:
    """Return the prior's strength for each candidate edge, [genes, list], for a classifier that reads it."""
    strength = KnownEdges.of(prior, genes, [genes[gene] for gene in regulators.tolist()]).strength
    values = entries(strength, np.arange(len(genes))[:, None], candidates.cpu().numpy())
    return torch.tensor(values, dtype=torch.float32, device=candidates.device)


def _log_gain(ranking: Classified, known: KnownEdges) -> float:
    """Fit how much likelier the prior lists a direct edge than another pair, given the size of each regulon."""
    probability, (targets, sources) = expit(ranking.logits), known.strength.tocoo().coords
    popularity = (1 + np.diff(known.strength.indptr)) * ranking.can_be_regulated  # well-studied genes respond more
    weighted = (probability * popularity[:, None]).ravel()
    typical = np.bincount(ranking.columns.ravel(), weighted, known.strength.shape[1]) / max(popularity.sum(), 1)
    ranked = ranking.columns[targets] == sources[:, None]
    listed = (probability[targets] * ranked).sum(axis=1)
    return fit_listing_gain(listed, typical[sources])


def _trust(test: PriorTest | None, known: KnownEdges) -> np.ndarray:
    has_regulon = known.strength.sum(0) > 0
    return ((test.by_regulon[: len(has_regulon)] if test else 0) * has_regulon).astype(np.float32)


def _supported(responses: Responses, prior: pd.DataFrame, known: KnownEdges, regulators: list[str]) -> sparse.csr_array:
    """Mark the known edges whose target responds as the significant change in its regulator's activity implies."""
    data, effects = responses.data, responses.effects
    sets = GeneSets.of(prior[prior["target"].isin(data.genes)], None, data.genes)
    scores = score_activities(data, sets, effects.log2fc, effects.se, effects.conditions)
    active = pd.DataFrame(np.sign(scores.score) * (scores.qvalue <= FDR), columns=sets.names["source"])
    active = active.reindex(columns=regulators).fillna(0).to_numpy()
    targets, sources = known.strength.tocoo().coords
    stated = entries(known.sign, targets, sources)
    along = active[:, sources] * np.where(stated == 0, 1, stated) * np.nan_to_num(effects.statistic[:, targets])
    return sparse.csr_array((1.0 * (along > _RESPONDS).any(0), (targets, sources)), shape=known.strength.shape)


def _slopes(
    scaled: ScaledData,
    regulators: np.ndarray,
    targets: np.ndarray,
    columns: np.ndarray,
    known: KnownEdges,
    model: RegulonModel | None,
) -> np.ndarray:
    """Estimate weights from the slope of each target on its regulator.

    A regulator that does not vary gives its target's standard deviation. The sign is then that of the known targets
    which the gene resembles, and positive if the prior states none.
    """
    weights = np.empty(len(targets))
    centred = np.ascontiguousarray((scaled.levels - scaled.levels.mean(0)).T, dtype=np.float32)
    for column, rows in pd.Series(columns).groupby(columns).indices.items():
        regulator, genes = regulators[column], targets[rows]
        if regulator < len(centred) and scaled.varies[regulator]:
            source = centred[regulator]
            weights[rows] = _SHRUNK * safe_divide(centred[genes] @ source, source @ source)
        else:
            weights[rows] = centred[genes].std(1) * (model.signs(genes, known.sign[:, [column]]) if model else 1)
    return weights


def _resembled_targets(
    model: RegulonModel, genes: tuple[str, ...], regulators: list[str], sources: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Name, for each edge, the known targets of its source that its target is most like."""
    names, texts = np.array(genes, dtype=object), np.full(len(sources), "", dtype=object)
    rows_of_targets = pd.Index(names).get_indexer(targets)
    for source, rows in pd.Series(sources).groupby(sources).indices.items():
        nearest = model.nearest(rows_of_targets[rows], regulators.index(source))
        texts[rows] = [", ".join(names[each[each >= 0]]) for each in nearest]
    return texts


def _record(test: PriorTest | None, regulators: list[str], edges: int, gain: float) -> dict[str, Any]:
    """Return the entry ``prior`` of ``run.json``."""
    record = {"edges": edges, "tested": test is not None, "listing_gain": gain}
    if test is None:
        return record
    doubted = [regulators[column] for column in test.doubted]
    facts = {name: getattr(test, name) for name in ("regulons", "auroc", "scrambled", "z", "trust")}
    return record | facts | {"passed": test.trust >= 0.5, "doubted": doubted}

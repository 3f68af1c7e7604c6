"""The step of the pipeline that takes in a prior: test it, extend it, and list the pairs that it makes likely."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from rids_torch.data.dataset import Dataset
from rids_torch.de.activities import GeneSets, score_activities
from rids_torch.de.estimate import Effects
from rids_torch.de.fdr import FDR
from rids_torch.features.build import FeatureSet, with_regulators
from rids_torch.features.candidates import count_states
from rids_torch.prior.combine import Classified, Combined, combine, prior_record
from rids_torch.prior.known_edges import KnownEdges, entries
from rids_torch.prior.regulons import RegulonModel, unit_profiles
from rids_torch.prior.validation import PriorTest, check_prior
from rids_torch.runtime.job import Job
from rids_torch.stats import safe_divide

# Rules of thumb.
_MIN_STATES = 10  # with fewer, any two genes that respond alike look like targets of one regulator
_MIN_TRUST = 0.01  # below which the regulons would change nothing
_RESPONDS = 3.0  # standard errors
_OVERRULED = 0.5  # a sign in the data this strong, about two standard errors, overrules that of the prior
_SHRUNK = 0.5  # of the slope on one regulator, since others share the credit


class Learned(NamedTuple):
    """The result of ``learn_from_prior``.

    Attributes:
        features, logits: as before, but on the new lists.
        record: the entry ``prior`` of ``run.json``.
        model: the regulon model, if the study bears the prior out.
    """

    features: FeatureSet
    logits: Tensor
    record: dict[str, Any]
    model: RegulonModel | None = None


def learn_from_prior(
    data: Dataset, effects: Effects, prior: pd.DataFrame, features: FeatureSet, logits: Tensor, job: Job
) -> Learned:
    """Return the candidates and their logits, given the ``prior`` too. Its sources need not be genes of the study."""
    scaled = features.scaled
    classified = [scaled.genes[gene] for gene in features.equations.regulators]
    absent = sorted(set(prior["source"]) - set(scaled.genes))
    present = sorted({*classified, *prior["source"]} - set(absent), key=scaled.index.__getitem__)
    regulators, genes = present + absent, [*scaled.genes, *absent]
    known, model, test = KnownEdges.of(prior, genes, regulators), None, None
    if count_states(data) >= _MIN_STATES:
        weights = (scaled.known * np.sqrt(scaled.precision)[:, None]).astype(np.float32)
        profiles = [np.pad(own, [(0, len(absent)), (0, 0)]) for own in unit_profiles(scaled.levels, weights)]
        model = RegulonModel(profiles, known.strength.sign())
        test = check_prior(model)
    if test is None or test.trust < _MIN_TRUST:  # then nothing can speak for a regulator that is not in the data
        model, absent = None, []
        known = KnownEdges.of(prior, scaled.genes, present)
    wider = with_regulators(features, data, effects, present + absent, tuple(absent), job)
    before = _classified(features, logits, wider)
    supported = None if test else _supported(data, effects, prior, known, present)
    combined = combine(before, known, model, _trust(test, known), supported)
    record = prior_record(test, regulators, len(prior), combined.gain)
    relisted = _relisted(features, wider, before, combined, known, model)
    return Learned(relisted, torch.from_numpy(combined.logits).to(logits), record, model)


def prior_channel(prior: pd.DataFrame, features: FeatureSet) -> Tensor:
    """Return the prior's strength for each candidate edge, [genes, list]."""
    genes, columns = features.scaled.genes, features.evidence.candidates.cpu().numpy()
    strength = KnownEdges.of(prior, genes, [genes[gene] for gene in features.equations.regulators]).strength
    return features.equations.tensor(entries(strength, np.arange(len(genes))[:, None], columns)).float()


def _trust(test: PriorTest | None, known: KnownEdges) -> np.ndarray:
    has_regulon = known.strength.sum(0) > 0
    return ((test.by_regulon[: len(has_regulon)] if test else 0) * has_regulon).astype(np.float32)


def _classified(features: FeatureSet, logits: Tensor, wider: FeatureSet) -> Classified:
    """Restate the classifier's lists for the ``wider`` sets of genes and regulators."""
    equations, evidence = wider.equations, features.evidence
    columns = np.searchsorted(equations.regulators, features.equations.regulators)[evidence.candidates.cpu().numpy()]
    added = [(0, len(wider.scaled.genes) - len(columns)), (0, 0)]
    return Classified(
        np.pad(columns, added, mode="edge"),
        np.pad(logits.cpu().numpy(), added, constant_values=-np.inf),
        np.pad(evidence.sign.cpu().numpy(), added),
        equations.can_be_regulated,
        equations.regulators,
    )


def _supported(
    data: Dataset, effects: Effects, prior: pd.DataFrame, known: KnownEdges, regulators: list[str]
) -> sparse.csr_array:
    """Mark the known edges whose target responds as the significant change in its regulator's activity implies."""
    sets = GeneSets.of(prior, None, data.genes)
    scores = score_activities(data, sets, effects.log2fc, effects.se, effects.conditions)
    active = pd.DataFrame(np.sign(scores.score) * (scores.qvalue <= FDR), columns=sets.names["source"])
    active = active.reindex(columns=regulators).fillna(0).to_numpy()
    targets, sources = known.strength.tocoo().coords
    stated = entries(known.sign, targets, sources)
    along = active[:, sources] * np.where(stated == 0, 1, stated) * np.nan_to_num(effects.statistic[:, targets])
    return sparse.csr_array((1.0 * (along > _RESPONDS).any(0), (targets, sources)), shape=known.strength.shape)


def _relisted(
    features: FeatureSet,
    wider: FeatureSet,
    before: Classified,
    combined: Combined,
    known: KnownEdges,
    model: RegulonModel | None,
) -> FeatureSet:
    """Carry over to the new lists what training and the tables still need, and give each new pair a first weight."""
    equations, old, columns = wider.equations, features.evidence, combined.columns
    n_genes, n_regulators = equations.shape
    targets = np.broadcast_to(np.arange(n_genes)[:, None], columns.shape)
    keys = (np.arange(len(old.candidates))[:, None] * n_regulators + before.columns[: len(old.candidates)]).ravel()
    at = pd.Index(keys).get_indexer((targets * n_regulators + columns).ravel()).reshape(columns.shape)

    def carried(channel: Tensor) -> np.ndarray:
        return np.append(channel.cpu().numpy().ravel(), 0)[at]

    coefficients, allowed = carried(features.coefficients), np.isfinite(combined.logits)
    new = np.nonzero(allowed & (coefficients == 0))
    coefficients[new] = _first_weights(wider, targets[new], columns[new], known, model)
    stated = entries(known.sign, targets, columns)
    follows = (stated != 0) & (-stated * carried(old.sign) < _OVERRULED)
    coefficients = np.where(follows, stated * np.abs(coefficients), coefficients)
    if equations.settings.nonnegative:
        coefficients = coefficients.clip(min=0)
    device = old.candidates.device
    evidence = replace(
        old,
        regulators=torch.tensor(equations.regulators, device=device),
        candidates=torch.tensor(columns, device=device),
        allowed=torch.tensor(allowed, device=device),
        signed={name: equations.tensor(carried(old.signed[name])).float() for name in ("response", "partial")},
        unsigned={},
        targets={},
        sources={"perturbed": equations.tensor(wider.scaled.perturbed.sum(0)[equations.regulators] > 0).float()},
    )
    return wider._replace(evidence=evidence, coefficients=equations.tensor(coefficients))


def _first_weights(
    features: FeatureSet, targets: np.ndarray, columns: np.ndarray, known: KnownEdges, model: RegulonModel | None
) -> np.ndarray:
    """Estimate weights from the slope of each target on its regulator.

    A regulator that does not vary gives its target's standard deviation. The sign is then that of the known targets
    which the gene resembles, and positive if the prior states none.
    """
    levels, regulators = features.scaled.levels, features.equations.regulators
    weights = np.empty(len(targets))
    centred = np.ascontiguousarray((levels - levels.mean(0)).T, dtype=np.float32)
    for column, rows in pd.Series(columns).groupby(columns).indices.items():
        own, genes = centred[regulators[column]], targets[rows]
        if features.scaled.varies[regulators[column]]:
            weights[rows] = _SHRUNK * safe_divide(centred[genes] @ own, own @ own)
        else:
            weights[rows] = centred[genes].std(1) * (model.signs(genes, known.sign[:, [column]]) if model else 1)
    return weights


def resembled_targets(model: RegulonModel, edges: pd.DataFrame, features: FeatureSet) -> pd.Series:
    """Name, for each of ``edges``, whose genes are indices, the known targets that its gene is most like."""
    names, texts = np.array(features.scaled.genes, dtype=object), np.full(len(edges), "", dtype=object)
    targets = edges["target"].to_numpy()
    for source, rows in edges.groupby("source").indices.items():
        nearest = model.nearest(targets[rows], int(np.searchsorted(features.equations.regulators, source)))
        texts[rows] = [", ".join(names[own[own >= 0]]) for own in nearest]
    return pd.Series(texts, dtype=object)

"""The default method, as named steps. docs/reference/method.md explains each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from torch import nn

from rids_torch.analysis.edges import edge_tables, weight_snapshots
from rids_torch.analysis.intervals import weight_variances
from rids_torch.analysis.method_output import MethodOutput
from rids_torch.analysis.model import fitted_model
from rids_torch.analysis.prediction import with_indirect_effects
from rids_torch.classifier.first_ranking import first_ranking
from rids_torch.classifier.inference import reads_prior
from rids_torch.data.dataset import Dataset
from rids_torch.data.units import independent_samples
from rids_torch.de.contexts import across_contexts
from rids_torch.de.estimate import Effects, estimate_effects
from rids_torch.de.expressed import effects_on, expressed_genes
from rids_torch.de.profiles import without_covariates
from rids_torch.de.responses import Responses
from rids_torch.evidence.binding import Binding
from rids_torch.evidence.prior.learn import Prior, prior_feature
from rids_torch.features.build import FeatureSet, build_features, training_set
from rids_torch.io.knowledge.binding import BoundGenes
from rids_torch.nn.response import per_regulator
from rids_torch.ranking import Ranking
from rids_torch.runtime.job import Job
from rids_torch.runtime.progress import Stage
from rids_torch.train import train_network


class Known(NamedTuple):
    """What the user knows beside the expression: the genes that may regulate, a prior, and where regulators bind."""

    regulators: Sequence[str] | None = None
    prior: pd.DataFrame | None = None
    binding: Mapping[str, BoundGenes] | None = None


class Evidence(Protocol):
    def update(self, ranking: Ranking, responses: Responses) -> Ranking: ...


def fit_default(data: Dataset, known: Known, response: nn.Module, classifier: nn.Module, job: Job) -> MethodOutput:
    """Infer a network: the expression ranks the edges, what is known revises that, and the likely ones are trained."""
    effects = differential_expression(data, job)
    everything = responses_of(data, effects)
    responses = of_expressed_genes(everything, response)
    features = edge_features(responses, known, response, classifier, job)
    ranking = classify_edges(features, responses, classifier, job)
    for evidence in kinds_of_evidence(known, features, classifier):
        ranking = evidence.update(ranking, responses)
    study, ranking = training_set(features, ranking, everything, job)
    trained = train_network(study, ranking, job)

    model = fitted_model(trained.network, study.scaled, anchored=False)
    model = replace(model, edge_posterior=weight_variances(trained.network, ranking))
    model = with_indirect_effects(model, study.scaled, everything.data)
    edges, tables = edge_tables(model, ranking, job.settings.top)
    return MethodOutput(
        effects=effects,
        scaled=study.scaled,
        model=model,
        edges=edges,
        tables=trained.tables | tables,
        estimates=features.estimates
        | trained.estimates
        | {"network_trust": model.indirect and model.indirect.trust.item()},
        courses=study.courses,
        offsets=trained.offsets,
        findings=ranking.findings,
        snapshots=weight_snapshots(model, trained.weights),
        expressed=pd.Index(model.genes).isin(features.scaled.genes),
        data=everything.data,
    )


def differential_expression(data: Dataset, job: Job) -> Effects:
    """Estimate and test each perturbation's effect on each gene."""
    job.progress.begin(Stage.EFFECTS)
    return estimate_effects(data)


def responses_of(data: Dataset, effects: Effects) -> Responses:
    """Return the independent samples, less their covariates, with effects for one network that serves all contexts."""
    return Responses(without_covariates(independent_samples(data)), across_contexts(effects))


def of_expressed_genes(responses: Responses, response: nn.Module) -> Responses:
    """Leave out the genes that are not expressed. A response with a curve for each gene needs all their indices."""
    expressed = expressed_genes(responses.data)
    if expressed.all() or per_regulator(response):
        return responses
    genes = np.flatnonzero(expressed)
    return Responses(responses.data.select_genes(genes), effects_on(responses.effects, genes))


def edge_features(
    responses: Responses, known: Known, response: nn.Module, classifier: nn.Module, job: Job
) -> FeatureSet:
    """Choose the candidate edges and compute their features, with the prior among them if the classifier reads it."""
    prior = _usable_prior(known)
    features = build_features(
        responses.data, responses.effects, known.regulators, prior, response, job, list(known.binding or ())
    )
    if prior is not None and reads_prior(classifier):
        features.evidence.unsigned["prior"] = prior_feature(
            prior, features.scaled.genes, features.evidence.regulators, features.evidence.candidates
        )
    return features


def classify_edges(features: FeatureSet, responses: Responses, classifier: nn.Module, job: Job) -> Ranking:
    """Rank the edges by the expression alone, the same on every rank."""
    job.progress.begin(Stage.CLASSIFIER)
    job.ranks.threads.heap.trim()  # in a study of few samples, this step sets the peak of memory
    ranking = first_ranking(features, responses, classifier)
    job.ranks.threads.heap.trim()
    job.ranks.broadcast([ranking.logits])
    return ranking


def kinds_of_evidence(known: Known, features: FeatureSet, classifier: nn.Module) -> list[Evidence]:
    """List what revises the first ranking. The prior comes first, since it adds candidates."""
    kinds: list[Evidence] = []
    prior = _usable_prior(known)
    if prior is not None and not reads_prior(classifier):
        kinds.append(Prior(prior, features.scaled, bool(features.equations.settings.nonnegative)))
    if known.binding:
        kinds.append(Binding(known.binding))
    return kinds


def _usable_prior(known: Known) -> pd.DataFrame | None:
    prior = known.prior
    if prior is not None and known.regulators is not None:
        prior = prior[prior["source"].isin(known.regulators)]
    return None if prior is None or prior.empty else prior

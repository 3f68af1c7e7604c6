"""The first ranking: the classifier's, as far as the study can test whether a regulator acts through another gene.

One knockout in a whole genome cannot. Its expression then says little more of an edge than its p-value does, and real
studies show how often such a response is direct. So the log odds are a blend of two models:

    testable · the classifier's + (1 − testable) · logit(P(responds) · share(rank of the p-value))
"""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from rids_torch.classifier.inference import edge_logits, knows_only_simulations, outside_training_range
from rids_torch.data.dataset import Dataset
from rids_torch.de.responses import Response, Responses
from rids_torch.features.build import FeatureSet
from rids_torch.ranking import Ranking

# The share of the responders that are direct is TOP_SHARE · (1 + rank / _RANKS)^−_DECAY. This follows the share that is
# bound beyond chance in the nine real contrasts of docs/reference/accuracy.md: about 0.4 of the best 200.
TOP_SHARE, _RANKS, _DECAY = 0.5, 400, 0.7
# The genes that can be tested as steps in between, as a share of all. The classifier counts fully from the second,
# which all public benchmarks with many perturbations reach, and not at all below the first.
_FEW_TESTED, _MANY_TESTED = 0.001, 0.01


def first_ranking(features: FeatureSet, responses: Responses, classifier: nn.Module) -> Ranking:
    """Rank the candidate edges by the expression alone."""
    evidence = features.evidence
    logits = edge_logits(classifier, evidence, cells=features.scaled.screen)
    perturbed = evidence.sources["perturbed"] > 0
    testable = testable_share(responses.data, len(evidence.regulators))
    is_used = testable > 0 or not perturbed.all()
    unusual = outside_training_range(classifier, evidence) if is_used else []
    ranking = Ranking(
        genes=features.scaled.genes,
        regulators=evidence.regulators,
        perturbed=perturbed,
        testable=logits.new_full(perturbed.shape, testable),
        candidates=evidence.candidates,
        logits=logits,
        weights=features.coefficients,
        reasons={
            "response": evidence.signed["response"],
            "regression": evidence.signed["partial"],
            "sign": evidence.sign,
        },
        findings={"testable": testable, "classified": len(perturbed), "unusual": unusual},
    )
    if testable < 1 and knows_only_simulations(classifier):
        for regulator in filter(responses.__contains__, ranking.regulator_names):
            edges = ranking.edges_from(regulator)
            logits[edges] = _blend(logits[edges], _direct_log_odds(responses.to(regulator))[edges[0]], testable)
    return ranking


def testable_share(data: Dataset, regulators: int) -> float:
    """Say, from 0 to 1, how far the study can test a regulator's paths through other genes.

    Testing a gene in between takes a candidate regulator, and a further state of the cell in which that one varies.
    """
    tested = min(regulators - 1, data.design.count_states() - 2)
    if tested <= 0:
        return 0.0
    return float(np.clip(np.log(tested / len(data.genes) / _FEW_TESTED) / np.log(_MANY_TESTED / _FEW_TESTED), 0, 1))


def _direct_log_odds(response: Response) -> np.ndarray:
    return special.logit(response.responds * TOP_SHARE * (1 + response.rank / _RANKS) ** -_DECAY)


def _blend(classified: Tensor, by_pvalue: np.ndarray, testable: float) -> Tensor:
    return testable * classified + (1 - testable) * torch.from_numpy(by_pvalue).to(classified)

"""Load and run an edge classifier, which may be a user's own module, and check its output."""

from __future__ import annotations

import hashlib
import math
from copy import deepcopy
from os import PathLike

import torch
from torch import Tensor, nn

from rids_torch import compat
from rids_torch.classifier.feature_table import FEATURES
from rids_torch.classifier.model import EdgeClassifier
from rids_torch.errors import InputError
from rids_torch.features.edge_features import EdgeFeatures

_MARGIN = 0.15  # of the training range; a rule of thumb for how far beyond it the nearest examples still apply
_NEVER_TOO_HIGH = ("n_regulators",)  # the classifier sees a short list of them, however many there are
_DESCRIPTIONS = {feature.name: feature.description for feature in FEATURES if feature.kind == "study"}


def load_classifier(classifier: nn.Module | str | PathLike[str] | None) -> nn.Module:
    """Return the shipped classifier for None, the one in a file, or a copy of a module, in evaluation mode."""
    if classifier is None:
        return EdgeClassifier.load()
    if isinstance(classifier, str | PathLike):
        return EdgeClassifier.load(classifier)
    if not isinstance(classifier, nn.Module):
        raise InputError(f"classifier must be a torch.nn.Module, or an rt.EdgeClassifier's file, not {classifier!r}")
    return deepcopy(classifier).eval()


def fingerprint(classifier: nn.Module) -> str:
    """Hash the name of a classifier's class and its tensors, so that a run resumes only under the same one."""
    name = compat.FINGERPRINT_NAME if type(classifier) is EdgeClassifier else type(classifier).__name__
    digest = hashlib.sha256(name.encode())
    for tensor in classifier.state_dict().values():
        digest.update(tensor.cpu().double().contiguous().numpy().data)
    return digest.hexdigest()


def reads_prior(classifier: nn.Module) -> bool:
    """Whether a classifier weighs the prior itself. One that does not say is taken to, as in earlier releases."""
    return bool(getattr(classifier, "reads_prior", True))


def knows_only_simulations(classifier: nn.Module) -> bool:
    """Whether a classifier, or one that it wraps, was trained on simulations, so that real data must correct it."""
    return any(getattr(module, "trained_on_simulations", False) for module in classifier.modules())


@torch.no_grad()
def edge_logits(classifier: nn.Module, features: EdgeFeatures, *, cells: bool = False) -> Tensor:
    """Return the log odds of each candidate, [genes, list], with −∞ where no edge is allowed.

    ``cells`` says that the samples are pools of single cells.
    """
    logits = classifier.to(features.profiles)(features)
    expected = tuple(features.candidates.shape)
    if not isinstance(logits, Tensor) or logits.shape != expected:
        got = f"shape {tuple(logits.shape)}" if isinstance(logits, Tensor) else type(logits).__name__
        raise InputError(f"the classifier gave {got}; it must give log odds of shape {expected}, [genes, candidates]")
    if not logits[features.allowed].isfinite().all():
        raise InputError("the classifier gave log odds that are not finite")
    if cells and knows_only_simulations(classifier):
        logits = _halved_without_response(logits, features)
    return logits.float().masked_fill(~features.allowed, -torch.inf)


def _halved_without_response(logits: Tensor, features: EdgeFeatures) -> Tensor:
    """Halve an edge's probability where its regulator was perturbed, and the target's response could be chance.

    Real cells give more such responses than simulated ones, and these edges should never be likelier than not. The
    limit is the largest z-score that chance gives among the genes (Donoho and Johnstone's universal threshold).
    """
    perturbed = features.sources["perturbed"][features.candidates] > 0
    unclear = perturbed & (features.signed["response"].abs() < math.sqrt(2 * math.log(len(logits))))
    halved = -nn.functional.softplus(math.log(2) - logits)  # the odds of p / 2 are 1 / (1 + 2 / odds)
    return torch.where(unclear, halved, logits)


def outside_training_range(classifier: nn.Module, features: EdgeFeatures) -> list[str]:
    """Describe each study feature that lies well outside the range on which the classifier was trained."""
    if not isinstance(classifier, EdgeClassifier):
        return []
    found = []
    for name, low, high in zip(classifier.inputs["study"], *classifier.training_range.tolist(), strict=True):
        margin, description = _MARGIN * (high - low), _DESCRIPTIONS[compat.feature_name(name)]
        if features.study[name] < low - margin:
            found.append(f"the {description} is lower")
        elif features.study[name] > high + margin and name not in _NEVER_TOO_HIGH:
            found.append(f"the {description} is higher")
    return found

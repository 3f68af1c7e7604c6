"""Ask a judge, which may be a user's own, and check what it says."""

from __future__ import annotations

import hashlib
from copy import deepcopy
from os import PathLike

import torch
from torch import Tensor, nn

from rids_torch.classifier.model import EdgeClassifier
from rids_torch.errors import InputError
from rids_torch.features.edge_features import EdgeFeatures

_MARGIN = 0.15  # of the range that training covered; so little beyond it, the nearest lessons still apply
_NEVER_TOO_HIGH = ("number of regulators",)  # the judge sees a short list of them, however many there are


def load_classifier(classifier: nn.Module | str | PathLike[str] | None) -> nn.Module:
    """The shipped judge, one from a file, or a copy of the module that is given."""
    if classifier is None:
        return EdgeClassifier.load()
    if isinstance(classifier, str | PathLike):
        return EdgeClassifier.load(classifier)
    if not isinstance(classifier, nn.Module):
        raise InputError(f"judge must be a torch.nn.Module, or the file of an rt.Judge, not {classifier!r}")
    return deepcopy(classifier).eval()


def fingerprint(classifier: nn.Module) -> str:
    digest = hashlib.sha256(type(classifier).__name__.encode())
    for tensor in classifier.state_dict().values():
        digest.update(tensor.cpu().double().contiguous().numpy().data)
    return digest.hexdigest()


@torch.no_grad()
def edge_logits(classifier: nn.Module, evidence: EdgeFeatures) -> Tensor:
    """[genes, list], the log odds of each candidate; −∞ where no edge is allowed."""
    log_odds = classifier.to(evidence.profiles)(evidence)
    wanted = tuple(evidence.candidates.shape)
    if not isinstance(log_odds, Tensor) or log_odds.shape != wanted:
        got = f"shape {tuple(log_odds.shape)}" if isinstance(log_odds, Tensor) else type(log_odds).__name__
        raise InputError(f"the judge gave {got}; it must give log odds of shape {wanted}, like evidence.candidates")
    if not log_odds[evidence.allowed].isfinite().all():
        raise InputError("the judge gave log odds that are not finite")
    return log_odds.float().masked_fill(~evidence.allowed, -torch.inf)


def outside_training_range(classifier: nn.Module, evidence: EdgeFeatures) -> list[str]:
    """The facts of the study that lie well outside those of every study that the judge was trained on."""
    if not isinstance(classifier, EdgeClassifier):
        return []
    found = []
    for name, low, high in zip(classifier.inputs["study"], *classifier.familiar.tolist(), strict=True):
        margin = _MARGIN * (high - low)
        if evidence.study[name] < low - margin:
            found.append(f"the {name} is lower")
        elif evidence.study[name] > high + margin and name not in _NEVER_TOO_HIGH:
            found.append(f"the {name} is higher")
    return found

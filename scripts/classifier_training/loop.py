"""The training loop of the judge."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from classifier_training.examples import Example
from rids_torch.classifier.model import EdgeClassifier

_RATE, _DECAY = 3e-3, 0.05
_EARLY = 0.1  # the weight of each earlier round's loss, which keeps its choice of triangles sound
_SMALL_STUDY = 30  # edges that every study is credited with, so that the smallest do not rule the loss
_SHORTEST = 24
_BATCH = 2  # studies a step
_WARM_UP, _COOLING = 100, 1.5  # steps of rising pace; it falls over the last two thirds
_LOOKS = 6


def new_judge(examples: list[Example]) -> EdgeClassifier:
    """Untrained, but knowing the range and the spread of its inputs."""
    classifier = EdgeClassifier.reading(examples[0].evidence)
    facts = torch.tensor([list(example.evidence.study.values()) for example in examples])
    classifier.familiar.copy_(torch.stack(facts.aminmax(dim=0)))
    samples: list[list[Tensor]] = [[], [], []]
    for example in examples[:500]:
        evidence = example.evidence.to(torch.float32)
        for kept, features in zip(samples, classifier.features(evidence, evidence.sign), strict=True):
            rows = features.flatten(0, -2)
            kept.append(rows[torch.randint(len(rows), (100,))])
    for layer, kept in zip((classifier.pairs, classifier.targets, classifier.sources), samples, strict=True):
        layer.calibrate(torch.cat(kept))
    return classifier


def loss(classifier: EdgeClassifier, example: Example, length: int) -> tuple[Tensor, list[Tensor]]:
    """Cross-entropy for each true edge, on lists of ``length``; and the judge's opinions."""
    evidence, truth = example.evidence.shortened(length).to(torch.float32), example.truth[:, :length].float()
    layer_logits, weight = classifier.layer_logits(evidence), evidence.allowed.float()
    losses = [
        nn.functional.binary_cross_entropy_with_logits(own, truth, weight, reduction="sum") for own in layer_logits
    ]
    return (losses[-1] + _EARLY * sum(losses[:-1])) / (truth.sum() + _SMALL_STUDY), layer_logits


@torch.no_grad()
def examine(classifier: EdgeClassifier, examples: list[Example]) -> dict[str, float]:
    """The loss, each kind's average precision, and how far the calls at even odds are from what they promise."""
    scores, promised, found = defaultdict(list), 0.0, 0.0
    for example in examples:
        value, layer_logits = loss(classifier, example, example.truth.shape[1])
        truth, chance = example.truth[example.evidence.allowed], layer_logits[-1][example.evidence.allowed].sigmoid()
        scores["loss"].append(float(value))
        promised, found = promised + float(chance[chance > 0.5].sum()), found + float(truth[chance > 0.5].sum())
        if truth.any():
            scores[example.kind].append(average_precision_score(truth, chance) * float(truth.sum()) / example.edges)
    means = {name: float(np.mean(own)) for name, own in sorted(scores.items())}
    return means | {"true of promised": found / (promised + 1)}


def teach(
    classifier: EdgeClassifier,
    examples: list[Example],
    unseen: list[Example],
    steps: int,
    seed: int,
    out: Path,
    haste: float = 1,
) -> None:
    """``haste`` scales the rate. The last weights are the ones kept, whatever the ``unseen`` examples say."""
    rng, optimizers = np.random.default_rng(seed), _optimizers(classifier)

    def pace(step: int) -> float:
        return haste * min((step + 1) / _WARM_UP, 1, _COOLING * (1 - step / steps))

    schedules = [torch.optim.lr_scheduler.LambdaLR(optimizer, pace) for optimizer in optimizers]
    with SummaryWriter(str(out)) as board:
        for step in range(1, steps + 1):
            classifier.zero_grad()
            for example in (examples[number] for number in rng.integers(len(examples), size=_BATCH)):
                value, _ = loss(classifier, example, _length(rng, example))
                (value / _BATCH).backward()
            nn.utils.clip_grad_norm_(classifier.parameters(), 1.0, foreach=True)
            for each in (*optimizers, *schedules):
                each.step()
            if step % 20 == 0:
                board.add_scalar("training/loss", value.item(), step)
            if step % max(steps // _LOOKS, 1) == 0 or step == steps:
                scores = examine(classifier, unseen)
                print(step, {name: round(score, 3) for name, score in scores.items()}, flush=True)
                for name, score in scores.items():
                    board.add_scalar(f"unseen/{name}", score, step)
                classifier.save(out / "weights.safetensors")


def _optimizers(classifier: EdgeClassifier) -> list[torch.optim.Optimizer]:
    """Muon for the matrices, which it trains in fewer steps, and AdamW for the rest."""
    matrices = [p for p in classifier.parameters() if p.ndim == 2 and len(p) > 1]
    others = [p for p in classifier.parameters() if not any(p is matrix for matrix in matrices)]
    return [
        torch.optim.Muon(matrices, _RATE, weight_decay=_DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, _RATE, betas=(0.9, 0.98), weight_decay=_DECAY, fused=True),
    ]


def _length(rng: np.random.Generator, example: Example) -> int:
    """Mostly short lists, which are quick, and sometimes the whole, so that the length comes not to matter."""
    longest = example.truth.shape[1]
    return min(longest, round(_SHORTEST + rng.random() ** 2 * (longest - _SHORTEST)))

"""The training loop of the edge classifier."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from itertools import count, islice
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from classifier_training.examples import Example
from rids_torch.classifier.model import EdgeClassifier

# Rules of thumb.
_LEARNING_RATE, _WEIGHT_DECAY = 3e-3, 0.05
_AUXILIARY_WEIGHT = 0.1  # of each earlier layer's loss, which keeps its choice of triangles sound
_PSEUDO_EDGES = 30  # added to a study's number of edges, so that the smallest studies do not dominate the loss
_SHORTEST = 24  # candidates per gene, in the shortest lists that are trained on
_JITTER = 0.025  # of a study feature's range
_BATCH = 2  # studies per step
_WARM_UP, _DECAY_SLOPE = 100, 1.5  # the learning rate rises for so many steps, and falls over the last two thirds
_VALIDATIONS = 6  # per training run


def new_classifier(examples: list[Example]) -> EdgeClassifier:
    """Make an untrained classifier, with its training range and input standardisation set from the examples."""
    classifier = EdgeClassifier.for_features(examples[0].evidence)
    study_features = torch.tensor([list(example.evidence.study.values()) for example in examples])
    classifier.training_range.copy_(torch.stack(study_features.aminmax(dim=0)))
    samples: list[list[Tensor]] = [[], [], []]
    for example in examples[:500]:
        features = example.evidence.to(torch.float32)
        for sample, inputs in zip(samples, classifier.input_tensors(features, features.sign), strict=True):
            rows = inputs.flatten(0, -2)
            sample.append(rows[torch.randint(len(rows), (100,))])
    for layer, sample in zip((classifier.pairs, classifier.targets, classifier.sources), samples, strict=True):
        layer.calibrate(torch.cat(sample))
    return classifier


def ensemble(members: list[EdgeClassifier]) -> EdgeClassifier:
    """Join networks that were trained apart into one classifier, which averages their probabilities."""
    first, *others = members
    first.load_state_dict(first.state_dict() | nn.ModuleList(others).state_dict(prefix="others."))
    return first


def loss(classifier: EdgeClassifier, example: Example, length: int) -> tuple[Tensor, list[Tensor]]:
    """Return the binary cross-entropy per true edge on lists of ``length``, and each layer's logits."""
    features, truth = example.evidence.shortened(length).to(torch.float32), example.truth[:, :length].float()
    layer_logits, weight = classifier.layer_logits(features), features.allowed.float()
    losses = [
        nn.functional.binary_cross_entropy_with_logits(logits, truth, weight, reduction="sum")
        for logits in layer_logits
    ]
    return (losses[-1] + _AUXILIARY_WEIGHT * sum(losses[:-1])) / (truth.sum() + _PSEUDO_EDGES), layer_logits


@torch.no_grad()
def validate(classifier: EdgeClassifier, examples: list[Example]) -> dict[str, float]:
    """Return the loss, the average precision by kind of study, and the calibration of the calls above 0.5."""
    scores, expected, observed = defaultdict(list), 0.0, 0.0
    for example in examples:
        value, layer_logits = loss(classifier, example, example.truth.shape[1])
        truth, probability = (
            example.truth[example.evidence.allowed],
            layer_logits[-1][example.evidence.allowed].sigmoid(),
        )
        scores["loss"].append(float(value))
        expected, observed = (
            expected + float(probability[probability > 0.5].sum()),
            observed + float(truth[probability > 0.5].sum()),
        )
        if truth.any():
            scores[example.kind].append(
                average_precision_score(truth, probability) * float(truth.sum()) / example.edges
            )
    means = {name: float(np.mean(values)) for name, values in sorted(scores.items())}
    return means | {"true of promised": observed / (expected + 1)}


def train(
    classifier: EdgeClassifier,
    examples: list[Example],
    validation: list[Example],
    steps: int,
    seed: int,
    out: Path,
) -> None:
    """Train one network, with its curves and its latest weights in ``out``. Validation chooses nothing."""
    rng, optimizers = np.random.default_rng(seed), _optimizers(classifier)
    shuffled = (examples[number] for _ in count() for number in rng.permutation(len(examples)))

    def schedule(step: int) -> float:
        return min((step + 1) / _WARM_UP, 1, _DECAY_SLOPE * (1 - step / steps))

    schedulers = [torch.optim.lr_scheduler.LambdaLR(optimizer, schedule) for optimizer in optimizers]
    with SummaryWriter(str(out)) as board:
        for step in range(1, steps + 1):
            classifier.zero_grad()
            for example in islice(shuffled, _BATCH):
                value, _ = loss(classifier, _jittered(rng, classifier, example), _random_length(rng, example))
                (value / _BATCH).backward()
            nn.utils.clip_grad_norm_(classifier.parameters(), 1.0, foreach=True)
            for each in (*optimizers, *schedulers):
                each.step()
            if step % 20 == 0:
                board.add_scalar("training/loss", value.item(), step)
            if step % max(steps // _VALIDATIONS, 1) == 0 or step == steps:
                scores = validate(classifier, validation)
                print(out.name, step, {name: round(score, 3) for name, score in scores.items()}, flush=True)
                for name, score in scores.items():
                    board.add_scalar(f"unseen/{name}", score, step)
                classifier.save(out / "weights.safetensors")


def _optimizers(classifier: EdgeClassifier) -> list[torch.optim.Optimizer]:
    """Return Muon for the matrices, which it trains in fewer steps, and AdamW for the rest."""
    matrices = [p for p in classifier.parameters() if p.ndim == 2 and len(p) > 1]
    others = [p for p in classifier.parameters() if not any(p is matrix for matrix in matrices)]
    return [
        torch.optim.Muon(matrices, _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, _LEARNING_RATE, betas=(0.9, 0.98), weight_decay=_WEIGHT_DECAY, fused=True),
    ]


def _jittered(rng: np.random.Generator, classifier: EdgeClassifier, example: Example) -> Example:
    """Blur the features of the whole study, so that the answer changes smoothly with them and names no simulator."""
    low, high = classifier.training_range.numpy()
    study = example.evidence.study
    values = np.array(list(study.values())) + _JITTER * (high - low) * rng.standard_normal(len(study))
    return example._replace(evidence=replace(example.evidence, study=dict(zip(study, values.tolist(), strict=True))))


def _random_length(rng: np.random.Generator, example: Example) -> int:
    """Draw a list length: mostly short, which is quick, and sometimes full, so that the length comes not to matter."""
    longest = example.truth.shape[1]
    return min(longest, round(_SHORTEST + rng.random() ** 2 * (longest - _SHORTEST)))

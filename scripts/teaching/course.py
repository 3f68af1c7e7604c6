"""The training loop of the judge."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from sklearn.metrics import average_precision_score
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

from rids_torch.judge.judge import Judge
from teaching.lessons import Example

_RATE, _DECAY = 3e-3, 0.05
_EARLY = 0.1  # the weight of each earlier round's loss, which keeps its choice of triangles sound
_SMALL_STUDY = 30  # edges that every study is credited with, so that the smallest do not rule the loss
_SHORTEST = 24
_LOOKS = 4


def new_judge(examples: list[Example]) -> Judge:
    """Untrained, but knowing the range and the spread of its inputs."""
    judge = Judge.reading(examples[0].evidence)
    facts = torch.tensor([list(example.evidence.study.values()) for example in examples])
    judge.familiar.copy_(torch.stack(facts.aminmax(dim=0)))
    samples: list[list[Tensor]] = [[], [], []]
    for example in examples[:500]:
        evidence = example.evidence.to(torch.float32)
        for kept, features in zip(samples, judge.features(evidence, evidence.sign), strict=True):
            rows = features.flatten(0, -2)
            kept.append(rows[torch.randint(len(rows), (100,))])
    for layer, kept in zip((judge.pairs, judge.targets, judge.sources), samples, strict=True):
        layer.calibrate(torch.cat(kept))
    return judge


def loss(judge: Judge, example: Example, length: int) -> tuple[Tensor, list[Tensor]]:
    """Cross-entropy for each true edge, on lists of ``length``; and the judge's opinions."""
    evidence, truth = example.evidence.shortened(length).to(torch.float32), example.truth[:, :length].float()
    opinions, weight = judge.opinions(evidence), evidence.allowed.float()
    losses = [nn.functional.binary_cross_entropy_with_logits(own, truth, weight, reduction="sum") for own in opinions]
    return (losses[-1] + _EARLY * sum(losses[:-1])) / (truth.sum() + _SMALL_STUDY), opinions


@torch.no_grad()
def examine(judge: Judge, examples: list[Example]) -> dict[str, float]:
    """The loss, each kind's average precision, and how far the calls at even odds are from what they promise."""
    scores, promised, found = defaultdict(list), 0.0, 0.0
    for example in examples:
        value, opinions = loss(judge, example, example.truth.shape[1])
        truth, chance = example.truth[example.evidence.allowed], opinions[-1][example.evidence.allowed].sigmoid()
        scores["loss"].append(float(value))
        promised, found = promised + float(chance[chance > 0.5].sum()), found + float(truth[chance > 0.5].sum())
        if truth.any():
            scores[example.kind].append(average_precision_score(truth, chance) * float(truth.sum()) / example.edges)
    return {name: float(np.mean(own)) for name, own in sorted(scores.items())} | {"true of promised": found / (promised + 1)}


def teach(judge: Judge, examples: list[Example], unseen: list[Example], steps: int, seed: int, out: Path) -> None:
    """Each process takes one study a step, all of like size so that none waits. The last weights are the ones kept."""
    rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    rng, parameters = np.random.default_rng(seed), list(judge.parameters())
    ordered = sorted(examples, key=lambda example: example.truth.numel())
    optimizer = torch.optim.AdamW(parameters, _RATE, betas=(0.9, 0.98), weight_decay=_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step / 200 + 0.01, 1.5 * (1 - step / steps), 1))
    board = SummaryWriter(str(out)) if rank == 0 else None
    for step in range(1, steps + 1):
        example = ordered[(rng.integers(len(ordered)) + rank) % len(ordered)]
        longest = example.truth.shape[1]
        length = round(_SHORTEST + rng.random() ** 2 * (longest - _SHORTEST)) if longest > _SHORTEST else longest
        optimizer.zero_grad()
        value, _ = loss(judge, example, length)
        value.backward()
        nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
        if size > 1:
            _average([parameter.grad for parameter in parameters], size)
        optimizer.step()
        schedule.step()
        if board and step % 20 == 0:
            board.add_scalar("training/loss", value.item(), step)
        if board and step % (steps // _LOOKS) == 0:
            scores = examine(judge, unseen)
            print(step, {name: round(score, 3) for name, score in scores.items()}, flush=True)
            for name, score in scores.items():
                board.add_scalar(f"unseen/{name}", score, step)
            judge.save(out / "weights.safetensors")
    if board:
        judge.save(out / "weights.safetensors")
        board.close()


def _average(gradients: list[Tensor], size: int) -> None:
    flat = torch.cat([gradient.flatten() for gradient in gradients]) / size
    dist.all_reduce(flat)
    for gradient, part in zip(gradients, flat.split([gradient.numel() for gradient in gradients]), strict=True):
        gradient.copy_(part.view_as(gradient))

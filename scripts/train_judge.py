"""Train the judge from nothing, on simulated studies alone. It needs the extra `benchmark` and PyTorch 2.9 or later."""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from common.command import each
from teaching import course, lessons

_UNSEEN = 150  # further studies, on which the curves in TensorBoard are drawn; nothing is chosen by them


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/judge"), help="for the lessons, curves and weights")
    parser.add_argument("--studies", type=int, default=4000, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=15_000, help="each takes two studies")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not hasattr(torch.optim, "Muon"):
        parser.error(f"training the judge needs PyTorch 2.9 or later, and this is {torch.__version__}")

    first = options.seed * 1_000_000
    seeds = range(first, first + options.studies + min(_UNSEEN, options.studies))
    (options.out / "lessons").mkdir(parents=True, exist_ok=True)
    each(lessons.prepare, [(options.out / "lessons", seed) for seed in seeds])
    examples = lessons.load(options.out / "lessons", seeds)
    taught, unseen = examples[: options.studies], examples[options.studies :]

    torch.set_num_threads(1)  # the tensors are too small to gain from more
    torch.set_flush_denormal(True)  # shut gates make numbers so small that they are slow
    torch.manual_seed(options.seed)
    course.teach(course.new_judge(taught), taught, unseen, options.steps, options.seed, options.out)
    print(f"Fit with --judge {options.out / 'weights.safetensors'}, or copy it to rids_torch/judge/ to ship it.")


if __name__ == "__main__":
    main()

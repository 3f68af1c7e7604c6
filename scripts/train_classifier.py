"""Train the judge from nothing, on simulated studies alone. It needs the extra `benchmark` and PyTorch 2.9 or later."""

from __future__ import annotations

import argparse
from math import ceil
from pathlib import Path

import torch
from teaching import course, lessons

from rids_torch.simulation.training_mix import misleading_example, training_example

_UNSEEN = 150  # further studies, on which the curves in TensorBoard are drawn; nothing is chosen by them
# A second, shorter and slower course adds the hard studies, each twice, which makes them a quarter of all.
_HARD_STUDIES, _HARD_STEPS, _HARD_HASTE = 0.15, 0.2, 0.3  # beside those of the first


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
    examples = lessons.examples(options.out / "lessons", training_example, seeds)
    hard_seeds = range(seeds.stop, seeds.stop + ceil(_HARD_STUDIES * options.studies))
    hard = lessons.examples(options.out / "hard-lessons", misleading_example, hard_seeds)
    taught, unseen = examples[: options.studies], examples[options.studies :]

    torch.set_num_threads(1)  # the tensors are too small to gain from more
    torch.set_flush_denormal(True)  # shut gates make numbers so small that they are slow
    torch.manual_seed(options.seed)
    classifier = course.new_judge(taught)
    course.teach(classifier, taught, unseen, options.steps, options.seed, options.out / "first-course")
    steps = ceil(_HARD_STEPS * options.steps)
    course.teach(classifier, taught + 2 * hard, unseen, steps, options.seed + 1, options.out, _HARD_HASTE)
    print(f"Fit with --judge {options.out / 'weights.safetensors'}, or copy it to rids_torch/judge/ to ship it.")


if __name__ == "__main__":
    main()

"""Train the edge classifier from scratch, on simulated studies alone.

It needs the extra `benchmark` and PyTorch 2.9 or later.
"""

from __future__ import annotations

import argparse
from math import ceil
from pathlib import Path

import torch
from classifier_training import loop
from classifier_training.examples import examples

from rids_torch.simulation.training_mix import misleading_example, training_example

_VALIDATION_STUDIES = 150  # for the curves in TensorBoard; nothing is chosen by them
# Fine-tuning adds the misleading studies, each twice, which makes them a quarter of all.
_HARD_STUDIES, _FINE_TUNING_STEPS, _FINE_TUNING_RATE = 0.15, 0.2, 0.3  # relative to pre-training; rules of thumb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/classifier"), help="for examples, curves and weights")
    parser.add_argument("--studies", type=int, default=4000, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=15_000, help="each takes two studies")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not hasattr(torch.optim, "Muon"):
        parser.error(f"training needs PyTorch 2.9 or later, and this is {torch.__version__}")

    first = options.seed * 1_000_000
    seeds = range(first, first + options.studies + min(_VALIDATION_STUDIES, options.studies))
    ordinary = examples(options.out / "examples", training_example, seeds)
    hard_seeds = range(seeds.stop, seeds.stop + ceil(_HARD_STUDIES * options.studies))
    hard = examples(options.out / "hard-examples", misleading_example, hard_seeds)
    training, validation = ordinary[: options.studies], ordinary[options.studies :]

    torch.set_num_threads(1)  # the tensors are too small to gain from more
    torch.set_flush_denormal(True)  # closed gates give subnormal numbers, which are slow
    torch.manual_seed(options.seed)
    classifier = loop.new_classifier(training)
    loop.train(classifier, training, validation, options.steps, options.seed, options.out / "pre-training")
    steps = ceil(_FINE_TUNING_STEPS * options.steps)
    loop.train(classifier, training + 2 * hard, validation, steps, options.seed + 1, options.out, _FINE_TUNING_RATE)
    weights = options.out / "weights.safetensors"
    print(f"Fit with --classifier {weights}, or copy it to rids_torch/classifier/ to ship it.")


if __name__ == "__main__":
    main()

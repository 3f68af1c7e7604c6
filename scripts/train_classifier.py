"""Train the edge classifier from scratch, on simulated studies alone.

It needs the extra `benchmark` and PyTorch 2.9 or later.
"""

from __future__ import annotations

import argparse
import subprocess
from pathlib import Path

import torch
from classifier_training import loop
from classifier_training.examples import examples

from rids_torch.simulation.training_mix import training_example

_VALIDATION_STUDIES = 150  # for the curves in TensorBoard; nothing is chosen by them


def _commit() -> str:
    """Name the commit of this checkout, with a mark if it has changes."""
    try:
        command = ["git", "describe", "--always", "--dirty", "--exclude", "*"]
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/classifier"), help="for examples, curves and weights")
    parser.add_argument("--studies", type=int, default=4000, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=16_000, help="each takes two studies")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not hasattr(torch.optim, "Muon"):
        parser.error(f"training needs PyTorch 2.9 or later, and this is {torch.__version__}")

    first = options.seed * 1_000_000
    seeds = range(first, first + options.studies + min(_VALIDATION_STUDIES, options.studies))
    origin = {"command": f"train_classifier.py --studies {options.studies} --steps {options.steps}"}
    origin |= {"seed": str(options.seed), "commit": _commit()}
    studies = examples(options.out / "examples", training_example, seeds)
    training, validation = studies[: options.studies], studies[options.studies :]

    torch.set_num_threads(1)  # the tensors are too small to gain from more
    torch.set_flush_denormal(True)  # closed gates give subnormal numbers, which are slow
    torch.manual_seed(options.seed)
    classifier = loop.new_classifier(training)
    classifier.origin = origin
    loop.train(classifier, training, validation, options.steps, options.seed, options.out)
    weights = options.out / "weights.safetensors"
    print(f"Fit with --classifier {weights}, or copy it to rids_torch/classifier/ to ship it.")


if __name__ == "__main__":
    main()

"""Train the edge classifier from scratch, on simulated studies alone.

It needs the extra `benchmark` and PyTorch 2.9 or later.
"""

from __future__ import annotations

import argparse
import subprocess
from pathlib import Path

import torch
from classifier_training import loop
from classifier_training.examples import cache_examples, load_examples
from common.command import each

from rids_torch.classifier.model import EdgeClassifier
from rids_torch.simulation.training_mix import training_example

_VALIDATION_STUDIES = 150  # for the curves in TensorBoard; nothing is chosen by them


def _commit() -> str:
    """Name the commit of this checkout, with a mark if it has changes."""
    try:
        command = ["git", "describe", "--always", "--dirty", "--exclude", "*"]
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _train_member(out: Path, seeds: range, studies: int, steps: int, member: int) -> EdgeClassifier:
    """Train one network of the ensemble on the first ``studies`` of ``seeds``, and validate it on the rest."""
    torch.set_num_threads(1)  # the tensors are too small to gain from more
    torch.set_flush_denormal(True)  # closed gates give subnormal numbers, which are slow
    torch.manual_seed(seeds[member])
    examples = load_examples(out / "examples", seeds)
    classifier = loop.new_classifier(examples[:studies])
    loop.train(classifier, examples[:studies], examples[studies:], steps, seeds[member], out / f"member{member + 1}")
    return classifier


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/classifier"), help="for examples, curves and weights")
    parser.add_argument("--studies", type=int, default=5000, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=22_000, help="of each member; a step takes two studies")
    parser.add_argument("--members", type=int, default=2, help="networks to average; each trains on its own core")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not hasattr(torch.optim, "Muon"):
        parser.error(f"training needs PyTorch 2.9 or later, and this is {torch.__version__}")

    first = options.seed * 1_000_000
    seeds = range(first, first + options.studies + min(_VALIDATION_STUDIES, options.studies))
    flags = f"--studies {options.studies} --steps {options.steps} --members {options.members}"
    origin = {"command": f"train_classifier.py {flags}", "seed": str(options.seed), "commit": _commit()}
    cache_examples(options.out / "examples", training_example, seeds)

    tasks = [(options.out, seeds, options.studies, options.steps, member) for member in range(options.members)]
    classifier = loop.ensemble(each(_train_member, tasks))
    classifier.origin = origin
    weights = options.out / "weights.safetensors"
    classifier.save(weights)
    print(f"Fit with --classifier {weights}, or copy it to rids_torch/classifier/ to ship it.")


if __name__ == "__main__":
    main()
